"""The loop over channel, symbols, carriers and ADCs, and when it stops."""

from dataclasses import dataclass

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.receiver.detectors.joint.channel import Channel
from qmimo.receiver.detectors.joint.converters import Converters
from qmimo.receiver.detectors.joint.phase import Carriers
from qmimo.receiver.detectors.joint.symbols import Symbols
from qmimo.receiver.stages import Detection, Observation

_MOST_ITERATIONS = 30
# The loop ends after so many iterations in a row that each gain less than so many nats a symbol.
_PATIENCE, _LEAST_GAIN = 3, 0.03
# The weight of the earlier iterations in the posterior. It keeps the doubt of a symbol that they disputed.
_MEMORY = 0.5
_FIRST_DAMPING, _LEAST_DAMPING = 0.9, 0.3


@dataclass(frozen=True)
class Outcome:
    """One iteration's result, for the users and antennas in use.

    Attributes:
        log_likelihood: Of the samples, each predicted from the others, in nats a payload symbol.
        log_posterior, symbols, variance, channel: As in `Detection`.
    """

    log_likelihood: float
    log_posterior: Array
    symbols: Array
    variance: Array
    channel: Array


class Iteration:
    """Joint estimation and detection of these ``users`` on these ``antennas``, from another detector's ``start``."""

    def __init__(
        self, observation: Observation, start: Detection, prior: Array | None, users: Array, antennas: Array
    ) -> None:
        self._link = link = observation.link
        self._payload = slice(link.payload_start, link.payload_start + link.payload_symbols)
        self._pilots = link.pilots[:, users]
        self._converters = converters = Converters(observation, antennas)
        taps = observation.estimate.channel[:, antennas][:, :, users].transpose(0, 2, 1)
        self._channel = Channel(taps / converters.gain, link.payload_start)
        self._carriers = Carriers(observation, users)
        self.prior = None if prior is None else np.take(prior, users, axis=2)
        self._symbols = Symbols(
            link,
            np.take(start.symbols, users, axis=1),
            np.maximum(start.variance[users], 1e-6),
            self.prior,
            self._carriers.rotation[self._payload],
        )
        self._sent = np.zeros((link.frame_symbols, len(users)), np.complex64)
        converters.damping = _FIRST_DAMPING
        converters.start(self._predict())

    def converge(self) -> Outcome | None:
        """Iterate until nothing more is gained. Gives the likeliest outcome, or None if none was finite."""
        best, probability, idle = None, None, 0
        for turn in range(_MOST_ITERATIONS):
            log_likelihood = self._step(track=self._carriers.moving or turn % 3 == 0)
            if not np.isfinite(log_likelihood):
                break
            latest = self._symbols.posterior.probability
            if probability is not None:
                latest += np.float32(_MEMORY) * (probability - latest)
            probability = latest
            gain = log_likelihood - best.log_likelihood if best else np.inf
            if gain > 0:
                best = self._outcome(log_likelihood, probability)
            else:
                self._converters.damping = max(0.6 * self._converters.damping, _LEAST_DAMPING)
            # A small gain is convergence. A loss may be an overshoot, which more damping gets a few turns to mend.
            idle = 0 if gain > _LEAST_GAIN else idle + (2 if gain > 0 else 1)
            if idle >= _PATIENCE:
                break
        return best

    def _step(self, track: bool) -> float:
        link, channel, converters, symbols = self._link, self._channel, self._converters, self._symbols
        pilot_taps = channel.taps[::-1].conj().transpose(0, 2, 1)
        channel.update(self._sent, link.payload_symbols * symbols.covariance, converters)
        pilots, rotation = self._sent[: link.pilot_length], self._carriers.rotation[self._payload]
        symbols.update(channel, converters, pilots, rotation, self.prior)
        power = channel.power
        if track:
            gradient = convolve(converters.residual, pilot_taps, link.taps - 1, link.pilot_length)
            self._track_carriers(gradient, power.sum(axis=0) @ converters.weight[0])

        # The equaliser's leverage, shared among the antennas, gives the mean variance of a sample's prediction.
        weight, links = converters.weight[1], power.sum(axis=0)
        share = symbols.sent_variance @ links * weight
        leverage = np.minimum(symbols.leverage * share / share.sum(), 0.99)
        mean_doubt = leverage / (1 - leverage) / weight
        # The symbols' own variances spread that over time.
        local = np.zeros(link.frame_symbols, np.float32)
        local[link.payload_start :] = np.maximum(convolve(symbols.variance, power.sum(axis=2)[..., None])[:, 0].real, 0)
        symbol_doubt = mean_doubt / (symbols.sent_variance @ links.sum(axis=1))
        log_likelihood = converters.refit(self._predict(), channel.doubt, symbol_doubt, mean_doubt, local)
        return log_likelihood / symbols.sent.size

    def _track_carriers(self, pilot_gradient: Array, pilot_precision: Array) -> None:
        symbols, rows = self._symbols, slice(0, self._link.pilot_length)
        slope, information = np.zeros((2, *self._sent.shape), np.float32)
        slope[rows] = 2 * (self._sent[rows].conj() * pilot_gradient).imag
        information[rows] = 2 * np.abs(self._pilots) ** 2 * pilot_precision
        mean = symbols.posterior.mean
        slope[self._payload] = turn = 2 * symbols.precision * (mean.conj() * symbols.equalised).imag
        certain = 2 * symbols.precision * np.abs(mean) ** 2
        # Doubtful symbols tell less than known ones would; the slope's own spread says how much.
        information[self._payload] = certain * np.clip(np.sum(turn**2, axis=0) / (certain.sum(axis=0) + 1e-9), 0.2, 1)
        self._carriers.update(slope, information)

    def _predict(self) -> Array:
        self._sent[: len(self._pilots)] = self._pilots * self._carriers.rotation[: len(self._pilots)]
        self._sent[self._payload] = self._symbols.sent
        return convolve(self._sent, self._channel.taps, 0, len(self._sent))

    def _outcome(self, log_likelihood: float, probability: Array) -> Outcome:
        symbols, channel = self._symbols, self._channel
        gain = self._converters.output_gain(channel.power.sum(axis=(0, 1)))
        taps = (channel.taps * gain.astype(np.float32)).transpose(0, 2, 1) * self._carriers.at_pilots()
        return Outcome(
            log_likelihood, np.log(probability), symbols.equalised, symbols.squared_error().mean(axis=0), taps
        )
