"""The two base graphs, lifted, and encoding with them (TS 38.212, 5.3.2)."""

from functools import cache
from importlib.resources import files

import numpy as np

from qmimo.arrays import Array

INFO_COLUMNS = {1: 22, 2: 10}
CORE_ROWS = 4
PUNCTURED_COLUMNS = 2
# Each lifting size, and the index of its set (Table 5.3.2-1).
LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}


class Graph:
    """The parity checks that the first ``columns`` columns of a lifted base graph need.

    A codeword is (columns, lifting) bits. For each row, the xor over its edges of word[column, (z + shift) % lifting]
    is zero at every z.

    Attributes:
        rows: For each row, (edges, 2): column and shift.
    """

    def __init__(self, base_graph: int, lifting: int, columns: int) -> None:
        self.lifting = lifting
        self.info_columns = INFO_COLUMNS[base_graph]
        self.rows: list[Array] = []
        for index, table in enumerate(_tables()[base_graph][: max(columns - self.info_columns, CORE_ROWS)]):
            edges = np.stack([table[:, 0], table[:, 1 + LIFTING_SETS[lifting]] % lifting], axis=1)
            self.rows.append(edges if index < CORE_ROWS else np.vstack([edges, [self.info_columns + index, 0]]))
        self.columns = self.info_columns + len(self.rows)

    def encode(self, bits: Array) -> Array:
        """The codeword, flat, that starts with ``bits`` and zero fillers."""
        word = np.zeros((self.columns, self.lifting), np.uint8)
        word.ravel()[: len(bits)] = bits
        # In the sum of the core rows every parity edge cancels but one, which lies in the first parity column.
        core = np.concatenate(self.rows[:CORE_ROWS])
        shift = np.bitwise_xor.reduce(core[core[:, 0] == self.info_columns, 1])
        word[self.info_columns] = np.roll(self._parity(word, core), shift)
        # From there on each row ends in one new column, unshifted. The last core row has none.
        for edges in self.rows[: CORE_ROWS - 1] + self.rows[CORE_ROWS:]:
            word[edges[-1, 0]] = self._parity(word, edges)
        return word.ravel()

    def _parity(self, word: Array, edges: Array) -> Array:
        return np.bitwise_xor.reduce(word[edges[:, :1], (edges[:, 1:] + np.arange(self.lifting)) % self.lifting])


@cache
def _tables() -> dict[int, list[Array]]:
    """For each base graph and row, (edges, 9): the column, and the shift in each set."""
    tables: dict[int, list[Array]] = {1: [], 2: []}
    for line in files(__package__).joinpath("base_graphs.csv").read_text("ascii").splitlines():
        if not line.startswith("#"):
            number, *edges = line.split(",")
            tables[int(number)].append(np.array([[int(value) for value in edge.split()] for edge in edges]))
    return tables
