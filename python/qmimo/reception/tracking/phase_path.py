"""The likeliest path of one user's carrier phase through the likelihoods of its blocks.

Kalman smoothers that let the phase and its slope wander compete with the best straight line, and win only if the
samples demand it. Here phase is in cells of the likelihood's grid, and time is in blocks.
"""

import math
from typing import NamedTuple

from qmimo.arrays import Real1, Real2, Single2
from qmimo.dsp.jit import borrowing, routine
from qmimo.dsp.space import reals, reals2
from qmimo.reception.tracking.likelihood import BLOCK, PHASES
from qmimo.reception.tracking.phase_line import OCCAM, Expected, Line, best_line

# A line is off the likelihood's ridge if it finds under this share of the curvature that the table promises.
_ON_RIDGE = 0.6
# Evidence, in nats, for a line that the pilots all but rule out.
_AGAINST_PILOTS = 15.0
# The least weight given to the likelihoods where the noise is not what the table assumed.
_LEAST_TEMPER = 0.2
# The most phase noise followed, in radians² per symbol. Where a block tells its phase to better than so many radians²,
# a slip is unlikely, and the limit rises in proportion, up to so many times.
_MOST_WANDER, _SAFE_VARIANCE, _MOST_BOLDNESS = 2e-3, 0.02, 8.0
# Wanders, in units of a block's own variance: two that are always tried, and the ladder that is if one of them wins.
_PROBES, _LOWEST_RUNG, _RUNG_RATIO = (3e-3, 0.18), 1e-3, 4.0
# The slope wanders too, by this share of what would make the filter a critically damped loop.
_BENDING = 0.1
# The columns of a filter's record of each block. Those from the third are as in `Belief`.
_PULL, _SHRINK, _PHASE, _PHASE_VARIANCE, _COVARIANCE = range(5)


class Belief(NamedTuple):
    """A Gaussian over the phase and its slope."""

    phase: float
    slope: float
    phase_variance: float
    covariance: float
    slope_variance: float


class Model(NamedTuple):
    """Attributes:
    temper: The power to which the likelihoods are raised.
    weight: The curvature of one of them after that.
    wander: The variance of the phase's step in a block.
    """

    temper: float
    weight: float
    wander: float


class Limits(NamedTuple):
    """Attributes:
    cell: In radians.
    information: The curvature that the table promises for a block.
    widest: The variance of the slope, should the pilots be wrong.
    averaged: Over how many blocks the `Expected` phase was measured.
    """

    cell: float
    information: float
    widest: float
    averaged: float


