"""The channel, learnt from the pilots and the soft symbols together."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.filters import convolve, correlate
from qmimo.receiver.detectors.joint.converters import Converters

_STEPS = 1
# A frame that is short for its taps must not claim that each sample sets its own prediction.
_MOST_LEVERAGE = 0.8


class Channel:
    """The taps, each with a Gaussian prior whose power is learnt too, so that a wrong profile costs nothing.

    Attributes:
        taps: (taps, users, antennas), complex64.
        error: (users, antennas): the variance of their error, summed over taps.
        doubt: (2, antennas): the variance that it leaves in a sample's prediction, before the payload and in it.
    """

    def __init__(self, taps: Array, payload_start: int) -> None:
        self.taps = np.ascontiguousarray(taps, np.complex64)
        self.error, self.doubt = np.zeros(taps.shape[1:]), np.zeros((2, taps.shape[2]))
        self._start = payload_start

    def power(self) -> Array:
        """Of each tap: (taps, users, antennas)."""
        return self.taps.real**2 + self.taps.imag**2

    def update(self, sent: Array, unknown: Array, converters: Converters) -> None:
        """Move to the LMMSE estimate.

        ``sent``, (time, users), is what the residual's prediction was made from, and ``unknown``, (users,), is the
        energy of its error.
        """
        length, start = len(self.taps), self._start
        weight = converters.weight[1].astype(np.float32)
        pilot_weight = np.exp(np.mean(np.log(converters.weight[0] / weight)))
        weighted = np.concatenate([sent[:start] * np.float32(pilot_weight**0.5), sent[start:]])
        gram = correlate(weighted, weighted, length)
        gram = np.concatenate([gram[:0:-1].conj().transpose(0, 2, 1), gram])
        energy = np.maximum(gram[length - 1].diagonal().real, 1e-6)
        known = energy[:, None] * weight
        uncertain = unknown[:, None].astype(np.float32) * weight
        gradient = correlate(sent, converters.residual, length) - uncertain * self.taps

        prior = 1 / self._prior_power(self.taps + gradient / (known + uncertain), 1 / known)
        gradient -= prior * self.taps
        self.taps += _conjugate_gradients(gram, weight, prior + uncertain, prior + uncertain + known, gradient)

        self.error = np.sum(1 / (prior + known), axis=0)
        pilot_power = np.sum(np.abs(sent[:start]) ** 2, axis=0) / start
        doubt = np.stack([pilot_power @ self.error, self.error.sum(axis=0)])
        leverage = np.minimum(doubt * converters.weight, _MOST_LEVERAGE)
        self.doubt = leverage / (1 - leverage) / converters.weight

    def _prior_power(self, measured: Array, variance: Array) -> Array:
        """A profile for each user times a gain for each antenna, from taps ``measured`` with this error variance."""
        gain = self.power().sum(axis=(0, 1)) + variance.sum(axis=0)
        noise = variance / gain
        trust = 1 / (noise + np.median(noise, axis=1, keepdims=True)) ** 2
        trust /= trust.sum(axis=1, keepdims=True)
        profile = np.sum(((measured.real**2 + measured.imag**2) / gain - noise) * trust, axis=2)
        spread = np.sqrt(np.sum((trust * noise) ** 2, axis=1))
        return (np.maximum(profile, 0.5 * spread)[..., None] * gain).astype(np.float32)


def _conjugate_gradients(gram: Array, weight: Array, extra: Array, diagonal: Array, gradient: Array) -> Array:
    """A few steps towards (weight·X^H·X + extra)⁻¹ · gradient, for each antenna, with X^H·X given by its lags."""
    length, users, antennas = gradient.shape
    filters = np.ascontiguousarray(gram.transpose(0, 2, 1))
    # One convolution serves all antennas, laid end to end with zeros between.
    line = np.zeros((antennas, 2 * length - 1, users), np.complex64)
    inverse = 1 / diagonal
    change, direction, before = np.zeros_like(gradient), np.zeros_like(gradient), np.ones(antennas, np.float32)
    for _ in range(_STEPS):
        scaled = gradient * inverse
        size = _inner(gradient, scaled)
        direction = scaled + size / before * direction
        line[:, :length] = direction.transpose(2, 0, 1)
        product = convolve(line.reshape(-1, users), filters, length - 1, line.size // users).reshape(line.shape)
        product = product[:, :length].transpose(1, 2, 0) * weight + extra * direction
        step = size / _inner(direction, product)
        change += step * direction
        gradient, before = gradient - step * product, size
    return change


def _inner(left: Array, right: Array) -> Array:
    """For each antenna. Never zero, so that an exact solution takes a step of nothing."""
    return (left.conj() * right).real.sum(axis=(0, 1)) + np.float32(1e-20)
