"""The payload's symbols, by expectation propagation between an LMMSE equaliser and the constellation."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.link.link import Link
from qmimo.receiver.detectors.joint.channel import Channel
from qmimo.receiver.detectors.joint.converters import Converters
from qmimo.receiver.detectors.joint.denoiser import denoise
from qmimo.receiver.detectors.joint.equaliser import Equaliser

_ROUNDS = 2
_DAMPING = 0.7
_VARIANCE_DAMPING = 0.7
# The equaliser never trusts the symbols more than this, relative to its own noise. A few confident errors would
# otherwise turn it into a bare canceller, which keeps them.
_LEAST_SHARE = 0.2


class Symbols:
    """What is believed of the payload. Arrays are (payload_symbols, users).

    Attributes:
        equalised: Each symbol plus an error, from the samples and the other symbols.
        precision: One over that error's variance.
        posterior: Given those.
        sent: The best linear estimate of the symbols on their carriers.
        sent_variance: (users,): the variance of its error.
        variance: The posterior's, smoothed over the iterations.
        leverage: How much of the samples' noise ``sent`` has absorbed, summed over antennas.
    """

    def __init__(self, link: Link, equalised: Array, variance: Array, prior: Array | None, rotation: Array) -> None:
        self._link = link
        self.equalised, self.precision = equalised, np.broadcast_to(1 / variance, equalised.shape).astype(np.float32)
        self.posterior = denoise(link.constellation, equalised, self.precision, prior)
        self.sent, self.variance = self.posterior.mean * rotation, self.posterior.variance
        self.sent_variance, self.leverage = self.variance.mean(axis=0), 0.0
        self._belief, self._belief_variance = self._extrinsic(equalised * rotation, 1 / variance, rotation)
        self._local = np.ones(equalised.shape, np.float32)
        self._local_pull = np.zeros_like(self.sent)

    def update(
        self, channel: Channel, converters: Converters, pilots: Array, rotation: Array, prior: Array | None
    ) -> None:
        """Equalise the stand-in with the latest channel. ``pilots`` are on their carriers."""
        link, reach = self._link, self._link.taps - 1
        weight = converters.weight[1].astype(np.float32)
        matched_filter = np.ascontiguousarray((channel.taps[::-1].conj() * weight).transpose(0, 2, 1))
        matched = convolve(converters.linear[link.payload_start :], matched_filter)
        if link.guard < reach:
            matched[: 2 * reach] -= convolve(convolve(pilots, channel.taps, link.payload_start, reach), matched_filter)
        rows = slice(reach, reach + link.payload_symbols)
        # The channel was fitted to these very symbols, and so agrees with them more than the true one would.
        matched[rows] -= self.sent * (channel.error @ weight).astype(np.float32)
        gram = _gram(channel.taps, matched_filter)
        equaliser = Equaliser(gram.transpose(0, 2, 1), len(matched))
        coverage = self._weigh_samples(channel, converters)

        for _ in range(_ROUNDS):
            belief, variance = self._belief, self._belief_variance
            solved, gain = equaliser.solve(matched - convolve(belief, gram), variance)
            gain = np.clip(gain, 1e-6 / variance, (1 - 1e-6) / variance)
            precision = (1 / (1 / gain - variance)).astype(np.float32)
            step = solved[rows] * (1 / gain).astype(np.float32)
            linear = belief + step
            self.sent = belief + solved[rows] * variance.astype(np.float32)
            self.sent_variance, self.leverage = variance * (1 - variance * gain), float(variance @ gain)
            self.equalised = (linear + self._local_pull) * (1 / self._local) * rotation.conj()
            self._denoise(precision * self._local * coverage, prior)

            new, new_variance = self._extrinsic(linear, precision, rotation)
            # A step larger than the variances allow shows errors that the posterior does not admit to.
            new_variance += np.maximum(_power(step).mean(axis=0) - 1 / gain, 0)
            self._belief = belief + np.float32(_DAMPING) * (new - belief)
            self._belief_variance = variance + _DAMPING * (new_variance - variance)
        self.variance = self.variance + np.float32(_VARIANCE_DAMPING) * (self.posterior.variance - self.variance)

    def _weigh_samples(self, channel: Channel, converters: Converters) -> Array | np.float32:
        """Find how much each symbol's own samples tell, against the mean that the equaliser assumes.

        Returns a further factor on its precision, which erases it where those samples were lost.
        """
        link, power = self._link, channel.power()[::-1].transpose(0, 2, 1)
        start, reach, count = link.payload_start, link.taps - 1, link.payload_symbols
        if converters.curvature is not None:
            local = np.maximum(convolve(converters.curvature[start:], power, reach, count).real, 0) + np.float32(1e-20)
            # The channel has absorbed part of every sample, and so has left that much less to the symbols.
            left = np.mean(1 / (1 + channel.doubt[1] * converters.weight[1]))
            local = np.maximum(local / local.mean(axis=0), np.float32(0.05)) * np.float32(left)
            self._local += np.float32(converters.damping) * (local - self._local)
            self._local_pull += np.float32(converters.damping) * ((local - 1) * self.sent - self._local_pull)
        if converters.seen[start:].min() == 1:
            return np.float32(1)
        profile = power.sum(axis=1, keepdims=True)
        seen = convolve(converters.seen[start:, None], profile / profile.sum(axis=0), reach, count).real
        return np.maximum(seen**2, np.float32(1e-8))

    def _denoise(self, precision: Array, prior: Array | None) -> None:
        """The posterior, softened wherever a run of symbols lies further from the points than ``precision`` allows."""
        points, window = self._link.constellation, self._link.taps | 1
        self.posterior = denoise(points, self.equalised, precision, prior)
        surprise = uniform_filter1d((self.squared_error() * precision).mean(axis=1), window)
        self.precision = (
            precision / np.maximum(surprise - np.float32((window * precision.shape[1]) ** -0.5), 1)[:, None]
        )
        self.posterior = denoise(points, self.equalised, self.precision, prior)

    def squared_error(self) -> Array:
        """Of ``equalised``, as the posterior expects it."""
        return _power(self.equalised - self.posterior.mean) + self.posterior.variance

    def _extrinsic(self, linear: Array, precision: Array, rotation: Array) -> tuple[Array, Array]:
        """What the posterior adds to ``linear``, as a Gaussian with one variance for each user."""
        share = np.clip(self.posterior.variance.mean(axis=0, dtype=float) * precision, _LEAST_SHARE, 0.95)
        mean = (self.posterior.mean * rotation - share.astype(np.float32) * linear) / (1 - share).astype(np.float32)
        return mean, share / (1 - share) / precision


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _gram(taps: Array, matched_filter: Array) -> Array:
    """The channel followed by its matched filter: (2·taps − 1, users in, users out)."""
    length, users, antennas = taps.shape
    line = np.zeros((users, 2 * length - 1, antennas), np.complex64)
    line[:, :length] = taps.transpose(1, 0, 2)
    product = convolve(line.reshape(-1, antennas), matched_filter, 0, users * (2 * length - 1))
    return np.ascontiguousarray(product.reshape(users, -1, users).transpose(1, 0, 2))
