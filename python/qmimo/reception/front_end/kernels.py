"""The compiled part of the front end: a mixer, and filters that are read at any instants."""

import math

import numpy as np

from qmimo.arrays import Complex1, Complex2, Single3
from qmimo.dsp.jit import borrowing, helper, pure
from qmimo.dsp.lanes import load, load_some, splat, store_some, times
from qmimo.dsp.space import cleared, scratch2

# So many rows stay in the nearest cache while each group of antennas is visited.
_CACHED_ROWS = 32
# The first sample under a filter, and the part of a sample for which its taps are taken.
_Place = tuple[int, int]


@pure
def mean_row(samples: Complex2) -> Complex1:
    """The mean over time. It is summed about the first row, so that a large one costs no precision."""
    (time, antennas), mean = samples.shape, cleared(samples.shape[1])
    for start in range(0, samples.size, _CACHED_ROWS * antennas):
        for first in range(0, antennas, 8):
            width, summed = antennas - first, splat(0)
            pivot = load_some(samples, first, width)
            for at in range(start + first, min(start + _CACHED_ROWS * antennas, samples.size), antennas):
                summed += load_some(samples, at, width) - pivot
            store_some(mean, first, width, load_some(mean, first, width) + summed / time)
    for antenna in range(antennas if time else 0):
        mean[antenna] += samples[0, antenna]
    return mean


@pure
def rotate(samples: Complex2, dc: Complex1, shift: float, origin: float) -> Complex2:
    """(samples[m] − dc)·exp(−2πj·shift·(m − origin))."""
    (time, antennas), step, angle = samples.shape, -2 * math.pi * shift, 2 * math.pi * (shift * origin % 1)
    result = scratch2(time, antennas)
    phasor, turn = complex(math.cos(angle), math.sin(angle)), complex(math.cos(step), math.sin(step))
    for row in range(time):
        for first in range(0, antennas, 8):
            at, width = row * antennas + first, antennas - first
            value = times(load_some(samples, at, width) - load_some(dc, first, width), phasor)
            store_some(result, at, result.size - at, value)  # a whole vector is quicker, and the next row mends it
        phasor *= turn
    return result


@helper
@borrowing
def _place(taps: Single3, instant: float) -> _Place:
    """That of a filter that peaks at ``instant``."""
    _, parts, length = taps.shape
    sample = math.floor(instant + 0.5 / parts)
    return sample - length // 2, min(int((instant + 0.5 / parts - sample) * parts), parts - 1)


@pure
def filtered(samples: Complex2, taps: Single3, first: float, period: float, count: int) -> Complex2:
    """(count, bands·antennas): filters at the instants first + n·period, with zeros beyond the samples.

    ``taps`` is (bands, parts, length): each of one or two bands' filter for each part of a sample of delay.
    """
    (bands, _, length), antennas, row = taps.shape, samples.shape[1], 0
    rows, at_once = scratch2(count, bands * antennas), 4 if bands == 1 else 2
    while row < count:
        a, b = _place(taps, first + row * period), _place(taps, first + (row + 1) * period)
        c, d = _place(taps, first + (row + 2) * period), _place(taps, first + (row + 3) * period)
        # Four sums at once hide their latency. Whole vectors may be read, except at the very end.
        inside = row + at_once <= count and a[0] >= 0 and (d[0] + length) * antennas + 8 <= samples.size
        if inside and bands == 1:
            _four_rows(samples, taps, (a, b, c, d), rows, row)
        elif inside and bands == 2:
            _two_rows_of_two_bands(samples, taps, (a, b), rows, row)
        else:
            _one_row(samples, taps, a, rows, row)
        row += at_once if inside and bands <= 2 else 1
    return rows


@helper
@borrowing
def _one_row(samples: Complex2, taps: Single3, place: _Place, rows: Complex2, row: int) -> None:
    (time, antennas), (bands, _, length), (start, part) = samples.shape, taps.shape, place
    for band in range(bands):
        for column in range(0, antennas, 8):
            summed, left = splat(0), antennas - column
            for tap in range(max(0, -start), min(length, time - start)):
                summed += load_some(samples, (start + tap) * antennas + column, left) * taps[band, part, tap]
            store_some(rows, (row * bands + band) * antennas + column, left, summed)


@helper
@borrowing
def _four_rows(samples: Complex2, taps: Single3, places: tuple[_Place, ...], rows: Complex2, row: int) -> None:
    ((a, part_a), (b, part_b), (c, part_c), (d, part_d)), antennas = places, samples.shape[1]
    for column in range(0, antennas, 8):
        one = two = three = four = splat(0)
        for tap in range(taps.shape[2]):
            here, at = tap * antennas + column, np.uint64(tap)
            one += load(samples, a * antennas + here) * taps[0, part_a, at]
            two += load(samples, b * antennas + here) * taps[0, part_b, at]
            three += load(samples, c * antennas + here) * taps[0, part_c, at]
            four += load(samples, d * antennas + here) * taps[0, part_d, at]
        for index, summed in enumerate((one, two, three, four)):
            store_some(rows, (row + index) * antennas + column, antennas - column, summed)


@helper
@borrowing
def _two_rows_of_two_bands(
    samples: Complex2, taps: Single3, places: tuple[_Place, ...], rows: Complex2, row: int
) -> None:
    ((a, part_a), (b, part_b)), antennas = places, samples.shape[1]
    for column in range(0, antennas, 8):
        one = two = three = four = splat(0)
        for tap in range(taps.shape[2]):
            here, at = tap * antennas + column, np.uint64(tap)
            early, late = load(samples, a * antennas + here), load(samples, b * antennas + here)
            one, two = one + early * taps[0, part_a, at], two + early * taps[1, part_a, at]
            three, four = three + late * taps[0, part_b, at], four + late * taps[1, part_b, at]
        for index, summed in enumerate((one, two, three, four)):
            store_some(rows, (2 * row + index) * antennas + column, antennas - column, summed)
