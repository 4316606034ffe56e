"""What detectors that work span by span have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Complex3, Real1
from qmimo.dsp.jit import as_complex64, brief, pure, routine
from qmimo.dsp.space import reals
from qmimo.reception.alphabet import HEARD, UNKNOWN, Alphabet, Tables, error_rate, measured_variance
from qmimo.reception.detectors.posterior import gaussian_posterior
from qmimo.reception.detectors.result import Detection
from qmimo.reception.observation import Observation, Span

# With this share of wrong decisions, the symbols from which they were cancelled no longer show their own noise.
_MANY_WRONG = 0.02


class Form(NamedTuple):
    """A `Span` for compiled code. Its ``keep`` is the rows from ``first`` to ``stop``."""

    matched: Complex2
    gram: Complex3
    rotation: Complex2
    linear: Complex2
    linear_variance: Real1
    first: int
    stop: int


def form_of(span: Span) -> Form:
    matched, gram, rotation, linear = map(as_complex64, (span.matched, span.gram, span.rotation, span.linear))
    variance, users = np.array(span.linear_variance, float), matched.shape[1]
    if not (matched.shape == rotation.shape == linear.shape and gram.shape[1:] == 2 * variance.shape == (users, users)):
        raise ValueError("the arrays of a span do not fit each other")
    return Form(matched, gram, rotation, linear, variance, *span.keep.indices(len(matched))[:2])


def by_span(
    observation: Observation, prior: Array | None, detect: Callable[[Span, Array | None], Detection]
) -> Detection:
    """Run ``detect`` on each span, and join what it finds."""
    spans, link = observation.spans, observation.link
    if prior is not None:
        prior = np.require(prior, np.float32, ["C", "W"])
        if prior.shape != (len(link.constellation), link.payload_symbols, link.users):
            raise ValueError(f"a prior of shape {prior.shape} is not for this link")
    if len(spans) == 1:
        return detect(spans[0], prior)
    symbols, variance = np.empty((link.payload_symbols, link.users), np.complex64), np.zeros(link.users)
    log_posterior = np.empty((len(link.constellation), *symbols.shape), np.float32)
    forms = set()
    for span in spans:
        part = detect(span, None if prior is None else np.ascontiguousarray(prior[:, span.rows]))
        own = slice(span.rows.start + span.keep.start, span.rows.start + span.keep.stop)
        log_posterior[:, own], symbols[own] = part.log_posterior[:, span.keep], part.symbols[span.keep]
        variance += part.variance / len(spans)
        forms.add(part.feedback)
    return Detection(log_posterior, symbols, variance, feedback=forms.pop() if len(forms) == 1 else "mixed")


def gaussian_detection(
    alphabet: Alphabet, span: Span, symbols: Array, variance: Array, prior: Array | None
) -> Detection:
    """The detection for equalised ``symbols`` whose ``variance`` a model predicts, corrected by what they show."""
    variance = measured_variance(alphabet.tables, symbols[span.keep], variance)
    return Detection(gaussian_posterior(alphabet.points, symbols, variance, prior), symbols, variance)


@pure
@brief
def own_gain(gram: Complex3) -> Real1:
    """Each user's G[0] with itself, kept above zero."""
    gain = reals(gram.shape[1], 0.0)
    for user in range(len(gain)):
        gain[user] = max(gram[len(gram) // 2, user, user].real, 1 / UNKNOWN)
    return gain


@routine
def leakage(gram: Complex3, powers: Real1) -> Real1:
    """The variance of each user's matched filter output, over its gain, with symbol errors of these ``powers``."""
    gain, result = own_gain(gram), reals(len(powers), 0.0)
    for lag in range(len(gram)):
        for user in range(len(gain)):
            for other in range(len(gain)):
                leak = gram[lag, user, other]
                if other != user or lag != len(gram) // 2:
                    result[user] += (leak.real**2 + leak.imag**2) * powers[other]
    for user in range(len(gain)):
        result[user] = (gain[user] + result[user]) / gain[user] ** 2
    return result


@pure
def feedback_variance(tables: Tables, form: Form, symbols: Complex2) -> Real1:
    """The variance of the error in (rows, users) ``symbols`` from which hard decisions were cancelled.

    Decisions are drawn to whatever fits the noise, so where many are wrong the symbols look cleaner than they are.
    There the wrong decisions' interference is predicted, and the model is checked on the linear equaliser's output.
    """
    gain, expected, worst = own_gain(form.gram), form.linear_variance, 0.0
    noise, error_powers = reals(len(gain), 0.0), reals(len(gain), 0.0)
    for user in range(len(gain)):
        noise[user] = 1 / gain[user]
    variance = measured_variance(tables, symbols[form.first : form.stop], noise)
    for user in range(len(gain)):
        wrong = error_rate(tables.spacing, variance[user])
        error_powers[user] = 2 * wrong * tables.spacing**2
        worst = max(worst, wrong if variance[user] < HEARD else 0.0)
    if worst >= _MANY_WRONG:
        shown = measured_variance(tables, form.linear[form.first : form.stop], expected)
        predicted = leakage(form.gram, error_powers)
        for user in range(len(gain)):
            variance[user] = max(variance[user], shown[user] * min(predicted[user] / expected[user], 1.0))
    return variance
