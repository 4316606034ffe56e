"""Each user's carrier phase through the payload.

A search over every offset that the pilots allow finds the best straight line, so there is no loop to pull in or to
slip. Kalman filters that let the phase wander then compete with that line, and win only if the samples demand it.
Inside the kernels, phase is in steps of the likelihood's grid and time is in blocks.
"""

import math

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import helper, kernel
from qmimo.dsp.lanes import largest, load, maximum, splat, store
from qmimo.receiver.alphabet import Alphabet
from qmimo.receiver.pilots import Pilots
from qmimo.receiver.stages import Estimate
from qmimo.receiver.tracking.likelihood import BLOCK, PHASES, block_likelihoods, phase_table

# Evidence, in nats, that a richer model must show: an offset over none, and phase noise over a straight line.
_OCCAM = 4.0
# The most phase noise followed, in radians² a symbol.
_MOST_WANDER = 2e-3


class PhaseTracker:
    """Tracks the spans of one frame, in order."""

    def __init__(self, pilots: Pilots, alphabet: Alphabet, estimate: Estimate) -> None:
        self._alphabet, self._present = alphabet, estimate.present.tolist()
        self._pilots, self._step = pilots, 2 * math.pi / (PHASES * alphabet.symmetry)
        # For each user: a time (from the payload's start), the phase then and its variance, the offset and its
        # variance, and how long the phase was averaged over. Distortion that antennas share widens the pilots' error.
        self._states = np.empty((len(self._present), 6))
        self._states[:, 0] = pilots.centre - pilots.link.payload_start
        self._states[:, 1] = estimate.pilot_offsets * (pilots.centre - pilots.middle)
        self._states[:, 2] = 0
        self._states[:, 3] = estimate.carrier[0]
        self._states[:, 4] = 2 * estimate.carrier[1]
        if estimate.adc_bits in (1, 2) and (estimate.tap_powers**2).sum() > 1 / 4:
            # With so few paths, a coarse ADC can hide a rotation from the pilots altogether.
            self._states[:, 4] += (pilots.offset_range / 3) ** 2
        self._states[:, 5] = pilots.link.pilot_length

    @property
    def offsets(self) -> Array:
        """(users,), in radians a symbol."""
        return self._states[:, 3].copy()

    def follow(self, symbols: Array, variance: Array, start: int, keep: slice) -> Array:
        """The rotation of (time, users) ``symbols`` that begin at payload symbol ``start``, judged on rows ``keep``."""
        rotation = np.empty_like(symbols)
        for user, noise in enumerate(variance.tolist()):
            if not self._present[user]:
                rotation[:, user] = 1
                continue
            state, table = self._states[user], phase_table(self._alphabet, noise)
            likelihoods = block_likelihoods(symbols, user, keep.start, keep.stop, state[3], table.values, table.reach)
            floor, time = noise / self._pilots.still.energy[user], start + keep.start
            widest = self._pilots.offset_range
            _track(likelihoods, table.information, self._step, floor, widest, state, time, keep.start, rotation, user)
        return rotation


