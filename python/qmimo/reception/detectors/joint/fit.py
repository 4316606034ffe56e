"""Channel, symbols, carriers, clocks, interference and ADCs, fitted to one frame in turn."""

import math

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.reception.detectors.joint.carriers import Carriers
from qmimo.reception.detectors.joint.channel import Channel
from qmimo.reception.detectors.joint.converters import Converters, Doubt
from qmimo.reception.detectors.joint.interference import Interference, count_interferers
from qmimo.reception.detectors.joint.matched import MatchedFilter, coverage, local_precision, time_mean
from qmimo.reception.detectors.joint.samples import Samples
from qmimo.reception.detectors.joint.symbols import Evidence, Symbols
from qmimo.reception.detectors.result import Detection
from qmimo.reception.observation import Observation

_FIRST_FITS = 3  # steps in which a channel that starts from nothing reaches the least-squares one
_TRACK_EVERY = 3  # iterations, while carriers and clocks are still
_LEAST_VARIANCE = 1e-6  # of the first symbols: what float32 can follow
_MOST_LEVERAGE = 0.99
# Interference that began after the pilots is looked for if every so many rows leave this many times too much.
_GLANCE, _RAISED = 7, 1.25
_NEWTON_STEPS, _NEWTON_TOLERANCE = 8, 1e-3
# A sample sways its own prediction by this factor more than on an endless array, for which the equaliser's leverage
# holds. Without it a long iteration comes to believe its own errors.
_SELF_INFLUENCE = 1.15


