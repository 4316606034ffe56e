"""From equalised symbols to soft ones, through a loop that follows each burst's carrier and gain.

The loop is a Kalman filter that runs on the soft symbols. It follows the gain too, because a coarse ADC turns every
user down when another one starts.
"""

import math
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Bytes2, Complex1, Complex2, Real1, Real2, Single2, Whole1
from qmimo.dsp.jit import borrowing, helper, pure, routine

# The places in a loop's state. Phases are in radians, and frequencies in radians per symbol.
PHASE, FREQUENCY, GAIN, PHASE_VARIANCE, COVARIANCE, FREQUENCY_VARIANCE, GAIN_VARIANCE = range(7)
# Variances of the random steps for each symbol: the phase noise and drift of a cheap crystal, and the relative gain.
PHASE_STEP, FREQUENCY_STEP, GAIN_STEP = 1e-5, 1e-11, 3e-5
# The variance that stands for a symbol of which nothing was seen.
UNSEEN = 1e9
# Points that are less likely than the nearest by this many nepers are left out.
_NEGLIGIBLE = 12.0
_LEAST_GAIN, _MOST_GAIN = 0.05, 20.0
# The pilots on which a new loop is aimed, and the variance of its gain before that and after.
_AIMED, _AIM_VARIANCE, _FIRST_GAIN_VARIANCE = 16, 0.03, 1e-3


class Script(NamedTuple):
    """What is known of the bursts' symbols in a stretch of rows.

    Attributes:
        known, unknown: (time, bursts), as in `Track`.
        starts: (bursts,): where each burst starts, or 0 if it started before.
    """

    known: Complex2
    unknown: Bytes2
    starts: Whole1


class Soft(NamedTuple):
    """All but ``loops`` are (time, bursts).

    Attributes:
        means, variances: Of the symbols as the channel gets them, so with the carrier and the gain.
        aligned, noise: The equalised symbols without carrier and gain, and the variance of their error.
        gains: The loop's gain at each symbol.
        loops: (bursts, 7): the loops' states at the row that was asked for.
    """

    means: Complex2
    variances: Single2
    aligned: Complex2
    noise: Single2
    gains: Single2
    loops: Real2


def new_loop(frequency: float, variance: float, middle: float) -> Array:
    """A loop at the start of a burst whose phase is zero ``middle`` symbols on. ``variance`` is its frequency's."""
    errors = variance * middle**2, -variance * middle, variance, _FIRST_GAIN_VARIANCE
    return np.array([-frequency * middle, frequency, 1, *errors])


@routine
def aim(loop: Real1, script: Script, burst: int, seen: Complex2, noise: Single2) -> None:
    """Put a new loop on its first pilots. It looks only forward, and would leak them while it pulls in."""
    start = min(script.starts[burst], len(seen) - 1)
    weight = noise[start, burst] / _AIM_VARIANCE
    match = weight * loop[GAIN] * complex(math.cos(loop[PHASE]), math.sin(loop[PHASE]))
    for row in range(start, min(start + _AIMED, len(seen))):
        angle = loop[FREQUENCY] * (row - start)
        expected = script.known[row, burst] * complex(math.cos(angle), math.sin(angle))
        match, weight = match + expected.conjugate() * seen[row, burst], weight + abs(expected) ** 2
    loop[PHASE], loop[GAIN] = math.atan2(match.imag, match.real), min(max(abs(match) / weight, _LEAST_GAIN), _MOST_GAIN)


@helper
@borrowing
def _moments(points: Array, seen: complex, noise: float) -> tuple[complex, float]:
    """The mean and the mean power of a symbol, given that it was ``seen`` in this noise."""
    nearest = math.inf
    for point in points:
        nearest = min(nearest, (seen.real - point.real) ** 2 + (seen.imag - point.imag) ** 2)
    mean, power, total = 0j, 0.0, 0.0
    for point in points:
        excess = ((seen.real - point.real) ** 2 + (seen.imag - point.imag) ** 2 - nearest) / noise
        if excess < _NEGLIGIBLE:
            weight = math.exp(-excess) if excess > 0 else 1.0
            mean += weight * point
            power += weight * (point.real**2 + point.imag**2)
            total += weight
    return mean * (1 / total), power / total


@helper
@borrowing
def _advance(loop: Array, match: complex, power: float, noise: float) -> None:
    """Take in one symbol, whose ``match`` is what was seen times the conjugate of its mean, and go on to the next."""
    information = 2 * power / noise
    share = 1 / (1 + loop[PHASE_VARIANCE] * information)
    phase_error = 2 * match.imag / noise * share
    loop[FREQUENCY] += loop[COVARIANCE] * phase_error
    loop[PHASE] += loop[PHASE_VARIANCE] * phase_error + loop[FREQUENCY]
    loop[FREQUENCY_VARIANCE] -= loop[COVARIANCE] ** 2 * information * share
    loop[PHASE_VARIANCE] = (loop[PHASE_VARIANCE] + 2 * loop[COVARIANCE]) * share + loop[FREQUENCY_VARIANCE] + PHASE_STEP
    loop[COVARIANCE] = loop[COVARIANCE] * share + loop[FREQUENCY_VARIANCE]
    loop[FREQUENCY_VARIANCE] += FREQUENCY_STEP
    loop[GAIN_VARIANCE] /= 1 + loop[GAIN_VARIANCE] * information
    gain = loop[GAIN] * (1 + loop[GAIN_VARIANCE] * 2 * (match.real - power) / noise)
    loop[GAIN] = min(max(gain, _LEAST_GAIN), _MOST_GAIN)
    loop[GAIN_VARIANCE] += GAIN_STEP


@pure
def soft_symbols(points: Complex1, script: Script, seen: Complex2, noise: Single2, loops: Real2, keep: int) -> Soft:
    """Run the ``loops`` over equalised symbols, ``seen`` in this ``noise``, and keep their states at row ``keep``."""
    time, bursts = shape = seen.shape
    if script.known.shape != shape or script.unknown.shape != shape or noise.shape != shape:
        raise ValueError("the symbols do not fit the script")
    if len(script.starts) != bursts or loops.shape != (bursts, GAIN_VARIANCE + 1):
        raise ValueError("the loops do not fit the script")
    means, variances = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
    spreads, gains = np.ones(shape, np.float32), np.ones(shape, np.float32)
    soft = Soft(means, variances, np.zeros(shape, np.complex64), spreads, gains, loops.copy())
    for burst in range(bursts):
        loop = soft.loops[burst]
        for row in range(max(script.starts[burst], 0), time):
            if row >= keep and (row == keep or row == script.starts[burst]):
                loop = loop.copy()
            mean, gains[row, burst] = complex(script.known[row, burst]), loop[GAIN]
            if mean == 0 and (noise[row, burst] >= UNSEEN or not script.unknown[row, burst]):
                variances[row, burst] = script.unknown[row, burst] * loop[GAIN] ** 2
                _advance(loop, 0j, 0.0, 1.0)
                continue
            gain, carrier = loop[GAIN], complex(math.cos(loop[PHASE]), math.sin(loop[PHASE]))
            aligned, spread = seen[row, burst] * carrier.conjugate() * (1 / gain), noise[row, burst] / gain**2
            power = mean.real**2 + mean.imag**2
            if script.unknown[row, burst]:
                mean, power = _moments(points, aligned, spread)
            _advance(loop, aligned * mean.conjugate(), power, spread)
            means[row, burst] = mean * carrier * gain
            variances[row, burst] = max(power - mean.real**2 - mean.imag**2, 0.0) * gain**2
            soft.aligned[row, burst], soft.noise[row, burst] = aligned, spread
    return soft
