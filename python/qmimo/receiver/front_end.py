"""Each antenna's DC offset and IQ imbalance, and what its ADC does to a change of level."""

import numpy as np

from qmimo.adc.quantizer import bussgang
from qmimo.adc.survey import Survey
from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.receiver.estimators.white import Fit
from qmimo.receiver.pilots import Training


def first_dc(seen: Survey, rows: Array, time: int) -> tuple[Array, bool]:
    """A DC offset to start from, and whether the frame hints at more for `refine` to find.

    The frame's own mean is only a hint, since an unscrambled payload need not average to zero.
    """
    dc = np.zeros(len(seen.mean), np.complex64)
    if 1 <= seen.bits <= 8:  # codes such as −2..1 are centred on the middle of their range
        full = np.abs(seen.high - seen.low - (2**seen.bits - 1) * seen.step) < 0.5 * seen.step
        dc += np.where(full, (0.5 + 0.5j) * (seen.high + seen.low), 0)
    offset = np.abs(seen.mean - dc) ** 2 / np.maximum(seen.power, 1e-36) * (seen.power > 0)
    hints = np.maximum(offset, seen.improper**2 / 2) * time
    if hints.max() < 16 and hints.sum() < 2.5 * len(hints) + 8:
        return dc, False
    mean = rows.mean(0)
    large = np.abs(mean - dc) ** 2 * len(rows) > 9 * rows.var(0)
    return np.where(large, mean, dc), True


def refine(training: Training, rows: Array, fit: Fit) -> tuple[Array, Array]:
    """The DC offset and the image left in unit-power ``rows``, as far as the fit's residual shows them to be real."""
    predicted = convolve(training.symbols, fit.taps, 0, len(rows))
    residual, free = rows - predicted, len(rows) - fit.freedom
    dc = _shrunk(residual.sum(0) / free, fit.noise / free)
    # Only the part of the image that is unlike the signal itself can be told from the channel.
    power = np.maximum((np.abs(predicted) ** 2).mean(0), 1e-9)
    unlike = np.maximum(power - np.abs((predicted**2).mean(0)) ** 2 / power, 0.2 * power) * free
    return dc, _shrunk((residual * predicted).sum(0) / unlike, fit.noise / unlike)


def _shrunk(values: Array, variance: Array) -> Array:
    """Noisy ``values``, kept where they stand out alone or the array as a whole has such faults, and zero elsewhere."""
    score = np.abs(values) ** 2 / variance
    typical = np.minimum(score, 12).mean()
    keep = 1 - 1 / typical if typical > 1 + 3.5 / len(score) ** 0.5 else 0.0
    return values * np.where(score > 12, 1, keep)


def at_payload_level(seen: Survey, bits: int, power: Array, noise: Array, ratio: float) -> tuple[Array, Array]:
    """The change in Bussgang gain, and the noise power, when the payload has ``ratio`` times the pilots' power.

    That is so when users take turns to send pilots, or boost them. ``power`` and ``noise`` are those over the pilots.
    """
    inputs = np.logspace(-1, 2 * np.log10(2**bits) + 2, 256)
    gain, distortion = bussgang(bits, 1.0, inputs)
    unit = np.maximum(seen.step, 1e-18) ** 2
    before = np.ones_like(power) if bits == 1 else np.interp(power / unit, gain**2 * inputs + distortion, inputs)
    gain_before, distortion_before = bussgang(bits, 1.0, before)
    thermal = np.clip((noise / unit - distortion_before) / gain_before**2, 0, before)
    gain_after, distortion_after = bussgang(bits, 1.0, (before - thermal) * ratio + thermal)
    return gain_after / gain_before, (gain_after**2 * thermal + distortion_after) * unit
