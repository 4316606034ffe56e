"""Interference that begins after the pilots. The symbols that it touches get spans with their own noise."""

from typing import NamedTuple

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.reception.alphabet import alphabet_of, nearest
from qmimo.reception.estimation.directions import excess_directions, whitened, whitened_channel
from qmimo.reception.observation import Span
from qmimo.reception.tracking.phase import PhaseTracker, sparsity_of
from qmimo.reception.tracking.spanning import Stretch, WhiteFrame, partition

_BLOCK = 16
# A block is hit if its noise is this many times the quiet blocks', and so many standard deviations more.
_RAISED, _DEVIATIONS = 2.0, 5.0
# The quiet blocks' noise is this quantile of all blocks', but no less than this share of what the pilots showed.
_QUIET_SHARE, _LEAST_NOISE = 0.15, 0.5
# The power of a moving channel varies by this share too.
_LEAST_ADDED = 0.15
# To blank a burst's peaks as clicks would spoil the null, so they may be this much stronger than a click.
_HEADROOM = 1e3


class Bursts(NamedTuple):
    """Attributes:
    spans: The payload, cut where bursts begin and end.
    share: Of the payload that they hit.
    power: What they add to the frame, over its noise. Zero if the damage is not interference.
    """

    spans: list[Span]
    share: float
    power: float


def around_bursts(frame: WhiteFrame, spans: list[Span]) -> Bursts | None:
    """The bursts that the decisions in a still channel's ``spans`` reveal, or None."""
    link, start = frame.link, frame.link.payload_start
    rows, predicted = frame.rows(start, start + link.payload_symbols), _predicted(frame, spans)
    residual = rows - predicted
    live = max(np.count_nonzero(rows.any(axis=0)), 1)
    firsts = np.arange(max(len(rows) // _BLOCK, 1)) * _BLOCK
    edges = np.append(firsts, len(rows))
    level, power = (np.add.reduceat(_energy(part), firsts) / (np.diff(edges) * live) for part in (residual, rows))
    quiet = np.quantile(level, _QUIET_SHARE)
    # With few paths, a coarse ADC's distortion comes and goes as the carrier turns.
    bits = frame.estimate.array.effective_bits
    distortion = DISTORTION[bits] * sparsity_of(frame.estimate.channel) * power.mean()
    hit = level > max(quiet, _LEAST_NOISE) * (_RAISED + _DEVIATIONS / (_BLOCK * live) ** 0.5) + distortion
    if not hit.any():
        return None
    # Lost samples and motion leave a residual too, but add no power. Behind a coarse ADC, interference adds none.
    added, left = power[hit].mean() - power[~hit].mean(), level[hit].mean() - quiet
    foreign = added > max(left / 2, _LEAST_ADDED * power[~hit].mean()) or bits in (1, 2)

    reach = 1 + link.taps // _BLOCK
    near = np.convolve(hit, np.ones(2 * reach + 1))[reach:-reach] > 0
    changes = [0, *edges[np.flatnonzero(np.diff(near, prepend=False, append=False))].tolist(), len(rows)]
    tracker, rotation = PhaseTracker(link, frame.estimate), np.concatenate([span.rotation[span.keep] for span in spans])
    result = []
    for index, (first, stop) in enumerate(zip(changes, changes[1:])):
        for part in partition(link, first, stop) if stop > first else []:
            phase = tracker if foreign else rotation[part.rows]  # a burst may have thrown the first tracking off
            result.append(_hit_span(frame, part, predicted, phase) if index % 2 else frame.still_span(part, phase))
    return Bursts(result, float(hit.mean()), float(max(added, left) * hit.mean() * foreign))


def _predicted(frame: WhiteFrame, spans: list[Span]) -> Array:
    """The payload's rows as the nearest points to the equalised symbols would make them."""
    link, alphabet = frame.link, alphabet_of(frame.link)
    decided = [(alphabet.points[nearest(alphabet.tables, span.linear)] * span.rotation)[span.keep] for span in spans]
    symbols = np.concatenate([frame.pilots, np.zeros((link.guard, link.users), np.complex64), *decided])
    return convolve(symbols, frame.channel.swapaxes(1, 2), link.payload_start, link.payload_symbols)


def _hit_span(frame: WhiteFrame, part: Stretch, predicted: Array, phase: PhaseTracker | Array) -> Span:
    """Null the directions that the burst comes from, and weight the span by the noise that is left."""
    start = frame.link.payload_start
    rows = frame.rows(start + part.rows.start, start + part.rows.stop + frame.link.taps - 1, _HEADROOM)
    residual = rows[part.keep] - predicted[part.own]
    columns = excess_directions(rows[part.keep], frame.channel)
    live = max(np.count_nonzero(rows.any(axis=0)), 1)
    weight = np.float32(max(_energy(whitened(residual, columns)).mean() / live, 1) ** -0.5)
    rows, channel = whitened(rows, columns), whitened_channel(frame.channel, columns)
    return frame.span(part, rows * weight, channel * weight, phase)


def _energy(rows: Array) -> Array:
    return np.sum(rows.real**2 + rows.imag**2, axis=1, dtype=float)
