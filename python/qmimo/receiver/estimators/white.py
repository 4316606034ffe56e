"""The white-noise LMMSE estimator, which also learns the noise power and the prior that it needs.

With thermal noise and quantization distortion taken together as white noise of power σ², and the Bussgang gain taken
into the taps, the paper's estimator is (X^H·X + σ²/prior)^-1 X^H·r for each antenna.
"""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import TWIDDLES, scratch
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import load, load_some, splat, squared_magnitude, store, total
from qmimo.dsp.toeplitz import solve_taps
from qmimo.receiver.pilots import Training

# Of an antenna's power. Below it, float32 cannot tell the residual from rounding.
NOISE_FLOOR = 3e-6


class Fit(NamedTuple):
    """An estimate from samples that were scaled to unit power. The arrays from ``noise`` on are (antennas,).

    Attributes:
        taps: (taps, users, antennas).
        evidence: (taps, users): Σ weight·(|unbiased tap|²/its noise − 1) over the antennas.
        noise: The noise power that the residual shows.
        freedom: Degrees of freedom that the taps took from the samples.
        error: The variance of the taps' errors, summed.
        snr: The signal power over the noise that a tap sees, which includes the other taps' errors.
        weight: The antenna's part in ``evidence``.
    """

    taps: Array
    evidence: Array
    noise: Array
    freedom: Array
    error: Array
    snr: Array
    weight: Array


def fit_taps(
    training: Training, correlation: Array, prior: Array, signal: Array, noise: Array, taps: Array | None = None
) -> Fit:
    """The LMMSE taps, if tap (l, k, m) has variance prior[l, k]·signal[m]. A guess in ``taps`` is overwritten."""
    taps = np.zeros_like(correlation) if taps is None else taps
    ridge = noise / signal
    # Stop when what is left to gain is a small part of the error that the noise causes anyway.
    tolerance = noise * (2e-3 * min(prior.size, training.rows))
    explained = solve_taps(
        training.symbols, training.rows, training.gram, correlation, prior, ridge, tolerance, taps, TWIDDLES
    )
    evidence, statistics = _statistics(taps, prior, training.energy, training.rows, signal, ridge, explained)
    return Fit(taps, evidence, *statistics)


@kernel
def _statistics(
    taps: Array, prior: Array, energy: Array, rows: int, signal: Array, ridge: Array, explained: Array
) -> tuple[Array, Array]:
    """The rest of `Fit`.

    The exact error needs the inverse of X^H·X. For pilots that look random, each tap behaves as if it were alone in
    noise raised by the other taps' errors; that fixed point is within a few percent, at no cost.
    """
    length, users, antennas = taps.shape
    evidence, result, lanes = np.empty((length, users)), np.empty((5, antennas)), scratch(40)
    typical = 0.0
    for tap in range(length):
        for user in range(users):
            evidence[tap, user] = 0
            typical += prior[tap, user] * energy[user] / prior.size
    for first in range(0, antennas, 8):
        width = min(8, antennas - first)
        for lane in range(8):
            lanes[lane] = (1 + 1j) * ridge[first + min(lane, width - 1)]
        assumed = raised = load(lanes, 0)
        freedom = error = splat(0)
        for _ in range(4 if 4 * prior.size < rows else 16):
            freedom = error = splat(0)
            for tap in range(length):
                for user in range(users):
                    share = prior[tap, user] * energy[user] / (raised + prior[tap, user] * energy[user])
                    freedom, error = freedom + share, error + (1 - share) * prior[tap, user]
            raised = assumed + raised * freedom / rows
        store(lanes, 0, freedom)
        store(lanes, 8, error)
        for lane in range(8):
            antenna = first + min(lane, width - 1)
            left = max(rows - lanes[lane].real, 0.02 * rows)
            noise = max((rows - explained[antenna]) / left, NOISE_FLOOR)
            snr = signal[antenna] * left / (rows * noise)
            weight = snr / (1 + snr * typical)
            error_now = lanes[8 + lane].real * signal[antenna] * min(1.0, noise / (ridge[antenna] * signal[antenna]))
            for at, number in enumerate((noise, rows - left, error_now, snr, weight)):
                result[at, antenna] = number
            lanes[16 + lane], lanes[24 + lane] = (
                (1 + 1j) * left / (rows * noise),
                (0.5 + 0.5j) * weight * (lane < width),
            )
        for tap in range(length):
            for user in range(users):
                value = load_some(taps, (tap * users + user) * antennas + first, width)
                value *= 1 + raised / (prior[tap, user] * energy[user])
                excess = squared_magnitude(value) * load(lanes, 16) * energy[user] - 1
                evidence[tap, user] += total(excess * load(lanes, 24))
    return evidence, result


def first_noise(training: Training, correlation: Array) -> Array:
    """A rough noise power, (antennas,), from the energy of the correlation: a place to start."""
    parts = correlation.view(np.float32)
    energy = np.einsum("lkm,lkm,k->m", parts, parts, (1 / training.energy).astype(np.float32))
    signal = (energy[::2] + energy[1::2] - training.taps * len(training.energy)) / training.rows
    return np.minimum(np.maximum(1.0 - signal.astype(float), 0.05), 0.98)


def signal_power(training: Training, prior: Array, noise: Array) -> Array:
    """The power that unit-energy symbols would arrive with, if all that is not noise is the pilots."""
    return np.maximum(1 - noise, 1e-4) * (training.rows / (prior.sum(0) @ training.energy))
