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
        if options.feedback == "soft" or (automatic and _would_collapse(span, alphabet)):
            return soft_feedback.detect_span(span, alphabet, prior, options.iterations or 7)
        if options.memory or options.rule != "max-log":
            from qmimo.receiver.detectors import trellis

            return trellis.detect_span(span, alphabet.points, options, prior, options.iterations or 2)
        return hard_feedback.detect_span(span, alphabet, prior, options.iterations or 2, options.start == "zero")

    return by_span(observation, prior, detect_span)


def _would_collapse(span: Span, alphabet: Alphabet) -> bool:
    """Whether, for some user, interference costs the linear equaliser much and its decisions are unreliable."""
    for variance, gain in zip(span.linear_variance.tolist(), span.gram[len(span.gram) // 2].diagonal().tolist()):
        if variance * gain.real > 1.4 and math.erfc(alphabet.spacing / (2 * variance**0.5)) > 1e-3:
            return True
    return False
