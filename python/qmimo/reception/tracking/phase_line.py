"""The best straight line through the phase likelihoods of one user's blocks.

It is found by a search over every offset that the pilots allow, so there is no loop to pull in or to slip.
Here phase is in cells of the likelihood's grid, and time is in blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Single2
from qmimo.dsp.jit import borrowing, routine
from qmimo.dsp.lanes import largest, load, maximum, splat, store
from qmimo.dsp.space import reals
from qmimo.reception.tracking.likelihood import PHASES

# Evidence, in nats, that a richer model must show: an offset over none, and phase noise over a straight line.
OCCAM = 5.0
# Neighbouring trial lines part by so many cells over the span, and the trials cover so many standard deviations.
_PARTING, _DEVIATIONS, _MOST_TRIALS = 3.0, 4.5, 1000
_COMBS = 16


class Expected(NamedTuple):
    """What is known before a span.

    Attributes:
        lead: How long before the first block the ``phase`` holds.
        slope_variance: About a slope of zero.
        no_offset: The slope that means no carrier offset at all, which is favoured.
    """

    lead: float
    phase: float
    phase_variance: float
    slope_variance: float
    no_offset: float


class Line(NamedTuple):
    """Attributes:
    phase: At the first block.
    likelihood: The sum of the blocks' logarithms along it.
    curvature: Of a block's log-likelihood across it, on average.
    scatter: The variance of that log-likelihood's gradient. It equals the curvature if the noise is as assumed.
    """

    phase: float
    slope: float
    likelihood: float
    curvature: float
    scatter: float


@routine
@borrowing
def _along(likelihoods: Single2, phase: float, slope: float) -> Line:
    blocks, summed, curvature, scatter, last = len(likelihoods), 0.0, 0.0, 0.0, 0.0
    for block in range(blocks):
        at = ((int(math.floor(phase + slope * block + 0.5)) - 1) & (PHASES - 1)) + 1
        before, here, after = likelihoods[block, at - 1], likelihoods[block, at], likelihoods[block, at + 1]
        summed, curvature = summed + here, curvature + 2 * here - before - after
        scatter, last = scatter + ((after - before) / 2 - last) ** 2, (after - before) / 2
    return Line(phase, slope, summed, curvature / blocks, scatter / (2 * blocks))


@routine
def best_line(likelihoods: Single2, expected: Expected) -> Line:
    """The likeliest line through `block_likelihoods`."""
    blocks, sums = len(likelihoods), np.empty(PHASES, np.float32)
    pace = _PARTING / max(blocks, 4)
    # A steeper line than half the ring in a block meets the same cells as a flatter one.
    count = min(int(min(_DEVIATIONS * expected.slope_variance**0.5, PHASES / 2) / pace), _MOST_TRIALS)
    variance = expected.phase_variance + 1 + (pace * expected.lead) ** 2 / 4  # with the coarseness of the search
    best, best_phase, best_slope = -np.inf, expected.phase, 0.0
    # Blocks are summed a comb at a time, and a slope is given up once the best of the combs to come could not save it.
    to_come = reals(_COMBS + 1, 0.0)
    for comb in range(_COMBS - 1, -1, -1):
        to_come[comb] = to_come[comb + 1]
        for at in range(2 * PHASES * comb, likelihoods.size, 2 * PHASES * _COMBS):
            to_come[comb] += largest(maximum(load(likelihoods, at), load(likelihoods, at + 16)))
    for trial in range(2 * count + 2):
        slope = (trial >> 1) * (pace if trial & 1 else -pace) if trial else expected.no_offset
        bonus = (0.0 if trial else OCCAM) - 0.5 * slope * slope / expected.slope_variance
        fixed_point, low, high = int(slope * 65536), splat(0), splat(0)
        for comb in range(_COMBS):
            for block in range(comb, blocks, _COMBS):
                at = 2 * PHASES * block + (((block * fixed_point + (1 << 15)) >> 16) & (PHASES - 1))
                low, high = low + load(likelihoods, at), high + load(likelihoods, at + 16)
            if comb & 1 and largest(maximum(low, high)) + to_come[comb + 1] + bonus <= best:
                break
        else:
            store(sums, 0, low)
            store(sums, 16, high)
            centre = expected.phase + slope * expected.lead
            for cell in range(int(math.floor(centre)) - PHASES // 2 + 1, int(math.floor(centre)) + PHASES // 2 + 1):
                score = sums[cell & (PHASES - 1)] + bonus - 0.5 * (cell - centre) ** 2 / variance
                if score > best:
                    best, best_phase, best_slope = score, float(cell), slope
    return _along(likelihoods, best_phase, best_slope)
