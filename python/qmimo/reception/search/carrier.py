"""Each user's carrier offset, from the pilots."""

import math
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Real1, Real2
from qmimo.dsp.columns import copy_finite, normalise, quantile
from qmimo.dsp.filters import correlate, less_convolved
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.space import reals, reals2, scratch2
from qmimo.reception.estimation.white import Fit, first_fit, refit
from qmimo.reception.front_end.tuning import CARRIER_RANGE
from qmimo.reception.pilots import Pilots, Training, rotated
from qmimo.reception.search.offsets import OffsetFinder

_MOST_STEPS = 8
# An offset is not zero if its square is over so many times its variance.
SIGNIFICANT = 9.0


class Lock(NamedTuple):
    """Pilots fitted with their offsets. ``carrier`` is as in `Burst`; ``residual`` is what the fit leaves."""

    carrier: Real2
    training: Training
    fit: Fit
    residual: Complex2


@routine
@brief
def significant(carrier: Real2) -> Real1:
    """The offsets that are clearly not zero, and zero for the others."""
    offsets = reals(carrier.shape[1], 0.0)
    for user in range(len(offsets)):
        offsets[user] = carrier[0, user] * (carrier[0, user] ** 2 > SIGNIFICANT * carrier[1, user])
    return offsets


def measure_carrier(pilots: Pilots, frame: Array) -> Array:
    """(2, users): the offsets of a frame whose start is known, and their variances. A few antennas are enough."""
    rows = frame[: pilots.still.rows, :: -(-frame.shape[1] // 16)].copy()
    copy_finite(rows, rows)
    normalise(rows, True)
    still, guess = pilots.still, np.zeros(len(pilots.centre))
    finder = OffsetFinder(still.symbols, pilots.cautious_prior.sum(1), CARRIER_RANGE)
    lock = lock_on(pilots, rows, guess)
    for _ in guess:
        moved = finder.moved(lock.residual, guess, range(len(guess)))
        if moved is None:
            break
        rival = lock_on(pilots._replace(still=rotated(still, moved)), rows, np.zeros_like(guess))
        if len(still.symbols) * np.sum(np.log(lock.fit.noise / rival.fit.noise)) < finder.cost:
            break
        guess, lock = moved, rival
    return np.array([guess + lock.carrier[0], lock.carrier[1]])


@routine
def _step(pilots: Pilots, training: Training, rows: Complex2, fit: Fit, offsets: Real1) -> Lock:
    """One step of Gauss-Newton from the ``offsets`` with which ``fit`` was made."""
    (taps, users, antennas), time = fit.taps.shape, len(training.symbols)
    residual, ramped = less_convolved(rows, training.symbols, fit.taps, 0), scratch2(time, users)
    for row in range(time):
        for user in range(users):
            ramped[row, user] = training.symbols[row, user] * (row - pilots.centre[user])
    moment, carrier = correlate(ramped, residual, taps, 0), reals2(2, users)

    # A coarse ADC can hide a slow rotation, so an antenna that fits exactly must not outvote the rest.
    none, free = np.empty(antennas, np.bool_), 1.0
    for antenna in range(antennas):
        none[antenna], free = False, min(free, 1 - fit.freedom[antenna] / len(rows))
    least, limit = 0.7 * quantile(fit.noise, none, 0.75), 1.5 * math.pi / time
    for user in range(users):
        slope = curvature = 0.0
        for antenna in range(antennas):
            weight = 2 / max(fit.noise[antenna], least)
            for tap in range(taps):
                value = fit.taps[tap, user, antenna]
                slope += weight * (value.conjugate() * moment[tap, user, antenna]).imag
                curvature += weight * (value.real**2 + value.imag**2) * pilots.spread[user] * free
        carrier[1, user] = 1 / (curvature + 1 / pilots.offset_range**2)
        carrier[0, user] = min(max((curvature * offsets[user] + slope) * carrier[1, user], -limit), limit)
    return Lock(carrier, training, fit, residual)


@routine
def lock_on(pilots: Pilots, rows: Complex2, offsets: Real1) -> Lock:
    """Fit channel and offsets in turn, starting from ``offsets``, to unit-power ``rows``.

    The offsets of all users are found together, so a strong user's pilots do not pull a weak one's estimate.
    """
    training, prior = rotated(pilots.still, offsets), pilots.cautious_prior
    fit = first_fit(training, correlate(training.symbols, rows, training.taps, 0), prior)
    lock = _step(pilots, training, rows, fit, offsets)
    for _ in range(_MOST_STEPS - 1):
        found, settled = significant(lock.carrier), True
        for user in range(len(found)):
            settled &= (found[user] - offsets[user]) ** 2 < 4 * lock.carrier[1, user]
        if settled:
            break
        offsets, training = found, rotated(pilots.still, found)
        fit = refit(training, correlate(training.symbols, rows, training.taps, 0), prior, fit.noise, fit.taps)
        lock = _step(pilots, training, rows, fit, offsets)
    return lock
