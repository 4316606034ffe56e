"""Restoring what an interferer drove past the ADCs' full scale.

The part that an ADC cuts off does not come from the interferer's direction, so no null removes it. But the other
antennas hear the same interferer, and tell how far past full scale it went.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.arrays import Array, Real1, Real2, Single2, Whole1
from qmimo.dsp.jit import as_complex64, borrowing, helper, routine, seldom
from qmimo.dsp.lanes import FLOATS, flat, largest, load, load_some, maximum, minimum, splat
from qmimo.dsp.space import reals, reals2
from qmimo.link.link import Link
from qmimo.reception.burst import Burst
from qmimo.reception.front_end.reader import rows_of

# The covariance is learnt so many times, each from the samples as restored so far, and each serves so many sweeps.
_ROUNDS, _SWEEPS = 3, 6
# So many rows for each part of a row, I or Q, tell the covariance well enough.
_ROWS_PER_PART = 100
# Of the mean power. It bounds the inverse where antennas are alike.
_LOADING = 1e-4
# Estimation and tracking both ask for a restored burst, which is kept for as long as the burst lives.
_RESTORED: WeakKeyDictionary[Burst, Burst | None] = WeakKeyDictionary()


def can_restore(burst: Burst, adc_bits: int) -> bool:
    """Whether there are other antennas to tell, and the ADC is so fine that its extreme levels mean clipping."""
    return burst.antennas > 1 and not DISTORTION[adc_bits]


def without_clipping(link: Link, burst: Burst) -> Burst:
    """``burst`` with the error of clipping added to its background; or itself, if no ADC clipped."""
    if burst not in _RESTORED:
        _RESTORED[burst] = None
        if (error := clipping_error((burst.raw or burst).samples)) is not None:
            if burst.raw is not None:
                error = rows_of(link, replace(burst.raw, samples=error, dc=None), len(burst.samples))
            error = error[:, : burst.samples.shape[1]]
            _RESTORED[burst] = replace(
                burst, background=error if burst.background is None else burst.background + error
            )
    return _RESTORED[burst] or burst


def clipping_error(samples: Array) -> Array | None:
    """(time, antennas) ``samples`` less their likeliest values before clipping, for a Gaussian of their covariance."""
    parts = as_complex64(samples).view(np.float32)
    low, high, counts = _extremes(parts)
    if (clipped := counts.sum()) >= parts.size / 2 or (clipped <= 2 and low != -high):  # any samples have two extremes
        return None
    touched, error = np.flatnonzero(counts), np.zeros_like(parts)
    error[touched] = _errors(parts[touched], (low, high), *_moments(parts, counts))
    return error.view(np.complex64)


@routine
@seldom
def _extremes(parts: Single2) -> tuple[float, float, Whole1]:
    """The lowest and the highest value, and how many in each row are at either."""
    lows, highs, values = splat(np.inf), splat(-np.inf), flat(parts)
    for at in range(0, len(values) - FLOATS + 1, FLOATS):
        lows, highs = minimum(load(values, at), lows), maximum(load(values, at), highs)
    low, high, counts = -largest(0 - lows), largest(highs), np.zeros(len(parts), np.int64)
    for at in range(len(values) // FLOATS * FLOATS, len(values)):
        low, high = min(low, values[at]), max(high, values[at])
    for first in range(0, len(values), FLOATS):
        some = load_some(values, first, len(values) - first)
        if largest(maximum(low - some, some - high)) >= 0:
            for at in range(first, min(first + FLOATS, len(values))):
                counts[at // parts.shape[1]] += values[at] == low or values[at] == high
    return low, high, counts


@routine
@seldom
def _moments(parts: Single2, counts: Whole1) -> tuple[Real1, Real2]:
    """The mean row, and about it Σ row·rowᵀ over those without clipping. A sample of the rows stands for all."""
    (time, width), stride = parts.shape, max(len(parts) // (_ROWS_PER_PART * parts.shape[1]), 1)
    mean, centred, kept, untouched = reals(width, 0.0), reals2((time + stride - 1) // stride, width), 0, 0
    for row in range(time):
        untouched += counts[row] == 0
    for row in range(0, time, stride):
        kept += counts[row] == 0
        for column in range(width):
            mean[column] += parts[row, column] / len(centred)
    for row in range(0, time, stride):
        for column in range(width if counts[row] == 0 else 0):
            centred[row // stride, column] = (parts[row, column] - mean[column]) * (untouched / kept) ** 0.5
    return mean, np.dot(centred.T, centred)


@routine
@seldom
def _errors(rows: Single2, ends: tuple[float, float], mean: Real1, untouched: Real2) -> Real2:
    """What clipping at these ``ends`` added to some ``rows``, given the `_moments` of the others."""
    time, width = rows.shape
    restored, errors = reals2(time, width), reals2(time, width)
    for row in range(time):
        for column in range(width):
            restored[row, column] = rows[row, column] - mean[column]
    for _ in range(_ROUNDS):
        covariance, power = np.dot(restored.T, restored), 0.0
        for column in range(width):
            power += (covariance[column, column] + untouched[column, column]) / width
        for column in range(width):
            for other in range(width):
                covariance[column, other] += untouched[column, other] + _LOADING * power * (column == other)
        precision = np.linalg.inv(covariance)
        for row in range(time):
            _sweep(rows[row], ends, precision, restored[row], errors[row])
    return errors


@helper
@borrowing
def _sweep(row: Array, ends: tuple[float, float], precision: Array, restored: Array, errors: Array) -> None:
    """Move a row's clipped values only outwards, towards their likeliest, by Gauss and Seidel's method."""
    for _ in range(_SWEEPS):
        clipped = 0
        for column in range(len(row)):
            outwards = 1 if row[column] == ends[1] else -1 if row[column] == ends[0] else 0
            if outwards:
                pull, before, clipped = 0.0, errors[column], clipped + 1
                for other in range(len(row)):
                    pull += precision[other, column] * restored[other]
                errors[column] = outwards * min(outwards * (before + pull / precision[column, column]), 0.0)
                restored[column] += before - errors[column]
        if clipped < 2:
            break
