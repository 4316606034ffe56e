"""Mending the runs of errors that a null in a user's spectrum causes.

Near a null the linear equaliser's error is a narrowband wave. Runs of wrong decisions follow it and back each other
up, so no feedback that moves one symbol at a time gets out. But such an error can be predicted from its past. A
noise-predicting equaliser, run in each direction, gives rival decisions, and the exact metric judges each run in
which they differ.
"""

import math
from dataclasses import replace

import numpy as np

from qmimo.arrays import Array, Bytes2, Complex1, Complex2, Complex3, Real1, Single3
from qmimo.dsp.filters import taps_of
from qmimo.dsp.jit import as_complex64, helper, kernel
from qmimo.dsp.space import cleared, scratch2
from qmimo.reception.alphabet import Alphabet, error_rate
from qmimo.reception.detectors import hard_feedback
from qmimo.reception.detectors.decisions import Decisions, decisions_of, relabel, step_to
from qmimo.reception.detectors.result import Detection
from qmimo.reception.detectors.spans import form_of, own_gain
from qmimo.reception.equaliser import lmmse_filter
from qmimo.reception.observation import Span

# How much more noise than the matched filter's the linear equaliser has, where interference matters.
RINGING = 1.4
_ORDER = 48  # of the predictor
_LEAST_LEFT = 1e-5  # the share of the error that is never taken as predictable, which keeps the predictor stable
# Prediction is tried if it leaves under this share of some user's error, and under this share of its decisions wrong.
_WORTHWHILE, _MOST_WRONG = 0.8, 0.1
_LONG_RUN = 5
_GAP = 3  # symbols that agree and still leave a run whole
_SUREST, _NEGLIGIBLE = 15.0, 10.0  # in nats: the most that a run wins by, and a point too unlikely to weigh


def mend(span: Span, alphabet: Alphabet, detection: Detection) -> Detection:
    """``detection``, changed in place where a rival run is likelier, or nearly as likely."""
    weights, before, after = _predictors(span)
    wrong = np.array([error_rate(alphabet.spacing, error / (1 - error)) for error in after.tolist()])
    if not ((after < _WORTHWHILE * before) & (wrong < _MOST_WRONG)).any():
        return detection
    biased, rivals = span.linear * (1 - before), []
    for way, predictor in ((1, weights), (-1, weights.conj())):
        arrays = map(as_complex64, (biased[::way], span.rotation[::way], predictor, alphabet.points))
        start = replace(span, linear=_predicted(*arrays, after)[::way])
        rivals.append(hard_feedback.detect_span(start, alphabet, None, iterations=2, from_zero=False).log_posterior)
    _contest(span, alphabet.points, detection.log_posterior, rivals, 1)
    return detection


def keep_mended(spans: list[Span], points: Array, log_posterior: Array, mended: Array) -> None:
    """Take into a later detector's ``log_posterior`` the long runs in which the ``mended`` one is likelier."""
    for span in spans:
        if (span.linear_variance * own_gain(span.gram) > RINGING).any():
            part = log_posterior[:, span.rows].copy()
            _contest(span, points, part, [mended[:, span.rows]], _LONG_RUN)
            log_posterior[:, span.rows][:, span.keep] = part[:, span.keep]


def _predictors(span: Span) -> tuple[Array, Array, Array]:
    """The (users, order) weights that predict the LMMSE error from its past, and its variance without and with them."""
    response, before = lmmse_filter(span.gram, np.ones(span.gram.shape[1]), len(span.whole_matched))
    weights, after = _levinson(taps_of(response, 0, _ORDER + 1), before * (1 + _LEAST_LEFT))
    after -= _LEAST_LEFT * before
    return weights, before, np.clip(after, _LEAST_LEFT * before, 1 - _LEAST_LEFT)


