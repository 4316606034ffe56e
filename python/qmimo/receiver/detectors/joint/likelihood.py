"""The quantizer's exact likelihood: a Gaussian's mass in the ADC cell that was seen, for I and Q of every sample.

The kernels work on one stretch of rows, and on *lanes*: I and Q of each antenna side by side. ``table`` is
(10, antennas) complex64, with I's value in the real part and Q's in the imaginary part, and its rows are named below.
"""

import math
from typing import Any

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import helper, kernel
from qmimo.dsp.lanes import (
    conjugate,
    exp,
    if_less,
    load_some,
    log,
    maximum,
    minimum,
    store_some,
    swap,
    times,
)

# Rows of ``table``. The prediction's variance is CHANNEL_DOUBT + min(SYMBOL_DOUBT · local[row], MOST_DOUBT).
HALF_STEP, LOWEST, HIGHEST, DC, IQ, NOISE, CHANNEL_DOUBT, SYMBOL_DOUBT, MOST_DOUBT, WEIGHT = range(10)
TABLE_ROWS = 10
# Rows of the sums that `score_rows` returns. IMAGE is a complex product; the others are lane by lane.
SCORE, IMAGE, SCORE_POWER, CURVATURE, CURVATURE_SLOPE, PRECISION, LOG_LIKELIHOOD, SEEN = range(8)
# What stands in place of a sample that was lost.
MISSING = 1e9

_TAIL = 5.0  # standard deviations past which the cell's mass is continued by its asymptote
_NARROW = 0.25  # a half cell under this many standard deviations is added noise: its mass would cancel in float32
_LOG_PEAK = -0.5 * math.log(2 * math.pi)


@helper
def _upper_tail(x: Any, density: Any) -> Any:
    """Q(x) for x from 0 to 9, given the normal density there. Mills' ratio is a polynomial fit, good to 3e-6."""
    t = 1.0 / (1.0 + 0.25 * x)
    high = 0.64062867 + t * (-0.58325452 + t * (0.79810084 - 0.21391114 * t))
    return density * t * (0.24800531 + t * (0.27655698 + t * (0.08719092 + t * high)))


