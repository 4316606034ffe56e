"""The compiled part of `scan`: normalised correlations by overlap-save, eight lags or eight antennas at a time."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Complex1, Complex2, Complex3, Real1, Real2, Single2, Single3
from qmimo.dsp.columns import normalise
from qmimo.dsp.fft import forward, inverse, pitch
from qmimo.dsp.jit import helper, pure, routine
from qmimo.dsp.lanes import (
    flat,
    load,
    load_some,
    maximum,
    splat,
    squared_magnitude,
    store,
    store_some,
    times_conjugate,
    times_j,
    total,
)
from qmimo.dsp.space import cleared, scratch, scratch2

# The least power under a template, of the block's. It keeps rounding from scoring in the silence next to a burst.
POWER_FLOOR = 1e-6


class Bank(NamedTuple):
    """Attributes:
    spectra: `bank_spectra` of the templates, which are ``length`` long.
    lags: A template has a column for each lag product. If this is 0, it has eight equal ones for the antennas.
    size, hop: Each block of ``size`` rows gives ``hop`` delays.
    weights: A score is the sum of the energies at so many delays, with these weights.
    """

    spectra: Complex1
    users: int
    lags: int
    length: int
    size: int
    hop: int
    weights: Real1


@pure
def bank_spectra(templates: Complex3, size: int) -> Complex1:
    """The spectra of (time, users, columns) ``templates``. The columns are a multiple of eight."""
    length, users, columns = templates.shape
    groups = users * columns >> 3
    spectra = cleared(groups * pitch(size))
    for group in range(groups):
        for row in range(length):
            store(spectra, group * pitch(size) + 8 * row, load(templates, 8 * (row * groups + group)))
        forward(spectra, group * pitch(size), size)
    return spectra


@pure
def match_blocks(bank: Bank, rows: Complex2, blocks: int) -> Single2:
    """(users, blocks·hop) scores. A column's energy counts against its power under the template, so noise scores 1."""
    antennas, size, hop = rows.shape[1], bank.size, bank.hop
    window, series = scratch2(size + bank.lags, antennas), scratch2(antennas, size + bank.lags)
    block, energies = scratch(8 * size), np.empty((bank.users, size + 16), np.float32)
    scores = np.empty((bank.users, blocks * hop), np.float32)
    for start in range(0, blocks * hop, hop):
        for at in range(0, window.size, 8):
            store_some(window, at, window.size - at, load_some(rows, start * antennas + at, window.size - at))
        live = 0
        for power in normalise(window, True):
            live += power > 0
        for at in range(0, energies.size, 16):
            store(energies, at, splat(0))
        for row in range(len(window) if bank.lags else 0):
            for antenna in range(antennas):
                series[np.uint64(antenna), np.uint64(row)] = window[np.uint64(row), np.uint64(antenna)]
        for first in range(0, bank.lags or antennas, 8):
            if bank.lags:
                _lag_products(series, first + 1, block)
            for row in range(0 if bank.lags else size):
                store(block, 8 * row, load_some(window, row * antennas + first, antennas - first))
            _add_energies(bank, block, first >> 3 if bank.lags else 0, energies)
        for user in range(bank.users):
            for delay in range(0, hop, 16):
                score = splat(0)
                for tap in range(len(bank.weights)):
                    score += load(energies, user * (size + 16) + delay + tap) * bank.weights[tap]
                score /= 1 if bank.lags else max(live, 1)
                store_some(scores, user * blocks * hop + start + delay, hop - delay, score)
    return scores


@routine
def raise_heights(bank: Bank, rows: Complex2, excess: tuple[float, float], heights: Single2) -> None:
    """Raise ``heights`` to those of the scores in ``rows``. There is a line of them for all users, or one for each.

    A height is a score's excess over 1, over the first ``excess`` for a line's mean or over the second for its best.
    """
    (lines, delays), (together, alone) = heights.shape, excess
    if delays % bank.hop or delays - bank.hop + bank.size + bank.lags > len(rows) or bank.users % lines:
        raise ValueError("the heights do not fit the rows")
    scores, users = match_blocks(bank, rows, delays // bank.hop), bank.users // lines
    for line in range(lines):
        for delay in range(0, delays, 16):
            summed, best, left = splat(0), splat(0), delays - delay
            for user in range(line * users, (line + 1) * users):
                score = load_some(scores, user * delays + delay, left)
                summed, best = summed + score, maximum(score, best)
            height, at = maximum((summed / users - 1) / together, (best - 1) / alone), line * delays + delay
            store_some(heights, at, left, maximum(height, load_some(heights, at, left)))


@pure
def summits(heights: Single3, hop: int, reach: int) -> Real2:
    """A row of delay, height and line for each of the (phases, lines, delays) ``heights`` that is over 1.

    It must also be the highest within ``reach`` steps of phase. Only its own block of ``hop`` delays counts, so that it
    does not matter how many are scanned at once.
    """
    (phases, lines, delays), found, count = heights.shape, np.empty((heights.size, 3)), 0
    for line in range(lines):
        for delay in range(delays):
            for phase in range(phases):
                height = heights[np.uint64(phase), np.uint64(line), np.uint64(delay)]
                if height > 1:
                    place, first, highest = delay * phases + phase, delay // hop * hop * phases, True
                    for other in range(max(place - reach, first), min(place + reach + 1, first + hop * phases)):
                        highest &= other < delays * phases and heights[other % phases, line, other // phases] <= height
                    found[count, 0], found[count, 1], found[count, 2] = place / phases, height, line
                    count += highest
    return found[:count]


@helper
def _lag_products(series: Complex2, lag: int, block: Complex1) -> None:
    """block[n, d] = Σ_m series[m, n + lag + d]·conj(series[m, n]), for eight d."""
    antennas, length = series.shape
    values = flat(series)
    for row in range(0, len(block) >> 3, 2):
        real = imaginary = next_real = next_imaginary = splat(0)
        for at in range(row, antennas * length, length):
            value, later = values[np.uint64(at)], load(values, at + lag)
            real, imaginary = real + later * value.real, imaginary + later * value.imag
            value, later = values[np.uint64(at + 1)], load(values, at + lag + 1)
            next_real, next_imaginary = next_real + later * value.real, next_imaginary + later * value.imag
        store(block, 8 * row, real - times_j(imaginary))
        store(block, 8 * row + 8, next_real - times_j(next_imaginary))


@helper
def _add_energies(bank: Bank, block: Complex1, group: int, energies: Single2) -> None:
    """Add each user's normalised energy at each delay, summed over the eight columns of ``block``, which is used up."""
    size, length, delays = bank.size, bank.length, bank.hop + len(bank.weights) - 1
    work, scale, power, whole = scratch(8 * size), scratch(8 * size), splat(0), splat(1e-20)
    for at in range(0, 8 * size, 8):
        store(work, at, squared_magnitude(load(block, at)))
        whole += load(work, at)
    for row in range(delays + length - 1):
        power += load(work, 8 * row)
        if row >= length - 1:
            store(scale, 8 * (row - length + 1), length / size**2 / maximum(power, whole * POWER_FLOOR))
            power -= load(work, 8 * (row - length + 1))
    forward(block, 0, size)
    for user in range(bank.users):
        spectrum = (user * max(bank.lags >> 3, 1) + group) * pitch(size)
        for at in range(0, 8 * size, 8):
            store(work, at, times_conjugate(load(block, at), load(bank.spectra, spectrum + at)))
        inverse(work, 0, size)
        for delay in range(delays):
            value = load(work, 8 * delay)
            energies[np.uint64(user), np.uint64(delay)] += total(value * value * load(scale, 8 * delay))