@kernel
def _levinson(covariance: Complex3, variance: Real1) -> tuple[Array, Real1]:
    """Each user's predictor and what it leaves, for errors of this ``variance`` and (lags, users, users) covariance."""
    order, users = len(covariance) - 1, len(variance)
    weights, left = np.zeros((users, order), np.complex128), variance.copy()
    for user in range(users):
        own = weights[user]
        for known in range(order):
            missed = np.complex128(covariance[known + 1, user, user])
            for lag in range(known):
                missed -= own[lag] * covariance[known - lag, user, user]
            own[known] = reflection = missed * (1 / left[user])
            for near in range((known + 1) // 2):
                far = known - 1 - near
                first, second = own[near], own[far]
                own[near], own[far] = first - reflection * second.conjugate(), second - reflection * first.conjugate()
            left[user] *= 1 - reflection.real**2 - reflection.imag**2
    return weights, left


def _contest(span: Span, points: Array, log_posterior: Array, rivals: list[Array], shortest: int) -> None:
    labels, *others = (each.argmax(0).astype(np.uint8) for each in (log_posterior, *rivals))
    decisions = decisions_of(form_of(span), as_complex64(points), labels)
    for rival in others:
        _judge(decisions, rival, log_posterior, shortest)


@kernel
def _predicted(biased: Complex2, rotation: Complex2, weights: Complex2, points: Complex1, error: Real1) -> Complex2:
    """The LMMSE estimates less the part of their error that the past foretells, and unbiased. ``error`` is left."""
    (time, users), order = biased.shape, weights.shape[1]
    result, past = scratch2(time, users), cleared(order + time)
    for user in range(users):
        gain = 1 - error[user]
        for row in range(time):
            foretold = np.complex64(0)
            for lag in range(order):
                foretold += weights[user, lag] * past[np.uint64(order + row - 1 - lag)]
            result[row, user] = value = (biased[row, user] - foretold * rotation[row, user].conjugate()) * (1 / gain)
            decided = _mean_point(points, value, error[user] / gain)
            past[order + row] = (biased[row, user] - decided) * rotation[row, user]
    return result


@helper
def _mean_point(points: Complex1, value: complex, variance: float) -> complex:
    """The posterior mean of a point that is seen as ``value``."""
    nearest, mass, mean = np.inf, 0.0, 0j
    for point in points:
        nearest = min(nearest, (value - point).real ** 2 + (value - point).imag ** 2)
    for point in points:
        excess = ((value - point).real ** 2 + (value - point).imag ** 2 - nearest) / variance
        if excess < _NEGLIGIBLE:
            mass, mean = mass + math.exp(-excess), mean + math.exp(-excess) * point
    return mean * (1 / mass)


@kernel
def _judge(decisions: Decisions, rival: Bytes2, log_posterior: Single3, shortest: int) -> None:
    """Take each run of ``rival`` that raises the metric, and let ``log_posterior`` show how close the contest was."""
    labels, (time, users) = decisions.labels, rival.shape
    for user in range(users):
        first = last = count = 0
        for row in range(time + _GAP + 1):
            if row < time and rival[row, user] != labels[row, user]:
                first, last, count = first if count else row, row, count + 1
            elif count and last < row - _GAP:
                gain = _gain_of_run(decisions, rival, user, first, last + 1)
                for at in range(first, last + 1 if count >= shortest else first):
                    old, new = labels[at, user], rival[at, user]
                    if old != new:
                        claim = log_posterior[old, at, user] + min(gain, _SUREST)
                        log_posterior[new, at, user] = max(log_posterior[new, at, user], claim)
                        if gain > 0:
                            relabel(decisions, at, user, new)
                count = 0


@helper
def _gain_of_run(decisions: Decisions, rival: Bytes2, user: int, first: int, stop: int) -> float:
    """By how much the metric would rise if one user took the ``rival`` labels in these rows."""
    response, reach, gain = decisions.response, decisions.response.shape[1] >> 1, 0.0
    for row in range(first, stop):
        move = step_to(decisions, row, user, rival[row, user])
        pull = 2 * decisions.residual[row, user] - response[user, reach, user] * move
        for earlier in range(max(first, row - reach), row):
            earlier_move = step_to(decisions, earlier, user, rival[earlier, user])
            pull -= 2 * response[user, reach + row - earlier, user] * earlier_move
        gain += (move.conjugate() * pull).real
    return gain
