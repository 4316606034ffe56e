"""Cutting the payload into spans, and bringing each to Ungerboeck's form."""

import numpy as np

from qmimo.arrays import Array
from qmimo.receiver.equaliser import equalise, matched_filter
from qmimo.receiver.stages import Span
from qmimo.receiver.tracking.phase import PhaseTracker

# The error variance given to a user of whom the samples tell nothing.
UNKNOWN = 1e6


def partition(symbols: int, size: int, taps: int) -> list[tuple[slice, slice]]:
    """`Span.rows` and `Span.keep` for spans of about ``size``. The margins absorb what lies beyond them."""
    count, margin = max(1, round(symbols / size)), 4 * taps + 16
    layout = []
    for index in range(count):
        first, stop = index * symbols // count, (index + 1) * symbols // count
        rows = slice(max(first - margin, 0), min(stop + margin, symbols))
        layout.append((rows, slice(first - rows.start, stop - rows.start)))
    return layout


def equalised_span(samples: Array, channel: Array, rows: slice, keep: slice, phase: PhaseTracker | Array) -> Span:
    """The span whose symbols reach ``samples``, at unit noise. ``phase`` is its rotation, or a tracker to find it."""
    reach, count = len(channel) - 1, rows.stop - rows.start
    matched, gram = matched_filter(samples, channel)
    linear, error = equalise(matched, gram, np.ones(gram.shape[1]))
    gain = np.maximum(1 - error, 1 / UNKNOWN)
    linear *= (1 / gain).astype(np.float32)
    variance = error / gain
    rotation = phase.follow(linear, variance, rows.start, keep) if isinstance(phase, PhaseTracker) else phase
    linear *= rotation.conj()
    return Span(rows, keep, matched[reach : reach + count], gram, rotation, linear, variance, matched)
