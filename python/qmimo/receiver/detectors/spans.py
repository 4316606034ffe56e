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
    kept = symbols[span.keep]
    scatter = _scatter(kept, alphabet.nearest(kept), alphabet.points)
    variance = np.where(variance < 0.1 * UNKNOWN, alphabet.noise_variance(scatter, len(kept), variance), UNKNOWN)
    return Detection(gaussian_posterior(alphabet.points, symbols, variance, prior), symbols, variance)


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
