"""What detectors that work span by span have in common."""

from collections.abc import Callable

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import kernel
from qmimo.receiver.alphabet import Alphabet
from qmimo.receiver.detectors.posterior import gaussian_posterior
from qmimo.receiver.spanning import UNKNOWN
from qmimo.receiver.stages import Detection, Observation, Span


def by_span(
    observation: Observation, prior: Array | None, detect: Callable[[Span, Array | None], Detection]
) -> Detection:
    """Run ``detect`` on each span, and join what it finds."""
    spans, link = observation.spans, observation.link
    if len(spans) == 1:
        return detect(spans[0], prior)
    symbols, variance = np.empty((link.payload_symbols, link.users), np.complex64), np.zeros(link.users)
    log_posterior = np.empty((len(link.constellation), *symbols.shape), np.float32)
    for span in spans:
        part = detect(span, None if prior is None else np.ascontiguousarray(prior[:, span.rows]))
        own = slice(span.rows.start + span.keep.start, span.rows.start + span.keep.stop)
        log_posterior[:, own], symbols[own] = part.log_posterior[:, span.keep], part.symbols[span.keep]
        variance += part.variance / len(spans)
    return Detection(log_posterior, symbols, variance)


def gaussian_detection(
    alphabet: Alphabet, span: Span, symbols: Array, variance: Array, prior: Array | None
) -> Detection:
    """The detection for equalised ``symbols`` whose ``variance`` a model predicts, corrected by what they show."""
    variance = measured_variance(alphabet, symbols[span.keep], variance)
    return Detection(gaussian_posterior(alphabet.points, symbols, variance, prior), symbols, variance)


def measured_variance(alphabet: Alphabet, symbols: Array, expected: Array) -> Array:
    """The variance of the error in (time, users) ``symbols``: as ``expected``, unless they show otherwise."""
    scatter = _scatter(symbols, alphabet.nearest(symbols), alphabet.points)
    return np.where(expected < 0.1 * UNKNOWN, alphabet.noise_variance(scatter, len(symbols), expected), UNKNOWN)


def feedback_variance(alphabet: Alphabet, span: Span, symbols: Array) -> Array:
    """The variance of the error in ``symbols`` from which hard decisions were cancelled.

    Decisions are drawn to whatever fits the noise, so where many are wrong the symbols look cleaner than they are.
    There the wrong decisions' interference is predicted, and the model is checked on the linear equaliser's output.
    """
    gain = own_gain(span)
    variance = measured_variance(alphabet, symbols[span.keep], 1 / gain)
    wrong = np.array([alphabet.error_rate(value) for value in variance.tolist()])
    if wrong[variance < 0.1 * UNKNOWN].max(initial=0) < 0.02:
        return variance
    linear = measured_variance(alphabet, span.linear[span.keep], span.linear_variance)
    predicted = 1 / gain + coupling(span) @ (2 * wrong * alphabet.spacing**2) / gain**2
    return np.maximum(variance, linear * np.minimum(predicted / span.linear_variance, 1))


def own_gain(span: Span) -> Array:
    """Each user's G[0] with itself, kept above zero."""
    return np.maximum(span.gram[len(span.gram) // 2].diagonal().real, 1 / UNKNOWN).astype(float)


def coupling(span: Span) -> Array:
    """(users, users): the power, over all lags, that each user's symbols leak into another's matched filter."""
    power = (span.gram.real**2 + span.gram.imag**2).sum(0, float)
    return np.maximum(power - np.diag(own_gain(span) ** 2), 0)


@kernel
def _scatter(symbols: Array, labels: Array, points: Array) -> Array:
    time, users = symbols.shape
    result = np.empty(users)
    for user in range(users):
        summed = 0.0
        for row in range(time):
            error = symbols[row, user] - points[labels[row, user]]
            summed += error.real**2 + error.imag**2
        result[user] = summed / time
    return result
