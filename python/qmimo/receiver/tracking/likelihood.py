"""The likelihood of the carrier phase, given equalised symbols whose values are unknown.

It is tabulated over the plane of the symbol and a ring of phases, so it is exact for any constellation, needs no
decisions, and costs two vector additions a symbol.
"""

import math
from functools import lru_cache

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import load, splat, store
from qmimo.receiver.alphabet import Alphabet

PHASES = 32  # over the constellation's period of rotation
BLOCK = 16  # symbols over which the phase is taken as constant
_CELLS = 48


class PhaseTable:
    """Attributes:
    values: (cells, cells, phases), float32: ln p(symbol | phase).
    reach: The cells cover ±reach on each axis.
    information: Fisher's, on the phase in grid steps, of a block.
    """

    def __init__(self, alphabet: Alphabet, variance: float) -> None:
        points = alphabet.points
        self.reach = float(np.abs(points).max()) + 2.5 * variance**0.5
        axis = (((np.arange(_CELLS) + 0.5) * 2 / _CELLS - 1) * self.reach).astype(np.float32)
        turned = points[:, None] * np.exp(2j * np.pi * np.arange(PHASES) / (PHASES * alphabet.symmetry))
        real, imaginary = (
            np.exp(-((axis[:, None, None] - part) ** 2) / variance) for part in (turned.real, turned.imag)
        )
        # The floor stands for outliers, which must not outvote a block.
        density = np.einsum("ipt,qpt->iqt", real, imaginary) + 1e-4
        self.values = np.ascontiguousarray(np.log(density), np.float32)
        slope = (self.values[..., 1] - self.values[..., -1]) / 2
        self.information = BLOCK * float((density[..., 0] * slope**2).sum() / density[..., 0].sum())


def phase_table(alphabet: Alphabet, variance: float) -> PhaseTable:
    """The table for about this noise variance. The grids are too coarse for a very small one, which needs no more."""
    floor = max(4e-3, (2 * math.pi / (PHASES * alphabet.symmetry)) ** 2)
    return _table(alphabet, round(math.log(min(max(variance, floor), 4.0), 1.6)))


@lru_cache(maxsize=64)
def _table(alphabet: Alphabet, level: int) -> PhaseTable:
    return PhaseTable(alphabet, 1.6**level)


@kernel
def block_likelihoods(
    symbols: Array, user: int, first: int, stop: int, offset: float, values: Array, reach: float
) -> Array:
    """ln p(block | phase) as (blocks, 2·PHASES), the ring written twice, with ``offset`` taken out from ``first``."""
    blocks = (stop - first + BLOCK - 1) // BLOCK
    result = np.empty((blocks, 2 * PHASES), np.float32)
    turn, phasor = complex(math.cos(offset), -math.sin(offset)), complex(_CELLS / (2 * reach), 0)
    dither = np.uint32(0)
    for block in range(blocks):
        low = high = splat(0)
        for row in range(first + block * BLOCK, min(stop, first + (block + 1) * BLOCK)):
            value = symbols[row, user] * phasor
            phasor *= turn
            # Dither makes noise of the cells' rounding, which would otherwise bias the phase of a clean signal.
            dither = np.uint32(dither * np.uint32(1664525) + np.uint32(1013904223))
            real = value.real + ((_CELLS - 1) / 2 + np.int64(dither >> 24) / 256)
            imaginary = value.imag + ((_CELLS - 1) / 2 + np.int64((dither >> 16) & 255) / 256)
            if 0 <= real < _CELLS and 0 <= imaginary < _CELLS:
                at = (int(real) * _CELLS + int(imaginary)) * PHASES
                low, high = low + load(values, at), high + load(values, at + 16)
        for at in (2 * PHASES * block, 2 * PHASES * block + PHASES):
            store(result, at, low)
            store(result, at + 16, high)
    return result
