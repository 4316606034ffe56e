"""Taking interference out of rows in which no symbol is known yet, so that frames can be found under it."""

import math
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Real2
from qmimo.dsp.jit import pure
from qmimo.dsp.lanes import load_some, splat, squared_magnitude, times_conjugate, total
from qmimo.dsp.space import reals2
from qmimo.reception.estimation.tones import find_tones, tone_signal

# Rows are murky if a squared correlation is above this. A tone with a quarter of the power reaches it.
_MURKY = 0.06
# Lags at which a tone shows and a channel hardly does. They share no factor, so that two tones cannot cancel at both.
_TONE_LAGS = (11, 18)
# A tone is steady if it has at least this share of its amplitude in each of so many parts of the rows.
_STEADY_SHARE, _STEADY_PARTS = 0.5, 8


@pure
def correlations(rows: Complex2, blocks: int, hop: int) -> Real2:
    """(blocks, 2): the mean squared correlation over time, and between neighbours, on the first antennas.

    Block b is every other row from b·hop, for as long as the last block has rows.
    """
    (time, antennas), (near, far), result = rows.shape, _TONE_LAGS, reals2(blocks, 2)
    width, pairs, count = min(antennas, 8), min(antennas - 1, 8), (time - (blocks - 1) * hop - far) // 2
    for block in range(blocks):
        first, stop = block * hop * antennas, (block * hop + 2 * count) * antennas
        mean = next_mean = power = next_power = sooner = later = beside = splat(0)
        for at in range(first, stop, 2 * antennas):
            mean, next_mean = mean + load_some(rows, at, width), next_mean + load_some(rows, at + 1, pairs)
        mean, next_mean = mean / count, next_mean / count
        for at in range(first, stop, 2 * antennas):
            value, neighbour = load_some(rows, at, width) - mean, load_some(rows, at + 1, pairs) - next_mean
            power, next_power = power + squared_magnitude(value), next_power + squared_magnitude(neighbour)
            sooner += times_conjugate(load_some(rows, at + near * antennas, width) - mean, value)
            later += times_conjugate(load_some(rows, at + far * antennas, width) - mean, value)
            beside += times_conjugate(neighbour, value)
        power, next_power = power + 1e-30, next_power + 1e-30
        sooner, later = sooner / power, later / power
        result[block, 0] = total(sooner * sooner + later * later) / (2 * width)
        result[block, 1] = total(beside / power * (beside / next_power)) / max(pairs, 1)
    return result


def murky_blocks(rows: Array, blocks: int, hop: int) -> list[int]:
    """The blocks in which a tone or a few sources have much of the power: interferers, or strong users."""
    return [block for block, both in enumerate(correlations(rows, blocks, hop).tolist()) if max(both) > _MURKY]


class Cleaner(NamedTuple):
    """Attributes:
    antennas: Those that it is for.
    tones: Frequencies to take out, in radians per symbol.
    mixing: (antennas, antennas): it turns down the directions that stand out.
    """

    antennas: Array
    tones: Array
    mixing: Array

    def of_tones(self) -> "Cleaner":
        """One that turns down no direction."""
        return self._replace(mixing=np.eye(len(self.mixing), dtype=np.complex64))

    def apply(self, rows: Array, centre: float = 0.0) -> Array:
        """Clean (time, phases·antennas) rows, from which a carrier offset of ``centre`` was taken out."""
        if len(self.tones):
            rows = rows - tone_signal(rows, self.tones - centre)
        return (rows.reshape(-1, len(self.mixing)) @ self.mixing).reshape(rows.shape)


def learn_cleaner(rows: Array, antennas: Array) -> Cleaner:
    """The cleaner for (time, antennas) ``rows`` with no DC.

    Nothing tells an interferer from a user yet, so no direction is nulled. Each is capped at the level at which it
    adds about as much to the spread of the scan's score as a quarter of the array's noise does.
    """
    tones = _steady(rows, find_tones(rows))
    rows = rows - tone_signal(rows, tones) if len(tones) else rows
    size = np.linalg.norm(rows.astype(complex), axis=0)
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    unit = rows * scale
    values, vectors = np.linalg.eigh(unit.conj().T @ unit)
    live = max(np.count_nonzero(size), 1)
    cap = max(values[-(live // 2) - 1] * math.sqrt(live) / 2, 1e-6)
    mixing = scale[:, None] * (vectors * np.sqrt(cap / np.maximum(values, cap))) @ vectors.conj().T
    return Cleaner(antennas, tones, mixing.astype(np.complex64))


def _steady(rows: Array, tones: Array) -> Array:
    """The ``tones`` that last. A preamble that repeats is a tone too, but only for a while."""
    length = len(rows) // _STEADY_PARTS
    waves = np.exp(-1j * np.outer(tones, np.arange(length)))
    amplitudes = np.linalg.norm(waves @ rows[: _STEADY_PARTS * length].reshape(_STEADY_PARTS, length, -1), axis=2)
    return tones[amplitudes.min(0) > _STEADY_SHARE * amplitudes.mean(0)]
