"""Placing the link's taps over the channel's response.

A *window* holds the pilots' rows with `margin` more on both sides, centred and scaled to unit power.
"""

import numpy as np

from qmimo.arrays import Complex2, Real1, Real2
from qmimo.dsp.columns import copy_finite, normalise
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.space import reals, reals2, scratch2
from qmimo.reception.pilots import Pilots, Training
from qmimo.reception.search.carrier import Lock, lock_on, significant
from qmimo.reception.search.signature import SHORT

# A fit that leaves up to this many times as much as another is as good, but for chance.
_AS_GOOD = 1.5


@routine
@brief
def margin(taps: int) -> int:
    """How far, in symbols, `align` looks on either side."""
    return taps + 1


@routine
def delay_energies(training: Training, rows: Complex2, first: int, weights: Real1) -> Real2:
    """The energy of each user's correlation over its pilots', summed over antennas by ``weights``.

    It is (delays, users), for the link's taps and a margin on both sides, from the row ``first``.
    """
    parts = correlate(training.symbols, rows, training.taps + 2 * margin(training.taps), first)
    lags, users, antennas = parts.shape
    result = reals2(lags, users)
    for lag in range(lags):
        for user in range(users):
            summed = 0.0
            for antenna in range(antennas):
                summed += weights[antenna] * (parts[lag, user, antenna].real ** 2 + parts[lag, user, antenna].imag ** 2)
            result[lag, user] = summed / training.energy[user]
    return result


@routine
def _by_correlation(prior: Real2, energies: Real2) -> int:
    """The likeliest start under the link's profile, with the pilots' side lobes taken as noise."""
    (taps, users), excess, best, start = prior.shape, 0.0, -1.0, 0
    for lag in range(len(energies)):
        for user in range(users):
            excess += energies[lag, user] - 1
    weights = reals2(taps, users)
    for tap in range(taps):
        for user in range(users):
            weights[tap, user] = 1 - 1 / (1 + prior[tap, user] * max(excess, 0.1 * users))
    for lag in range(len(energies) - taps + 1):
        score = 0.0
        for tap in range(taps):
            for user in range(users):
                score += weights[tap, user] * energies[lag + tap, user]
        if score > best:
            best, start = score, lag
    return start


@routine
def _by_residual(profile: Real2, lock: Lock) -> int:
    """How far to move, judging by the fit, which is free of side lobes and so sees much weaker taps.

    The profile may be wrong, so a move is made wherever it gains more than it loses. Failing that, the first tap is
    moved up to where the response begins.
    """
    (taps, users, antennas), fit, rows = lock.fit.taps.shape, lock.fit, len(lock.residual)
    reach, looks, free, votes, weights = margin(taps), users * antennas, 1.0, 1e-30, reals(antennas, 0.0)
    for antenna in range(antennas):
        free, votes = min(free, 1 - fit.freedom[antenna] / rows), votes + fit.weight[antenna]
        weights[antenna] = 1 / fit.noise[antenna]
    # Each delay's energy over the noise's, less 1: inside the taps from the fit, and outside from its residual.
    outside, power = delay_energies(lock.training, lock.residual, -reach, weights), reals(taps + 2 * reach, 0.0)
    whole = leading = 0.0
    for user in range(users):
        leading += profile[0, user] / users
        for lag in range(len(power)):
            if reach <= lag < reach + taps:
                power[lag] += fit.evidence[lag - reach, user] / (users * votes)
                whole += fit.evidence[lag - reach, user] / (users * votes)
            else:
                power[lag] += (outside[lag, user] / (free * antennas) - 1) / users

    chance, harmless = 4.5 / looks**0.5 + 6 / looks, min(0.01 * whole, 0.05 * rows / users)
    captured, most, slack = reals(2 * reach + 1, 0.0), 0.0, max(chance, harmless)
    for start in range(len(captured)):
        for lag in range(start, start + taps):
            captured[start] += power[lag] * (power[lag] > 0.6 * chance)
        most = max(most, captured[start])
    if captured[reach] < most - slack:
        for turn in range(2 * reach + 1):
            move = -(turn + 1) // 2 if turn & 1 else turn // 2
            if captured[reach + move] >= most - 0.5 * slack:
                return move
    for tap in range(taps if whole * leading >= 3 * chance else 0):
        if power[reach + tap] > max(chance, 0.2 * harmless):
            return tap
    return 0


@routine
def _lock_at(pilots: Pilots, rows: Complex2, offsets: Real1) -> Lock:
    scaled = scratch2(len(rows), rows.shape[1])
    copy_finite(rows, scaled)
    normalise(scaled, False)
    return lock_on(pilots, scaled, offsets)


@routine
def _unexplained(lock: Lock) -> float:
    summed = 0.0
    for noise in lock.fit.noise:
        summed += noise
    return summed


@routine
def _strongest(energies: Real2, starts: int) -> int:
    """The delay, among the first ``starts``, at which the users together are strongest."""
    best, most = 0, -1.0
    for delay in range(starts):
        energy = 0.0
        for user in range(energies.shape[1]):
            energy += energies[delay, user]
        if energy > most:
            best, most = delay, energy
    return best


@routine
def align(pilots: Pilots, window: Complex2, energies: Real2) -> tuple[int, Lock]:
    """Where the frame starts, counted from the end of the margin, and the fit there. See `delay_energies`."""
    count, reach = pilots.still.rows, margin(pilots.still.taps)
    start, tried, tries = _by_correlation(pilots.cautious_prior, energies), reals(2 * reach + 1, 0.0), 1
    none = reals(len(pilots.centre), 0.0)
    lock, strongest = _lock_at(pilots, window[start : start + count], none), _strongest(energies, len(tried))
    # A start that is early puts the last frame's payload among the rows. Few pilots cannot bear that.
    if start < strongest and len(pilots.still.symbols) < SHORT:
        later = _lock_at(pilots, window[strongest : strongest + count], none)
        if _unexplained(later) < _AS_GOOD * _unexplained(lock):
            start, lock = strongest, later
    best_start, best, least = start, lock, np.inf
    while True:
        tried[start] = 1
        better = min(max(start + _by_residual(pilots.profile, lock), 0), 2 * reach)
        if _unexplained(lock) < least * (_AS_GOOD if better == start else 1.0):
            best_start, best, least = start, lock, _unexplained(lock)
        if tried[better] or tries > 3:  # settled, or going round in a circle
            return best_start - reach, best
        start, tries = better, tries + 1
        lock = _lock_at(pilots, window[start : start + count], significant(lock.carrier))
