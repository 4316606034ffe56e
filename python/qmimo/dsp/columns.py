"""Passes over (time, antennas) samples that treat each antenna alike."""

import numpy as np

from qmimo.arrays import Array, Complex1, Complex2, Flags, Real1, Whole1
from qmimo.dsp.jit import borrowing, pure, routine, seldom
from qmimo.dsp.lanes import (
    conjugate,
    finite,
    if_less,
    load,
    load_some,
    maximum,
    splat,
    squared_magnitude,
    store,
    store_some,
    times,
)
from qmimo.dsp.space import reals, scratch, scratch2


@routine
def copy_finite(source: Complex2, target: Complex2) -> None:
    """Copy samples, with zero in place of NaN and infinity."""
    for at in range(0, source.size, 8):
        store_some(target, at, source.size - at, finite(load_some(source, at, source.size - at)))


@routine
def pick(samples: Complex2, antennas: Whole1) -> Complex2:
    """A copy of some columns."""
    result = scratch2(len(samples), len(antennas))
    for row in range(len(samples)):
        for at in range(len(antennas)):
            result[np.uint64(row), np.uint64(at)] = samples[np.uint64(row), np.uint64(antennas[at])]
    return result


@routine
@borrowing
def subtract_scaled(target: Complex2, first: int, rows: Complex2, factor: complex) -> None:
    """target[first + n] −= factor·rows[n], wherever ``target`` has such a row."""
    start = first * rows.shape[1]
    stop = min(rows.size, target.size - start)
    for at in range(max(0, -start), stop, 8):
        change = times(load_some(rows, at, stop - at), factor)
        store_some(target, start + at, stop - at, load_some(target, start + at, stop - at) - change)


@routine
def correct(samples: Complex2, dc: Complex1, iq: Complex1, scale: Real1, ceiling: Real1) -> Complex2:
    """(u − iq·conj(u))·scale, with u = samples − dc. A result whose power is over ``ceiling`` becomes zero."""
    time, antennas = samples.shape
    # Vectors run on from one row into the next, so each antenna's values are repeated for one more vector.
    result, width, first = scratch2(time, antennas), antennas + 8, 0
    lanes, advance = scratch2(4, width), 8 % max(antennas, 1)
    for lane in range(width if antennas else 0):
        antenna = lane % antennas
        lanes[0, lane], lanes[1, lane] = dc[antenna], iq[antenna]
        lanes[2, lane], lanes[3, lane] = (1 + 1j) * scale[antenna], (1 + 1j) * ceiling[antenna]
    for at in range(0, samples.size, 8):
        value = finite(load_some(samples, at, samples.size - at)) - load(lanes, first)
        value = (value - times(conjugate(value), load(lanes, width + first))) * load(lanes, 2 * width + first)
        value = if_less(squared_magnitude(value), load(lanes, 3 * width + first), value, 0)
        store_some(result, at, samples.size - at, value)
        first += advance if first + advance < antennas else advance - antennas
    return result


@routine
def normalise(samples: Complex2, centre: bool) -> Real1:
    """Scale each antenna, in place, to unit mean power, about its mean if ``centre``. Gives the powers they had."""
    time, antennas = samples.shape
    powers, lanes = reals(antennas, 0.0), scratch(8)
    for first in range(0, antennas, 8):
        width, mean, power = antennas - first, splat(0), splat(0)
        for row in range(time if centre else 0):
            mean += load_some(samples, row * antennas + first, width)
        mean /= time
        for row in range(time):
            power += squared_magnitude(load_some(samples, row * antennas + first, width) - mean)
        store(lanes, 0, maximum(power / time - 1e-9 * squared_magnitude(mean), 0))  # a constant leaves only rounding
        for lane in range(min(8, width)):
            powers[first + lane] = lanes[lane].real
            lanes[lane] = (1 + 1j) * (lanes[lane].real ** -0.5 if lanes[lane].real > 1e-36 else 0.0)
        for row in range(time):
            at = row * antennas + first
            store_some(samples, at, width, (load_some(samples, at, width) - mean) * load(lanes, 0))
    return powers


@pure
@seldom
def column_powers(samples: Complex2) -> Real1:
    """Each antenna's mean power, summed in double precision."""
    (time, antennas), powers = samples.shape, reals(samples.shape[1], 0.0)
    for antenna in range(antennas):
        summed = np.float64(0)
        for row in range(time):
            value = np.complex128(samples[np.uint64(row), np.uint64(antenna)])
            summed += value.real * value.real + value.imag * value.imag
        powers[antenna] = summed / time
    return powers


@routine
def quantile(values: Real1, left_out: Flags, share: float) -> float:
    """The value that has this ``share`` of the others below it, or 0 if all are left out. For short arrays."""
    count = 0
    for at in range(len(values)):
        count += not left_out[at]
    rank, best = int(share * count), -np.inf
    for at in range(len(values)):
        if not left_out[at] and values[at] > best:
            below = 0
            for other in range(len(values)):
                below += (values[other] < values[at]) & (not left_out[other])
            best = values[at] if below <= rank else best
    return best if count else 0.0


def cut(values: Array, first: int, count: int) -> Array:
    """``values[first : first + count]``, with zeros beyond either end."""
    if 0 <= first <= len(values) - count:
        return values[first : first + count]
    part = np.zeros((count, *values.shape[1:]), values.dtype)
    low, high = max(first, 0), min(first + count, len(values))
    if low < high:
        part[low - first : high - first] = values[low:high]
    return part
