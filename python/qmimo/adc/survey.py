"""What samples reveal about the ADC that made them."""

from typing import NamedTuple

import numpy as np

from qmimo import limits
from qmimo.arrays import Array, Complex1, Complex2, Real1
from qmimo.dsp.jit import as_complex64, helper, routine
from qmimo.dsp.lanes import (
    LARGEST,
    finite,
    if_less,
    load_some,
    maximum,
    minimum,
    rounded,
    splat,
    squared_magnitude,
    store,
    swap,
)
from qmimo.dsp.space import reals2, scratch

# Rows, spread over the samples, in which the spacing of the levels is looked for.
_ROWS = 256
_MOST_LEVELS = 2**limits.ADC_BITS


class Survey(NamedTuple):
    """Arrays have one entry an antenna. Samples that are NaN or exactly zero, as in a gap, are left out.

    Attributes:
        bits: The fewest bits that hold the levels seen, or 0 if the samples are on no uniform grid.
        step: The spacing of the levels, or 0.
        low, high: The extremes of I and Q together.
        power: About the ``mean``.
        clipped: The share of I and Q values that are at an extreme.
        improper: |E[u²]| / E[|u|²] about the mean: 0 for circular noise, and raised by IQ imbalance.
    """

    bits: int
    step: Real1
    low: Real1
    high: Real1
    mean: Complex1
    power: Real1
    clipped: Real1
    improper: Real1


def survey(samples: Array) -> Survey:
    """Survey (time, antennas) complex samples."""
    return survey_rows(as_complex64(samples), 1)


@helper
def _whole_step(samples: Complex2, antenna: int, stride: int) -> int:
    """The largest power of two that divides the differences of whole numbers, as between odd levels."""
    changed, last = 0, 0j
    for row in range(0, min(len(samples), _ROWS * stride), stride):
        value = samples[row, antenna]
        if 0 < abs(value) < LARGEST:
            changed |= int(value.real - value.imag) | (int(value.real - last.real) if last != 0 else 0)
            last = value
    return changed & -changed


@routine
def survey_rows(samples: Complex2, stride: int) -> Survey:
    """The survey of every ``stride``-th row."""
    time, antennas = (len(samples) + stride - 1) // stride, samples.shape[1]
    result, sums, means = reals2(6, antennas), np.empty((11, 16), np.float32), scratch(antennas)
    skip, levels = max(1, time // (_ROWS if antennas > 2 else 4 * _ROWS)), 0.0
    for first in range(0, antennas, 8):
        width = antennas - first
        seen = pivot = linear = square = cross = splat(0)
        low, high = splat(np.inf), splat(-np.inf)
        for row in range(time):
            value = finite(load_some(samples, row * stride * antennas + first, width))
            size = squared_magnitude(value)
            # Sums about the first sample keep their precision under any DC offset.
            pivot, seen = if_less(0, seen, pivot, value), seen + if_less(0, size, 1, 0)
            change = if_less(0, size, value - pivot, 0)
            linear, square, cross = linear + change, square + change * change, cross + change * swap(change)
            low, high = minimum(if_less(0, size, value, np.inf), low), maximum(if_less(0, size, value, -np.inf), high)
        low, high = minimum(low, swap(low)), maximum(high, swap(high))

        gap, tiny, last = high - low, (high - low) * 2e-6, low
        for row in range(0, time, skip):
            value = finite(load_some(samples, row * stride * antennas + first, width))
            value = if_less(0, squared_magnitude(value), value, low)
            for change in (value - last, value - swap(value), value - low):
                gap = minimum(if_less(tiny, maximum(change, 0 - change), maximum(change, 0 - change), gap), gap)
            last = value
        gap = minimum(gap, swap(gap))
        gap = (high - low) / rounded((high - low) / gap)  # the span gives the step more exactly than one gap

        looked = extreme = off_grid = fractional = splat(0)
        for row in range(0, time, skip):
            value = finite(load_some(samples, row * stride * antennas + first, width))
            counts = if_less(0, squared_magnitude(value), 1, 0)
            looked += counts
            extreme += if_less(tiny, minimum(value - low, high - value), 0, counts)
            miss = (value - low) / gap - rounded((value - low) / gap)
            off_grid += if_less(miss * miss, 4e-4, 0, counts)
            miss = value - rounded(value)
            fractional += miss * miss
        for at, vector in enumerate(
            (seen, linear, square, cross, low, high, gap, extreme / looked, off_grid, fractional, pivot)
        ):
            store(sums, 16 * at, vector)

        for lane in range(0, 2 * min(8, width), 2):
            antenna, count = first + lane // 2, max(np.float64(sums[0, lane]), 1.0)
            i, q = sums[1, lane] / count, sums[1, lane + 1] / count
            ii, qq = sums[2, lane] / count - i * i, sums[2, lane + 1] / count - q * q
            iq, span, step = sums[3, lane] / count - i * q, sums[5, lane] - sums[4, lane], sums[6, lane]
            i, q = i + sums[10, lane], q + sums[10, lane + 1]
            live = span > 0 and ii + qq > 1e-9 * (i * i + q * q)
            if sums[8, lane] + sums[8, lane + 1] > 0:  # too many levels to see two neighbours, or none at all
                step = _whole_step(samples, antenna, stride) if sums[9, lane] + sums[9, lane + 1] == 0 else 0
            if live:
                levels = max(levels, span / step + 1.5)
                result[0, antenna], result[1, antenna], result[2, antenna] = step, sums[4, lane], sums[5, lane]
                result[3, antenna], result[4, antenna] = ii + qq, (sums[7, lane] + sums[7, lane + 1]) / 2
                result[5, antenna] = ((ii - qq) ** 2 + 4 * iq * iq) ** 0.5 / (ii + qq)
            means[antenna] = complex(i, q)

    bits = 0
    while levels <= _MOST_LEVELS + 0.99 and 1 << bits < int(levels):
        bits += 1
    for antenna in range(antennas):
        result[0, antenna] *= bits > 0
    return Survey(bits, result[0], result[1], result[2], means, result[3], result[4], result[5])
