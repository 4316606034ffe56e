"""QA-UMPA-BDF: the quantization-aware Ungerboeck message-passing detector with bidirectional decision feedback.

This module picks the form that the options call for.
"""

import math

from qmimo.arrays import Array
from qmimo.receiver.alphabet import Alphabet, alphabet_of
from qmimo.receiver.detectors import hard_feedback, soft_feedback
from qmimo.receiver.detectors.spans import by_span
from qmimo.receiver.options import Options
from qmimo.receiver.stages import Detection, Observation, Span


def detect(observation: Observation, options: Options, prior: Array | None) -> Detection:
    alphabet = alphabet_of(observation.link)

    def detect_span(span: Span, prior: Array | None) -> Detection:
        automatic = options.feedback == "auto" and options.memory == 0
        if soft := 7 if options.feedback == "soft" else automatic and _soft_iterations(span, alphabet):
            return soft_feedback.detect_span(span, alphabet, prior, options.iterations or soft)
        if options.memory or options.rule != "max-log":
            from qmimo.receiver.detectors import trellis

            return trellis.detect_span(span, alphabet.points, options, prior, options.iterations or 2)
        return hard_feedback.detect_span(span, alphabet, prior, options.iterations or 2, options.start == "zero")

    return by_span(observation, prior, detect_span)


def _soft_iterations(span: Span, alphabet: Alphabet) -> int:
    """How many iterations of soft feedback this span needs; 0 if hard feedback will do.

    Hard feedback collapses where interference costs the linear equaliser much and its decisions are unreliable. With
    little interference it does not collapse, but it loses to that equaliser once too many decisions are wrong.
    """
    needed = 0
    for variance, gain in zip(span.linear_variance.tolist(), span.gram[len(span.gram) // 2].diagonal().tolist()):
        wrong = math.erfc(alphabet.spacing / (2 * variance**0.5))
        if variance * gain.real > 1.4 and wrong > 1e-3:
            return 7
        needed += (1 if wrong > 0.25 else -1) * (gain.real > 0)
    return int(needed > 0)
