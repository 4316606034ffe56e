"""Tagged-stream packets, and moving them in and out of the scheduler's buffers."""

from collections import deque
from typing import Any, NamedTuple

import pmt

from qmimo.arrays import Array
from qmimo.blocks.support.values import Pmt, symbol

LENGTH = "packet_len"


class Tag(NamedTuple):
    offset: int
    key: str
    value: Pmt


class Piece(NamedTuple):
    """Consecutive items of a stream.

    Attributes:
        tags: In order, with offsets counted from the first item.
        start: Where in the input stream they came from.
    """

    items: Array
    tags: list[Tag]
    start: int = 0

    def value(self, key: str) -> Pmt | None:
        """The value of the first tag with this key."""
        return next((tag.value for tag in self.tags if tag.key == key), None)


def packet(items: Array, values: dict[str, Pmt], tags: list[Tag] | None = None) -> Piece:
    """A tagged-stream packet with ``values`` on its first item, and further ``tags``."""
    first = {LENGTH: pmt.from_long(len(items)), **values}
    return Piece(items, [*(Tag(0, key, value) for key, value in first.items()), *(tags or ())])


def read_tags(block: Any, start: int, end: int) -> list[Tag]:
    """The tags on a range of a block's input, in order."""
    tags = [Tag(tag.offset, pmt.write_string(tag.key), tag.value) for tag in block.get_tags_in_range(0, start, end)]
    return sorted(tags, key=lambda tag: tag.offset)


class Outbox:
    """Pieces that wait for room on one output, however small that room is."""

    def __init__(self, port: int = 0) -> None:
        self._port = port
        self._pieces: deque[Piece] = deque()
        self._written = 0

    def __len__(self) -> int:
        return len(self._pieces)

    def append(self, piece: Piece) -> None:
        self._pieces.append(piece)

    def write(self, block: Any, output: Array, filled: int = 0) -> int:
        """Write what fits after the first ``filled`` items of ``output``, and return how many are filled then."""
        gateway = block.gateway
        while self._pieces and filled < len(output):
            items, tags, _ = self._pieces[0]
            if not self._written:
                start = gateway.nitems_written(self._port) + filled
                for offset, key, value in tags:
                    gateway.add_item_tag(self._port, start + offset, symbol(key), value)
            count = min(len(items) - self._written, len(output) - filled)
            output[filled : filled + count] = items[self._written : self._written + count]
            filled += count
            self._written += count
            if self._written == len(items):
                self._pieces.popleft()
                self._written = 0
        return filled

    def detach(self) -> None:
        """Copy what is left, in case it is a view of input that is about to be consumed."""
        self._pieces = deque(piece._replace(items=piece.items.copy()) for piece in self._pieces)
