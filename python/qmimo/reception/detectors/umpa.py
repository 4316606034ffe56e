"""QA-UMPA-BDF: the quantization-aware Ungerboeck message-passing detector with bidirectional decision feedback.

This module picks the form that the options call for.
"""

from typing import NamedTuple

from qmimo.arrays import Array, Complex2, Complex3, Real1
from qmimo.dsp.jit import brief, pure
from qmimo.link.link import Link
from qmimo.reception.alphabet import Alphabet, Tables, alphabet_of, error_rate, measured_variance
from qmimo.reception.detectors import caution, error_runs, hard_feedback, soft_feedback, trellis
from qmimo.reception.detectors.error_runs import RINGING
from qmimo.reception.detectors.result import Detection
from qmimo.reception.detectors.spans import by_span
from qmimo.reception.observation import Observation, Span
from qmimo.reception.options import HARD_ITERATIONS, SOFT_ITERATIONS, Options

# Shares of the linear equaliser's decisions that are wrong. Where interference matters, runs of errors are possible
# from the first and hard feedback may collapse from the second. From the third it loses to that equaliser anywhere.
_RARELY, _OFTEN, _MOSTLY = 1e-7, 1e-3, 0.25


class Plan(NamedTuple):
    """How a span is detected. ``mend`` is whether runs of errors are looked for afterwards."""

    feedback: str
    iterations: int
    mend: bool = False


def check(link: Link, options: Options) -> None:
    if _needs_trellis(options):
        trellis.check(link, options)


def detect(observation: Observation, options: Options, prior: Array | None) -> Detection:
    alphabet = alphabet_of(observation.link)

    def detect_span(span: Span, prior: Array | None) -> Detection:
        plan = _plan(span, alphabet, options)
        iterations = options.iterations or plan.iterations
        if plan.feedback == "soft":
            detection = soft_feedback.detect_span(span, alphabet, prior, iterations)
        elif _needs_trellis(options):
            detection = trellis.detect_span(span, alphabet, options, prior)
        else:
            detection = hard_feedback.detect_span(span, alphabet, prior, iterations, options.start == "zero")
        detection.feedback = plan.feedback
        return error_runs.mend(span, alphabet, detection) if plan.mend and prior is None else detection

    detection = by_span(observation, prior, detect_span)
    if detection.feedback != "hard":
        caution.temper(observation, detection.log_posterior, prior)
    return detection


def _needs_trellis(options: Options) -> bool:
    return options.memory > 0 or options.rule != "max-log"


def _plan(span: Span, alphabet: Alphabet, options: Options) -> Plan:
    if options.feedback == "soft":
        return Plan("soft", SOFT_ITERATIONS)
    if options.feedback == "hard" or options.hard_only:
        return Plan("hard", HARD_ITERATIONS)
    rates = _error_rates(alphabet.tables, span.gram, span.linear[span.keep], span.linear_variance)
    mend = rates.ringing > _RARELY
    if rates.ringing_shown > _OFTEN:
        return Plan("soft", SOFT_ITERATIONS, mend)
    if rates.mostly_wrong:
        return Plan("soft", 1, mend)  # with so little interference, one iteration is enough
    return Plan("hard", HARD_ITERATIONS, mend)


class _Rates(NamedTuple):
    """How often the linear equaliser's decisions are wrong.

    Attributes:
        ringing: The highest rate of a user whose equaliser leaves much more than the matched filter's noise.
        ringing_shown: The same, if the symbols show more noise than was predicted.
        mostly_wrong: Whether the rate of most users is over `_MOSTLY`.
    """

    ringing: float
    ringing_shown: float
    mostly_wrong: bool


@pure
@brief
def _error_rates(tables: Tables, gram: Complex3, linear: Complex2, variance: Real1) -> _Rates:
    if not linear.shape[1] == gram.shape[1] == gram.shape[2] == len(variance):
        raise ValueError("the arrays of a span do not fit each other")
    shown, ringing, ringing_shown, votes = measured_variance(tables, linear, variance), 0.0, 0.0, 0
    for user in range(len(variance)):
        gain, predicted = gram[len(gram) // 2, user, user].real, variance[user]
        rate, worse = error_rate(tables.spacing, predicted), max(shown[user], predicted)
        if predicted * gain > RINGING:
            ringing = max(ringing, rate)
        if worse * gain > RINGING:
            ringing_shown = max(ringing_shown, error_rate(tables.spacing, worse))
        if gain:
            votes += 1 if rate > _MOSTLY else -1
    return _Rates(ringing, ringing_shown, votes > 0)