@routine
@borrowing
def _filter(likelihoods: Single2, model: Model, start: Belief, line: Line, record: Real2) -> tuple[float, Belief]:
    """Run a Kalman filter and fill its ``record``. Gives the log evidence, and the belief one block past the last.

    Each block's likelihood is taken as a parabola: about ``line`` if there is no wander, else about its nearest peak.
    """
    phase, slope, variance, covariance, slope_variance = start
    temper, weight, wander = model
    evidence, volume, bending = 0.0, 1.0, _BENDING * wander * min(wander * weight, 1.0) / 4
    for block in range(len(likelihoods)):
        nearest = cell = int(math.floor((phase if wander else line.phase + line.slope * block) + 0.5))
        reach, best = min(int(3 * variance**0.5), PHASES // 2 - 1) if wander else 0, -math.inf
        for trial in range(nearest - reach, nearest + reach + (reach > 0)):
            score = temper * likelihoods[block, trial & (PHASES - 1)] - 0.5 * (trial - phase) ** 2 / variance
            if score > best:
                best, cell = score, trial
        at = ((cell - 1) & (PHASES - 1)) + 1
        gradient, gap = temper * (likelihoods[block, at + 1] - likelihoods[block, at - 1]) / 2, phase - cell
        pull, shrink = gradient - weight * gap, 1 / (1 + weight * variance)
        evidence += temper * likelihoods[block, at] + gap * (gradient + pull) / 2 + pull * pull * variance * shrink / 2
        volume *= shrink
        if volume < 1e-200:  # a logarithm for every block would be slow
            evidence, volume = evidence + math.log(volume) / 2, 1.0
        for column, value in enumerate((pull * shrink, shrink, phase, variance, covariance)):
            record[block, column] = value
        phase, slope = phase + variance * pull * shrink, slope + covariance * pull * shrink
        slope_variance -= covariance * covariance * weight * shrink
        phase, variance = phase + slope, (variance + 2 * covariance) * shrink + slope_variance + wander
        covariance, slope_variance = covariance * shrink + slope_variance, slope_variance + bending
    return evidence + math.log(volume) / 2, Belief(phase, slope, variance, covariance, slope_variance)


@routine
def _smoothed(record: Real2, weight: float) -> Real1:
    """Each block's phase given all blocks, by Bryson and Frazier's backward pass over a filter's ``record``."""
    phases, on_phase, on_slope = reals(len(record), 0.0), 0.0, 0.0
    for block in range(len(record) - 1, -1, -1):
        covariance, on_slope = record[block, _COVARIANCE], on_slope + on_phase
        on_phase = record[block, _PULL] + record[block, _SHRINK] * (on_phase - weight * covariance * on_slope)
        phases[block] = record[block, _PHASE] + record[block, _PHASE_VARIANCE] * on_phase + covariance * on_slope
    return phases


@routine
def _at_first_block(expected: Expected, line: Line, wander: float, averaged: float) -> Belief:
    """The ``expected`` phase carried on to the first block. Wander has blurred a measurement that was ``averaged``."""
    lead, slope, slope_variance = expected.lead, 0.0, expected.slope_variance + 1.2 * wander / averaged
    if wander == 0 and line.slope == expected.no_offset:
        slope, slope_variance = expected.no_offset, 1e-12
    variance = expected.phase_variance + slope_variance * lead * lead + wander * max(lead - averaged / 6, 0.0)
    return Belief(expected.phase + slope * lead, slope, variance, slope_variance * lead, slope_variance)


@routine
def best_path(likelihoods: Single2, expected: Expected, limits: Limits) -> tuple[Real1, Belief, bool]:
    """Each block's phase, the belief one block past the last, and whether the path is other than straight."""
    blocks, information, line = len(likelihoods), limits.information, best_line(likelihoods, expected)
    if line.curvature < _ON_RIDGE * information:  # distortion can make the pilots sure of a wrong offset
        widest = max(25 * expected.slope_variance, limits.widest)
        wide = Expected(expected.lead, expected.phase, expected.phase_variance, widest, expected.no_offset)
        other = best_line(likelihoods, wide)
        trust = min(1.0, other.curvature / max(other.scatter, 1e-9))
        if trust * (other.likelihood - line.likelihood) > _AGAINST_PILOTS:
            line, expected = other, wide
    curvature = max(line.curvature, information / 2, 1e-6)
    temper = min(1.0, max(_LEAST_TEMPER, curvature / max(line.scatter, 1e-9)))
    boldness = min(max(_SAFE_VARIANCE * curvature / limits.cell**2, 1.0), _MOST_BOLDNESS)
    most = _MOST_WANDER * boldness * BLOCK / limits.cell**2

    kept, trial = reals2(blocks, 5), reals2(blocks, 5)
    start = _at_first_block(expected, line, 0.0, limits.averaged)
    best, last = _filter(likelihoods, Model(temper, temper * curvature, 0.0), start, line, kept)
    best, wandering, rung, wander = best + OCCAM, False, -len(_PROBES), 0.0
    while rung <= 0 or wander < most:
        if rung == 0 and not wandering and (boldness == 1 or line.curvature >= _ON_RIDGE * information):
            break
        wander = min(most, (_PROBES[rung + len(_PROBES)] if rung < 0 else _LOWEST_RUNG * _RUNG_RATIO**rung) / curvature)
        start, rung = _at_first_block(expected, line, wander, limits.averaged), rung + 1
        evidence, end = _filter(likelihoods, Model(temper, temper * curvature, wander), start, line, trial)
        if evidence > best:
            best, last, wandering, kept, trial = evidence, end, True, trial, kept
    return _smoothed(kept, temper * curvature), last, wandering