class Fit:
    """The model of ``samples``, from another detector's ``start``, which had this ``prior``.

    Attributes:
        steps: Iterations so far.
        interference: The interferers that it has found.
    """

    def __init__(self, observation: Observation, samples: Samples, start: Detection, prior: Array | None) -> None:
        self._link, link, users = observation.link, observation.link, samples.users
        self._waveform, self._pilots, self.steps = samples.waveform, link.pilots[:, users], 0
        self._payload = slice(link.payload_start, link.payload_start + link.payload_symbols)
        self.converters = Converters(observation, samples)
        self.carriers = Carriers(observation, users, samples.shift)
        equalised, variance = np.take(start.symbols, users, axis=1), np.maximum(start.variance[users], _LEAST_VARIANCE)
        self.symbols = Symbols(link, equalised, variance, prior, self.carriers.rotation[self._payload])
        self._clocks_moving = self._unscored = False
        self._send()
        self._start_channel(samples)
        array = observation.estimate.array
        tones = len(array.tones) if array.tones is not None and samples.background is None else 0
        self._start_noise(samples, tones + (0 if array.interference is None else array.interference.shape[1]))

    def _start_channel(self, samples: Samples) -> None:
        converters, waveform = self.converters, self._waveform
        if samples.channel is not None:
            self.channel = Channel(samples.channel / converters.gain, waveform)
            return
        self.channel = Channel(np.zeros((waveform.coefficients, self._wave.shape[1], len(converters.gain))), waveform)
        for _ in range(_FIRST_FITS):
            converters.compare(self._users_signal())
            self.channel.update(self._wave, None, converters)

    def _start_noise(self, samples: Samples, interferers: int) -> None:
        """Find the ``interferers`` that the pilots heard, any that began later, and the noise beside them."""
        converters, predicted = self.converters, self._users_signal()
        converters.compare(predicted)
        self.interference, start = Interference.none(predicted.shape[1]), converters.payload_start
        raised = self._noise_is_raised(samples.noise_power is not None)
        if interferers or raised or samples.noise_power is None:
            residual = (converters.without_background() - predicted)[start:]
            if raised:
                interferers = max(interferers, count_interferers(residual[:: math.ceil(self._waveform.period)]))
            self.interference, noise = Interference.within(residual, interferers)
            converters.assume_noise(noise)
            converters.compare(self._with_interference(predicted))

    def _noise_is_raised(self, known: bool) -> bool:
        """Whether the payload leaves more than its doubt and the pilots' noise, which may be ``known``, explain."""
        residual, start, weight = self.converters.residual, self.converters.payload_start, self.converters.weight[1]
        pilots, payload = (np.mean(np.abs(part[::_GLANCE]) ** 2 / weight) for part in np.split(residual, [start]))
        doubt = np.mean(self.symbols.sent_variance @ self.channel.power.sum(axis=0) * weight) / self._waveform.period
        return bool(_RAISED * ((1 if known else pilots) + doubt) < payload < np.inf)

    @property
    def load(self) -> float:
        """The share of the antennas' dimensions that doubtful symbols take up. Near 1, they fit anything."""
        return self.symbols.leverage / len(self.converters.gain) / min(self._waveform.period, 1 + self._link.rolloff)

    def step(self) -> None:
        """The first half of an iteration: fit channel, symbols, clocks and carriers to the stand-in."""
        if self._unscored:
            self.score()
        symbols = self.symbols
        track = self._waveform.period > 1 and (self._clocks_moving or self.steps % _TRACK_EVERY == 0)
        unknown = None if symbols.covariance is None else self._link.payload_symbols * symbols.covariance
        self.channel.update(self._wave, unknown, self.converters)
        self.steps, self._unscored = self.steps + 1, True
        self._update_symbols(track)
        # Not in the first iterations, whose symbols still look cleaner than they are.
        if self.carriers.moving or self.steps % _TRACK_EVERY == 0:
            self.carriers.follow(symbols.equalised, time_mean(symbols.posterior.squared_error))

    def score(self) -> float:
        """The second half: predict the samples, and draw the stand-in anew.

        Gives their log-likelihood, each predicted from the others, per payload symbol.
        """
        converters, self._unscored = self.converters, False
        self._send()
        doubt = self._doubt()
        log_likelihood = converters.refit(self._with_interference(self._users_signal()), doubt)
        shares = (doubt.symbols + self.channel.doubt[1]) * converters.weight[1]
        leverage = float(np.mean(shares / (1 + shares)))
        converters.colour = self._waveform.colour(converters.residual[converters.payload_start :], leverage)
        return log_likelihood / self.symbols.sent.size

    def _update_symbols(self, track: bool) -> None:
        """Equalise the stand-in with the latest channel. If ``track``, correct the clocks too."""
        channel, converters, symbols, waveform = self.channel, self.converters, self.symbols, self._waveform
        payload, reach, peaks = self._payload, waveform.reach, waveform.peaks[self._payload]
        matched = MatchedFilter(channel, self.interference, converters)
        along_wave = matched.gradient(
            self._wave, 0 if track else int(waveform.peaks[max(payload.start - 2 * reach, 0)])
        )
        along_symbols, gram = waveform.receive(along_wave), waveform.symbol_gram(matched.gram)
        gradient = np.pad(along_symbols, ((reach, reach), (0, 0)))[payload.start : payload.stop + 2 * reach]
        # The channel was fitted to these very symbols, and so agrees with them more than the true one would.
        gradient[reach : reach + len(peaks)] -= symbols.sent * (channel.error @ converters.band_weight).astype("f4")

        if converters.curvature is not None:
            local = local_precision(channel, converters.curvature, peaks)
            # A symbol's own samples set its precision after a matched filter, and less as there is more to null.
            local = 1 + (local - 1) * symbols.efficiency
            # The channel has absorbed part of every sample, and so has left that much less to the symbols.
            left = float(np.mean(1 / (1 + channel.doubt[1] * converters.weight[1])))
            symbols.weigh(local * left, converters.damping)
        seen = coverage(channel, converters.seen, peaks)
        symbols.update(Evidence(gradient, gram, seen, self.carriers.rotation[payload]))
        if track:
            gain = gram[reach].diagonal().real
            self._clocks_moving = waveform.follow_clocks(self._sent, along_wave, gain)

    def _doubt(self) -> Doubt:
        converters, symbols, waveform, power = self.converters, self.symbols, self._waveform, self.channel.power
        # The equaliser's leverage, shared among the antennas, gives the mean variance of a sample's prediction.
        weight, heard = converters.weight[1], symbols.sent_variance @ power.sum(axis=0)
        mean = _odds(heard * weight, symbols.leverage * converters.colour / waveform.period) / weight
        # The symbols' own variances spread that over time.
        variance = np.zeros(self._sent.shape, np.complex64)
        variance[self._payload] = symbols.variance
        local = convolve(np.take(variance, waveform.nearest, axis=0), power.sum(axis=2)[..., None], 0, len(self._wave))
        steady = self.channel.doubt + (self.interference.doubt(weight) if self.interference else 0)
        return Doubt(steady, _SELF_INFLUENCE * mean, np.maximum(local[:, 0].real, 0) / np.float32(heard.sum()))

    def _send(self) -> None:
        """Put the pilots and the soft symbols on the air."""
        self._sent = np.zeros(self.carriers.rotation.shape, np.complex64)
        self._sent[: len(self._pilots)] = self._pilots * self.carriers.rotation[: len(self._pilots)]
        self._sent[self._payload] = self.symbols.sent
        self._wave = self._waveform.send(self._sent)

    def _users_signal(self) -> Array:
        return convolve(self._wave, self.channel.taps, 0, len(self._wave))

    def _with_interference(self, predicted: Array) -> Array:
        if not self.interference:
            return predicted
        residual = self.converters.without_background() - predicted
        return predicted + self.interference.predict(residual, self.converters.weight[1])

    def channel_in_samples(self) -> Array:
        """The taps, (taps, antennas, users), in the units of the samples and with the phase of the pilots' middle."""
        power = self.channel.power.sum(axis=(0, 1)) + np.sum(np.abs(self.interference.signatures) ** 2, axis=0)
        taps = self.channel.taps * self.converters.output_gain(power).astype(np.float32)
        return taps.transpose(0, 2, 1)


def _odds(shares: Array, total: float) -> Array:
    """``shares``, scaled so that as odds their probabilities sum to ``total``. Newton's method, from below."""
    total = min(total, _MOST_LEVERAGE * len(shares))
    odds = shares * (total / shares.sum())
    for _ in range(_NEWTON_STEPS):
        probabilities = odds / (1 + odds)
        if (missing := total - probabilities.sum()) < _NEWTON_TOLERANCE * total:
            break
        odds *= 1 + missing / (probabilities @ (1 - probabilities))
    return odds
