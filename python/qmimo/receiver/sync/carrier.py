"""Each user's carrier offset, from the pilots."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import copy_finite, normalise
from qmimo.dsp.filters import convolve, correlate
from qmimo.receiver.estimators.white import Fit, first_noise, fit_taps, signal_power
from qmimo.receiver.pilots import Pilots, Training

_MOST_STEPS = 8


class Lock(NamedTuple):
    """Pilots fitted with their offsets. ``carrier`` is as in `Burst`; ``residual`` is what the fit leaves."""

    carrier: Array
    training: Training
    fit: Fit
    residual: Array


def significant(carrier: Array) -> Array:
    """The offsets that are clearly not zero, and zero for the others."""
    return carrier[0] * (carrier[0] ** 2 > 9 * carrier[1])


def measure_carrier(pilots: Pilots, frame: Array) -> Array:
    """`Burst.carrier` for a frame that came without it. A few antennas are enough."""
    some = np.ascontiguousarray(frame[: pilots.rows, :: -(-frame.shape[1] // 16)])
    rows = np.empty_like(some)
    copy_finite(some, rows)
    normalise(rows, True)
    return lock_on(pilots, rows, np.zeros(pilots.link.users)).carrier


def lock_on(pilots: Pilots, rows: Array, offsets: Array) -> Lock:
    """Fit channel and offsets in turn, by Gauss-Newton from ``offsets``, to unit-power ``rows``.

    The offsets of all users are found together, so a strong user's pilots do not pull a weak one's estimate.
    """
    link = pilots.link
    prior, fit = pilots.cautious_profile / link.users, None
    limit = 1.5 * np.pi / link.pilot_length
    for _ in range(_MOST_STEPS):
        training = pilots.rotated(offsets)
        correlation = correlate(training.symbols, rows, link.taps)
        noise = first_noise(training, correlation) if fit is None else np.minimum(fit.noise, 0.98)
        fit = fit_taps(training, correlation, prior, signal_power(training, prior, noise), noise, fit and fit.taps)
        residual = rows - convolve(training.symbols, fit.taps, 0, len(rows))

        # A coarse ADC can hide a slow rotation, so an antenna that fits exactly must not outvote the rest.
        weighted = fit.taps.conj() * (
            2 / np.maximum(fit.noise, 0.7 * sorted(fit.noise)[3 * len(fit.noise) // 4])
        ).astype(np.float32)
        slope = (weighted * correlate(training.symbols * pilots.ramp, residual, link.taps)).imag.sum((0, 2))
        curvature = (weighted * fit.taps).real.sum((0, 2)) * pilots.spread * (1 - fit.freedom.max() / len(rows))
        variance = 1 / (curvature + pilots.offset_range**-2)
        found = np.minimum(np.maximum((curvature * offsets + slope) * variance, -limit), limit)
        carrier = np.array([found, variance])
        if ((significant(carrier) - offsets) ** 2 < 4 * variance).all():
            break
        offsets = significant(carrier)
    return Lock(carrier, training, fit, residual)