@helper
def _best_line(
    likelihoods: Array, lead: float, phase: float, doubt: float, spread: float, still: float
) -> tuple[float, float]:
    """The likeliest phase at the first block, and slope. The prior on the phase is for ``lead`` blocks before.

    ``still`` is the slope that means no offset at all, which is favoured.
    """
    blocks, sums = len(likelihoods), np.empty(PHASES, np.float32)
    pace = 3.0 / max(blocks, 4)
    count = min(int(4.5 * spread**0.5 / pace), 1000)
    best, best_phase, best_slope = -np.inf, phase, 0.0
    for trial in range(-count, count + 2):
        slope = still if trial > count else trial * pace
        low = high = splat(0)
        shift, fine = np.int64(1 << 15), np.int64(slope * 65536)
        for block in range(blocks):
            at = 2 * PHASES * block + ((shift >> 16) & (PHASES - 1))
            low, high, shift = low + load(likelihoods, at), high + load(likelihoods, at + 16), shift + fine
        bonus = (_OCCAM if trial > count else 0.0) - 0.5 * slope * slope / spread
        if largest(maximum(low, high)) + bonus > best:
            store(sums, 0, low)
            store(sums, 16, high)
            expected = phase + slope * lead
            for cell in range(int(math.floor(expected)) - PHASES // 2 + 1, int(math.floor(expected)) + PHASES // 2 + 1):
                score = (
                    sums[cell & (PHASES - 1)]
                    + bonus
                    - 0.5 * (cell - expected) ** 2 / (doubt + 1 + (pace * lead) ** 2 / 4)
                )
                if score > best:
                    best, best_phase, best_slope = score, float(cell), slope
    return best_phase, best_slope


@helper
def _along(likelihoods: Array, origin: float, slope: float) -> tuple[float, float]:
    """The mean curvature of the likelihood along a line, and the variance of its gradient from block to block."""
    blocks, curvature, scatter, last = len(likelihoods), 0.0, 0.0, 0.0
    for block in range(blocks):
        at = ((int(math.floor(origin + slope * block + 0.5)) - 1) & (PHASES - 1)) + 1
        before, here, after = likelihoods[block, at - 1], likelihoods[block, at], likelihoods[block, at + 1]
        curvature += 2 * here - before - after
        scatter, last = scatter + ((after - before) / 2 - last) ** 2, (after - before) / 2
    return curvature / blocks, scatter / (2 * blocks)


@helper
def _filter(
    likelihoods: Array, curvature: float, temper: float, wander: float, start: Array, line: Array, steps: Array
) -> float:
    """Run a Kalman filter on (phase, slope) from ``start``, keep its ``steps``, and give the log evidence.

    Each block's likelihood is taken as a parabola: about ``line`` if there is no wander, else about its nearest peak.
    """
    phase, slope, pp, ps, ss = start[0], start[1], start[2], start[3], start[4]
    evidence, volume, weight = 0.0, 1.0, temper * curvature
    for block in range(len(likelihoods)):
        cell = int(math.floor((phase if wander else line[0] + line[1] * block) + 0.5))
        if wander and pp > 0.1:
            best, nearest = -np.inf, cell
            for trial in range(nearest - min(int(3 * pp**0.5), 15), nearest + min(int(3 * pp**0.5), 15) + 1):
                score = temper * likelihoods[block, trial & (PHASES - 1)] - 0.5 * (trial - phase) ** 2 / pp
                if score > best:
                    best, cell = score, trial
        at = ((cell - 1) & (PHASES - 1)) + 1
        gradient, gap = temper * (likelihoods[block, at + 1] - likelihoods[block, at - 1]) / 2, phase - cell
        pull, shrink = gradient - weight * gap, 1 / (1 + weight * pp)
        evidence += temper * likelihoods[block, at] + gap * (gradient + pull) / 2 + pull * pull * pp * shrink / 2
        volume *= shrink
        if volume < 1e-200:
            evidence, volume = evidence + math.log(volume) / 2, 1.0
        for column, value in enumerate((phase, pp, ps, pull * shrink, shrink)):
            steps[block, column] = value
        phase, slope = phase + pp * pull * shrink, slope + ps * pull * shrink
        pp, ps, ss = pp * shrink, ps * shrink, ss - ps * ps * weight * shrink
        phase, pp, ps = phase + slope, pp + 2 * ps + ss + wander, ps + ss
    for column, value in enumerate((phase, slope, pp, ps, ss)):
        steps[len(likelihoods), column] = value
    return evidence + math.log(volume) / 2


@kernel
def _track(
    likelihoods: Array, information: float, step: float, floor: float, widest: float, state: Array, time: int,
    first: int, rotation: Array, user: int,
) -> None:  # fmt: skip
    """Write one user's ``rotation``, whose row ``first`` is payload symbol ``time``, and move ``state`` on."""
    blocks, offset, unit = len(likelihoods), state[3], BLOCK / step
    lead = (time + (BLOCK - 1) / 2 - state[0]) / BLOCK
    phase, doubt = (state[1] + offset * (time - state[0])) / step, (state[2] + floor) / step**2
    spread, still = state[4] * unit**2 + 1e-12, -offset * unit
    line, start, steps = np.empty(2), np.empty(5), np.empty((blocks + 1, 5))
    line[0], line[1] = _best_line(likelihoods, lead, phase, doubt, spread, still)
    curvature, scatter = _along(likelihoods, line[0], line[1])
    if curvature < 0.6 * information and information * blocks > 4:
        # The line is off the likelihood's ridge. Distortion can make the pilots sure of a wrong offset.
        wide = max(25 * spread, (widest * unit / 3) ** 2)
        origin, slope = _best_line(likelihoods, lead, phase, doubt, wide, still)
        other = _along(likelihoods, origin, slope)
        if other[0] > max(0.4 * information, 1.5 * curvature):
            line[0], line[1], spread, (curvature, scatter) = origin, slope, wide, other
    # Where the noise is not what the table assumed, the slopes scatter more than the curvature says they should.
    curvature = max(curvature, 0.5 * information, 1e-6)
    temper = min(1.0, max(0.2, curvature / max(scatter, 1e-9)))

    # Try no wander, then two probes, and only if one of those wins the whole ladder. The last run repeats the winner.
    best, chosen, most = -np.inf, 0.0, _MOST_WANDER * BLOCK / step**2
    for rung in range(11):
        if 3 <= rung < 10 and chosen == 0:
            continue
        wander = chosen if rung == 10 else 0.0
        if 0 < rung < 10:
            wander = min(most, (3e-3 * 60 ** (rung - 1) if rung < 3 else 1e-3 * 4.0 ** (rung - 3)) / curvature)
        slope, width = 0.0, spread + 1.2 * wander * BLOCK / state[5]
        if wander == 0 and line[1] == still:
            slope, width = still, 1e-12
        pp = doubt + width * lead * lead + wander * max(lead - state[5] / (6 * BLOCK), 0.0)
        for column, value in enumerate((phase + slope * lead, slope, pp, width * lead, width)):
            start[column] = value
        evidence = _filter(likelihoods, curvature, temper, wander, start, line, steps) + (0 if wander else _OCCAM)
        if evidence > best:
            best, chosen = evidence, wander

    # Smooth backwards (Bryson and Frazier), leaving each block's phase in the first column.
    on_phase = on_slope = 0.0
    for block in range(blocks - 1, -1, -1):
        pp, ps, shrink = steps[block, 1], steps[block, 2], steps[block, 4]
        on_slope += on_phase
        on_phase = steps[block, 3] + shrink * (on_phase - temper * curvature * ps * on_slope)
        steps[block, 0] += pp * on_phase + ps * on_slope

    final = steps[blocks]
    for block in range(-1, blocks):
        low = max(0, first + block * BLOCK + BLOCK // 2) if block >= 0 else 0
        high = min(len(rotation), first + (block + 1) * BLOCK + BLOCK // 2) if block < blocks - 1 else len(rotation)
        rate = (steps[block + 1, 0] - steps[block, 0] if 0 <= block < blocks - 1 else final[1]) / unit
        since = low - first - max(block, 0) * BLOCK - (BLOCK - 1) / 2
        angle = steps[max(block, 0), 0] * step + rate * since + offset * (low - first)
        phasor = complex(math.cos(angle), math.sin(angle))
        turn = complex(math.cos(rate + offset), math.sin(rate + offset))
        for row in range(low, high):
            rotation[row, user] = phasor
            phasor *= turn

    elapsed = blocks * BLOCK + (BLOCK - 1) / 2
    state[0], state[1], state[2] = time + elapsed, final[0] * step + offset * elapsed, final[2] * step**2
    state[3], state[4] = offset + final[1] / unit, (final[4] + (1 / max(blocks, 4)) ** 2) / unit**2
    state[5] = max(state[5], blocks * BLOCK) if chosen == 0 else BLOCK * blocks * 1.0
