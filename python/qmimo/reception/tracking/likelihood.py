"""The likelihood of the carrier phase, given equalised symbols whose values are unknown.

It is tabulated over the plane of the symbol and a ring of phases, so it is exact for any constellation, needs no
decisions, and costs two vector additions a symbol.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Complex1, Complex2, Real2, Single2, Single3
from qmimo.dsp.jit import routine
from qmimo.dsp.lanes import if_less, imaginary_parts, load, maximum, real_parts, rounded, splat, store, times
from qmimo.dsp.space import reals2, scratch
from qmimo.reception.alphabet import Alphabet

PHASES = 32  # over the constellation's period of rotation
BLOCK = 16  # symbols over which the phase is taken as constant
_CELLS = 48
_RATIO, _NOISIEST, _LEVELS = 1.6, 3, 16  # level i is for a noise variance of _RATIO^(_NOISIEST − i)
_LEAST_VARIANCE, _MOST_VARIANCE = 4e-3, 4.0
# A floor under the density. It stands for outliers, which must not outvote a block.
_OUTLIERS = 1e-4
# Dither makes noise of the cells' rounding, which would otherwise bias the phase of a clean signal.
_DITHER = ((np.arange(1, 257)[:, None] * [0.7548776662, 0.5698402910]) % 1 - 0.5).astype(np.float32).T.copy()


class PhaseTables(NamedTuple):
    """A table for each level of noise, filled when it is first needed.

    Attributes:
        points: The constellation's.
        cell: The step of the tables' phases, in radians.
        values: (levels, cells² + 1, phases): ln p(symbol | phase). The last row is for outliers.
        facts: (levels, 2): how far from 0 the cells reach, and Fisher's information of a block, in grid steps.
    """

    points: Complex1
    cell: float
    values: Single3
    facts: Real2


@lru_cache(maxsize=8)
def phase_tables(alphabet: Alphabet) -> PhaseTables:
    values, cell = np.zeros((_LEVELS, _CELLS**2 + 1, PHASES), np.float32), 2 * math.pi / (PHASES * alphabet.symmetry)
    return PhaseTables(alphabet.tables.points, cell, values, np.zeros((_LEVELS, 2)))


@routine
def level_for(tables: PhaseTables, variance: float) -> int:
    """The level for about this noise variance. The grids are too coarse for a very small one, which needs no more."""
    least = max(_LEAST_VARIANCE, tables.cell**2)
    level = _NOISIEST - round(math.log(min(variance, _MOST_VARIANCE) if variance > least else least) / math.log(_RATIO))
    if not tables.facts[level, 0]:
        _fill(tables, level, _RATIO ** (_NOISIEST - level))
    return level


@routine
def _fill(tables: PhaseTables, level: int, variance: float) -> None:
    """Two threads may fill one level at once: they write the same values, and its reach last."""
    points, values, reach = tables.points, tables.values[level], 0.0
    for point in points:
        reach = max(reach, abs(point) + 2.5 * variance**0.5)
    real, imaginary = reals2(_CELLS, len(points)), reals2(_CELLS, len(points))
    for phase in range(PHASES):
        for label in range(len(points)):
            turned = points[label] * complex(math.cos(phase * tables.cell), math.sin(phase * tables.cell))
            for cell in range(_CELLS):
                axis = ((cell + 0.5) * 2 / _CELLS - 1) * reach
                real[cell, label] = math.exp(-((axis - turned.real) ** 2) / variance)
                imaginary[cell, label] = math.exp(-((axis - turned.imag) ** 2) / variance)
        for cell in range(_CELLS**2):
            density = _OUTLIERS
            for label in range(len(points)):
                density += real[cell // _CELLS, label] * imaginary[cell % _CELLS, label]
            values[cell, phase] = math.log(density)
    information = mass = 0.0
    for cell in range(_CELLS**2):
        mass += math.exp(values[cell, 0])
        information += math.exp(values[cell, 0]) * ((values[cell, 1] - values[cell, PHASES - 1]) / 2) ** 2
    tables.facts[level, 1] = BLOCK * information / mass
    tables.facts[level, 0] = reach


@routine
def block_likelihoods(symbols: Complex2, user: int, offset: float, values: Single2, reach: float) -> Single2:
    """ln p(block | phase) as (blocks, 2·PHASES), the ring written twice, with ``offset`` taken out."""
    time, blocks, middle = len(symbols), (len(symbols) + BLOCK - 1) // BLOCK, (_CELLS - 1) / 2
    result, cells = np.empty((blocks, 2 * PHASES), np.float32), np.empty(blocks * BLOCK, np.float32)
    column, ramp = scratch(blocks * BLOCK), scratch(BLOCK)
    for row in range(len(column)):
        column[row] = symbols[np.uint64(row), np.uint64(user)] if row < time else np.complex64(1e9)
    turn, stride, phasor = complex(math.cos(offset), -math.sin(offset)), 1 + 0j, complex(_CELLS / (2 * reach), 0)
    for row in range(BLOCK):
        ramp[row], stride = stride, stride * turn
    for at in range(0, len(column), BLOCK):
        low = times(times(load(column, at), load(ramp, 0)), phasor)
        high, phasor = times(times(load(column, at + 8), load(ramp, 8)), phasor), phasor * stride
        real = rounded(real_parts(low, high) + load(_DITHER, at & 255) + middle)
        imaginary = rounded(imaginary_parts(low, high) + load(_DITHER, 256 + (at & 255)) + middle)
        outermost = maximum((real - middle) * (real - middle), (imaginary - middle) * (imaginary - middle))
        cell = if_less(outermost, (_CELLS / 2) ** 2, real * _CELLS + imaginary, _CELLS**2)
        store(cells, at, if_less(-1, cell, cell, _CELLS**2) * PHASES)  # NaN too must stay inside the table
    for block in range(blocks):
        low = high = splat(0)
        for row in range(block * BLOCK, (block + 1) * BLOCK):
            at = int(cells[np.uint64(row)])
            low, high = low + load(values, at), high + load(values, at + 16)
        for at in (2 * PHASES * block, 2 * PHASES * block + PHASES):
            store(result, at, low)
            store(result, at + 16, high)
    return result
