"""What samples reveal about the ADC that made them."""

from typing import NamedTuple

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.dsp.filters import plain
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import finite, if_less, load_some, maximum, minimum, rounded, splat, squared_magnitude, store, swap

# Rows, spread over the samples, in which the spacing of the levels is looked for.
_ROWS = 512


class Survey(NamedTuple):
    """Arrays have one entry an antenna. Samples that are NaN or exactly zero, as in a gap, are left out.

    Attributes:
        bits: The fewest bits that hold the levels seen, or 0 if the samples are on no uniform grid.
        step: The spacing of the levels, or 0.
        low, high: The extremes of I and Q together.
        mean: Complex.
        power: About the mean.
        clipped: The share of I and Q values that are at an extreme.
        improper: |E[u²]| / E[|u|²] about the mean: 0 for circular noise, and raised by IQ imbalance.
    """

    bits: int
    step: Array
    low: Array
    high: Array
    mean: Array
    power: Array
    clipped: Array
    improper: Array


def survey(samples: Array) -> Survey:
    """Survey (time, antennas) complex samples."""
    levels, (step, low, high, real, imaginary, power, clipped, improper) = _survey(plain(samples))
    bits = (int(levels) - 1).bit_length() if 1 < levels <= 2**limits.ADC_BITS else 0
    return Survey(bits, step if bits else 0 * step, low, high, real + 1j * imaginary, power, clipped, improper)


@kernel
def _survey(samples: Array) -> tuple[float, Array]:
    """The most levels that an antenna spans (infinity if they are on no grid), and the rows of `Survey`."""
    time, antennas = samples.shape
    result, sums = np.empty((8, antennas)), np.empty((10, 16), np.float32)
    skip, levels = max(1, time // _ROWS), 0.0
    for first in range(0, antennas, 8):
        width = antennas - first
        seen = linear = square = cross = splat(0)
        low, high = splat(np.inf), splat(-np.inf)
        for row in range(time):
            value = finite(load_some(samples, row * antennas + first, width))
            size = squared_magnitude(value)
            seen += if_less(0, size, 1, 0)
            linear, square, cross = linear + value, square + value * value, cross + value * swap(value)
            low, high = minimum(if_less(0, size, value, low), low), maximum(if_less(0, size, value, high), high)
        low, high = minimum(low, swap(low)), maximum(high, swap(high))

        gap, tiny, last = high - low, (high - low) * 2e-6, low
        for row in range(0, time, skip):
            value = finite(load_some(samples, row * antennas + first, width))
            value = if_less(0, squared_magnitude(value), value, low)
            for change in (value - last, value - swap(value), value - low):
                gap = minimum(if_less(tiny, maximum(change, 0 - change), maximum(change, 0 - change), gap), gap)
            last = value
        gap = minimum(gap, swap(gap))
        gap = (high - low) / rounded((high - low) / gap)  # the span gives the step more exactly than one gap

        looked = extreme = off_grid = fractional = splat(0)
        for row in range(0, time, skip):
            value = finite(load_some(samples, row * antennas + first, width))
            counts = if_less(0, squared_magnitude(value), 1, 0)
            looked += counts
            extreme += if_less(tiny, minimum(value - low, high - value), 0, counts)
            miss = (value - low) / gap - rounded((value - low) / gap)
            off_grid += if_less(miss * miss, 4e-4, 0, counts)
            miss = value - rounded(value)
            fractional += miss * miss
        for at, vector in enumerate(
            (seen, linear, square, cross, low, high, gap, extreme / looked, off_grid, fractional)
        ):
            store(sums, 16 * at, vector)

        for lane in range(0, 2 * min(8, width), 2):
            antenna, count = first + lane // 2, max(np.float64(sums[0, lane]), 1.0)
            i, q = sums[1, lane] / count, sums[1, lane + 1] / count
            ii, qq = sums[2, lane] / count - i * i, sums[2, lane + 1] / count - q * q
            iq, span, step = sums[3, lane] / count - i * q, sums[5, lane] - sums[4, lane], sums[6, lane]
            live = span > 0 and ii + qq > 1e-4 * (i * i + q * q)
            if sums[8, lane] + sums[8, lane + 1] > 0:  # too many levels to see two neighbours, or none at all
                step = 1 if sums[9, lane] + sums[9, lane + 1] == 0 else 0
            if live:
                levels = max(levels, span / step + 1.5)
            for at, number in enumerate((
                np.float64(step), np.float64(sums[4, lane]), np.float64(sums[5, lane]), i, q, ii + qq,
                np.float64(sums[7, lane] + sums[7, lane + 1]) / 2, ((ii - qq) ** 2 + 4 * iq * iq) ** 0.5 / (ii + qq),
            )):  # fmt: skip
                result[at, antenna] = number if live or at in (3, 4) else 0.0
    return levels, result
