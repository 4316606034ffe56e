"""From the iteration's outcome to a `Detection` that is no worse than the one from which it started."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qmimo.arrays import Array
from qmimo.reception.detectors import error_runs
from qmimo.reception.detectors.joint.denoiser import normalised
from qmimo.reception.detectors.joint.fit import Fit
from qmimo.reception.detectors.joint.iteration import Outcome, converge, mixed
from qmimo.reception.detectors.joint.matched import time_mean
from qmimo.reception.detectors.joint.samples import Samples, is_coarse, is_overlapped
from qmimo.reception.detectors.posterior import bit_llrs
from qmimo.reception.detectors.result import Detection
from qmimo.reception.observation import Observation

_MOST_ITERATIONS = 30
_ROUND_ITERATIONS = 2  # for each new prior from the decoder
_RARE = 0.03  # a symbol error rate
_DIVERGED, _MISFIT = "the iteration diverged", "the samples do not fit the model"
# Past this load, the signs of fewer paths than this repeat so few patterns that either detector may win.
_SMALL_ARRAY, _FEW_PATHS = 0.1, 2.2
# Past this `Fit.load` the symbols fit anything, and must expect at most this share of the start's errors.
_OVERLOAD, _FEWER_ERRORS = 0.8, 0.8
# By how many nats the symbols' error may exceed the start's. That flatters itself behind a coarse ADC, so there is more
# leeway where both have the same model: the rows, with no interferer, tone or other burst in them.
_MOST_LOSS, _MOST_LOSS_IN_ONE_MODEL = 0.1, 1.0
# Past this mean variance of the symbols, that leeway is only so many nats.
_GREAT_DOUBT, _MOST_LOSS_IN_DOUBT = 0.08, 0.3
# Where the start had other samples or more taps, a user keeps its result unless the error falls by so many nats.
_LEAST_GAIN = 0.04
# Symbols whose error is so many nats under the start's are of another class than those.
_GREAT_GAIN = 1.0
# A channel fitted to doubtful symbols agrees with them whether they are right or not. So past this mean variance of
# the symbols the start keeps a share of the posterior, up to this much; the more, the noisier its own symbols were.
_SAFE_DOUBT, _MOST_CAUTION = 0.03, 0.75
# Under this mean variance of the symbols, a model that is to be doubted errs less and less, unless it is blind to that.
_SLIGHT_DOUBT = 0.01
# The start keeps a share past this load too, with this slope. There the iteration gains next to nothing over it.
_SAFE_LOAD, _LOAD_SLOPE = 0.3, 12.0


class Attempt:
    """The joint detector on these ``samples``, from another detector's ``start``, which had this ``prior``."""

    _outcome: Outcome

    def __init__(self, observation: Observation, samples: Samples, start: Detection, prior: Array | None) -> None:
        self._observation, self._samples, self._start = observation, samples, start
        self._users = users = samples.users
        # A start that was fitted to its decisions has spare taps, which may hold a path that the link's do not.
        self._spare_taps = len(observation.spans[0].gram) > 2 * observation.link.taps
        self._overlapped = is_overlapped(observation)
        self._first_prior = 0 if prior is None else prior
        # A model that does not fit may overflow. That ends in a likelihood that is not finite, and so in the fallback.
        with np.errstate(all="ignore"):
            self._fit = Fit(observation, samples, start, None if prior is None else np.take(prior, users, axis=2))

    def converge(self) -> str | None:
        """Iterate. Gives the reason, if the result is of no use."""
        observation = self._observation
        with np.errstate(all="ignore"):
            outcome = converge(self._fit, _MOST_ITERATIONS)
        if outcome is None:
            return _DIVERGED
        self._outcome = outcome
        loss = self._loss()
        # Where the start followed a change that no interferer explains, doubtful symbols bend to hide it.
        hidden = outcome.doubt > _SLIGHT_DOUBT and not self._fit.interference
        if observation.drifting and (hidden or loss.max() > _MOST_LOSS):
            return "the channel changes within the frame"
        return None if self._is_tolerable(loss) else _MISFIT

    def _loss(self) -> Array:
        """By how many nats each user's symbols are noisier than the start's."""
        return np.log(self._outcome.variance / self._start.variance[self._users])

    def _is_tolerable(self, loss: Array) -> bool:
        """Whether the users' symbols may be noisier than the start's by these nats, and still be the better."""
        observation = self._observation
        clean, doubtful = observation.estimate.array.interference is None, self._outcome.doubt > _GREAT_DOUBT
        if doubtful and not clean and loss.mean() < -_GREAT_GAIN:  # such symbols and an interferer's fit anything
            return False
        one_model = self._samples.channel is not None and clean and observation.burst.background is None
        if self._spare_taps and loss.max() > (_MOST_LOSS_IN_ONE_MODEL if is_coarse(observation) else _MOST_LOSS):
            return False
        leeway = _MOST_LOSS_IN_DOUBT if doubtful else _MOST_LOSS_IN_ONE_MODEL
        return bool(loss.mean() <= (leeway if one_model else _MOST_LOSS))

    def resume(self, prior: Array) -> Detection:
        """Iterate a little more, under a new ``prior``."""
        self._fit.symbols.prior = np.take(prior, self._users, axis=2)
        # A CRC alone has nothing new to say after a few iterations, so there is no use in stopping to ask.
        most = _ROUND_ITERATIONS if self._observation.link.coding == "ldpc" else _MOST_ITERATIONS
        with np.errstate(all="ignore"):
            outcome = converge(self._fit, most)
        start = replace(self._start, log_posterior=self._start.log_posterior + (prior - self._first_prior))
        if outcome is None:
            return replace(start, fallback=_DIVERGED)
        self._outcome = outcome
        return self._merged(start)

    def detection(self) -> Detection:
        """The result of `converge`."""
        observation, start, detection = self._observation, self._start, self._merged(self._start)
        bits = observation.estimate.array.adc_bits
        # The loop can slide back into a run of errors. The start's metric can tell, unless the ADC is too coarse,
        # the start's own model is far worse, or errors are so common that runs of them are chance.
        fine = bits not in (1, 2) and self._loss().mean() > -_GREAT_GAIN
        if fine and time_mean(self._outcome.probability.max(axis=0)).min() > 1 - _RARE:
            points = observation.link.constellation
            error_runs.keep_mended(observation.spans, points, detection.log_posterior, start.log_posterior)
        if self._outcome.load > _OVERLOAD and _errors(detection) >= _FEWER_ERRORS * _errors(start):
            detection = replace(start, fallback="the users cannot be told apart")
        elif bits == 1 and self._outcome.load > _SMALL_ARRAY and self._fit.converters.paths < _FEW_PATHS:
            detection = replace(start, fallback=_MISFIT)
        return replace(detection, resume=self.resume)

    def _merged(self, start: Detection) -> Detection:
        """The outcome for the users and antennas in use, and the ``start`` for the rest."""
        outcome, users, points = self._outcome, self._users, self._observation.link.constellation
        log_posterior, symbols, variance = start.log_posterior.copy(), start.symbols.copy(), start.variance.copy()
        # What the start found likely is ruled out only as far as the model can be trusted.
        first = normalised(points, np.take(log_posterior, users, axis=2))
        log_posterior[..., users] = np.log(mixed(first, outcome.probability, self._caution()))
        symbols[:, users], variance[users] = outcome.symbols, outcome.variance
        if self._spare_taps or self._samples.channel is None:
            idle = users[self._loss() > -_LEAST_GAIN]
            log_posterior[..., idle] = start.log_posterior[..., idle]
        channel = None
        if self._samples.channel is not None:
            channel = np.zeros_like(self._observation.estimate.channel)
            channel[:, self._samples.rows[:, None], users] = outcome.channel
        return Detection(log_posterior, symbols, variance, channel)

    def _caution(self) -> float:
        """The start's share of the posterior."""
        outcome, noise = self._outcome, float(np.median(self._start.variance[self._users]))
        doubtful, crowded = (outcome.doubt - _SAFE_DOUBT) * (1 + noise), (outcome.load - _SAFE_LOAD) * _LOAD_SLOPE
        converters = self._fit.converters
        misfit = converters.misfit * min((outcome.doubt / _SLIGHT_DOUBT) ** 0.5 + converters.blindness, 1)
        # Other bursts' symbols are taken as sure, but are as much in doubt as these, and were fitted to these samples.
        overlapped = _MOST_CAUTION * outcome.doubt / _SLIGHT_DOUBT * self._overlapped
        return min(max(misfit, doubtful, crowded, overlapped), _MOST_CAUTION)


def _errors(detection: Detection) -> float:
    """The bit errors that a posterior expects."""
    return float(expit(-np.abs(bit_llrs(detection.log_posterior))).sum())