@helper
def _cell(lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """A standard normal within a cell: its mean, one minus its variance, and the log of its mass."""
    sign = if_less(lower + upper, 0.0, -1.0, 1.0)
    far = maximum(upper, 0.0 - lower)
    near = if_less(sign, 0.0, 0.0 - upper, lower)
    excess = maximum(near - _TAIL, 0.0)
    near, far = maximum(near - excess, -9.0), minimum(far - excess, 9.0)
    near_density, far_density = exp(_LOG_PEAK - 0.5 * near * near), exp(_LOG_PEAK - 0.5 * far * far)
    near_tail = _upper_tail(maximum(near, 0.0 - near), near_density)
    mass = maximum(if_less(near, 0.0, 1.0 - near_tail, near_tail) - _upper_tail(far, far_density), 1e-12)
    inverse = 1.0 / mass
    mean = (near_density - far_density) * inverse
    shrink = mean * mean - (near * near_density - far * far_density) * inverse
    return sign * (mean + excess), maximum(shrink, 0.0), log(mass) - excess * (mean + 0.5 * excess)


@helper
def _doubt(table: Array, at: int, count: int, local: float) -> Any:
    antennas = table.shape[1]
    symbols = load_some(table, SYMBOL_DOUBT * antennas + at, count) * local
    most = load_some(table, MOST_DOUBT * antennas + at, count)
    return load_some(table, CHANNEL_DOUBT * antennas + at, count) + minimum(symbols, most)


@helper
def _add(sums: Array, offset: int, count: int, vector: Any) -> None:
    store_some(sums, offset, count, load_some(sums, offset, count) + vector)


@kernel
def score_rows(
    levels: Array, predicted: Array, linear: Array, local: Array, table: Array, scores: Array, curvatures: Array
) -> Array:
    """Fill ``scores`` and ``curvatures``, the log-likelihood's first two derivatives, and return their sums.

    Each sample is judged against its prediction from all other samples: ``predicted``, less the pull that this
    sample's own ``linear`` stand-in had on it. All of these are (rows, antennas) complex64, and ``local`` is (rows,).
    The sums are (groups of rows, 8, antennas): short runs keep float32 exact enough.
    """
    rows, antennas = levels.shape
    sums = np.zeros(((rows + 255) >> 8, 8, antennas), np.complex64)
    for row in range(rows):
        for at in range(0, antennas, 8):
            count, here = antennas - at, row * antennas + at
            level, mean = load_some(levels, here, count), load_some(predicted, here, count)
            doubt = _doubt(table, at, count, local[row])
            weight = load_some(table, WEIGHT * antennas + at, count)
            mean = mean - doubt * weight * (load_some(linear, here, count) - mean)
            iq = load_some(table, IQ * antennas + at, count)
            offset = level - mean - times(conjugate(mean), iq) - load_some(table, DC * antennas + at, count)
            seen = if_less(level, 0.5 * MISSING, 1.0, 0.0)
            offset = offset * seen

            variance = maximum(doubt + load_some(table, NOISE * antennas + at, count), 1e-20)
            half_step = load_some(table, HALF_STEP * antennas + at, count)
            below = if_less(level, load_some(table, LOWEST * antennas + at, count), MISSING, half_step)
            above = if_less(load_some(table, HIGHEST * antennas + at, count), level, MISSING, half_step)
            reach = maximum(below, above)
            room = 0.5 * _NARROW**2 * variance - reach * reach
            variance = if_less(0.0, room, variance + (2 / 3) * half_step * half_step, variance)
            log_scale = -0.5 * log(0.5 * variance)
            scale = exp(log_scale)
            precision = 0.5 * scale * scale * seen

            pull, shrink, log_mass = _cell((offset - below) * scale, (offset + above) * scale)
            distance = offset * scale
            log_density = _LOG_PEAK - 0.5 * distance * distance + log_scale + log(maximum(2.0 * half_step, 1e-6))
            pull = if_less(0.0, room, distance, pull) * seen
            curvature = if_less(0.0, room, 1.0, shrink) * precision
            score = 0.5 * pull * scale
            store_some(scores, here, count, score + times(conjugate(score), iq))
            store_some(curvatures, here, count, curvature + swap(curvature))

            total = (row >> 8) * 8 * antennas + at
            _add(sums, total + SCORE * antennas, count, score)
            _add(sums, total + IMAGE * antennas, count, times(score, mean))
            _add(sums, total + SCORE_POWER * antennas, count, pull * pull * precision)
            _add(sums, total + CURVATURE * antennas, count, curvature)
            _add(sums, total + CURVATURE_SLOPE * antennas, count, curvature * precision)
            _add(sums, total + PRECISION * antennas, count, precision)
            _add(sums, total + LOG_LIKELIHOOD * antennas, count, if_less(0.0, room, log_density, log_mass) * seen)
            _add(sums, total + SEEN * antennas, count, seen)
    return sums


@kernel
def relinearise_rows(
    predicted: Array, linear: Array, local: Array, table: Array, scores: Array, variance: Array, share: Array
) -> None:
    """Move ``linear`` by ``share`` of the way to the samples that would give ``scores`` under Gaussian noise.

    That noise has this ``variance``; it and ``share`` are (antennas,), the same in both lanes. Afterwards ``scores``
    holds the residual, ``linear`` − ``predicted``, over the variance that goes with the mixture.
    """
    rows, antennas = linear.shape
    for row in range(rows):
        for at in range(0, antennas, 8):
            count, here = antennas - at, row * antennas + at
            mean, score = load_some(predicted, here, count), load_some(scores, here, count)
            old, weight = load_some(linear, here, count) - mean, load_some(table, WEIGHT * antennas + at, count)
            noise, part = load_some(variance, at, count), load_some(share, at, count)
            new = _doubt(table, at, count, local[row]) * (score - weight * old) + noise * score
            residual = old + part * (new - old)
            store_some(linear, here, count, mean + residual)
            store_some(scores, here, count, residual * weight / (1.0 - part + part * noise * weight))
