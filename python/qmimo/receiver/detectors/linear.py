"""The Bussgang-aware frequency-domain LMMSE equaliser."""

from qmimo.arrays import Array
from qmimo.receiver.alphabet import alphabet_of
from qmimo.receiver.detectors.spans import by_span, gaussian_detection
from qmimo.receiver.options import Options
from qmimo.receiver.stages import Detection, Observation, Span


def detect(observation: Observation, options: Options, prior: Array | None) -> Detection:
    alphabet = alphabet_of(observation.link)

    def detect_span(span: Span, prior: Array | None) -> Detection:
        return gaussian_detection(alphabet, span, span.linear, span.linear_variance, prior)

    return by_span(observation, prior, detect_span)
