"""Cutting the payload into spans, and bringing each to Ungerboeck's form."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Complex3, Real1
from qmimo.dsp.columns import correct
from qmimo.dsp.jit import as_complex64, brief, routine
from qmimo.dsp.lanes import load, load_some, splat, store_some, total
from qmimo.dsp.space import reals, scratch, scratch3
from qmimo.link.link import Link
from qmimo.reception.alphabet import UNKNOWN
from qmimo.reception.burst import Burst
from qmimo.reception.equaliser import equalise, matched_filter
from qmimo.reception.estimation.directions import whitened, whitened_channel
from qmimo.reception.model import Estimate
from qmimo.reception.observation import Span
from qmimo.reception.pilots import pilots_of, turned
from qmimo.reception.tracking.phase import PhaseTracker, Place, Tracking, follow

# A sample with this many times the power expected of its antenna is a click, and is blanked.
CLICK = 100.0
# The symbols in a span of a still channel, unless it has very many taps.
_SPAN_SYMBOLS, _SPAN_SYMBOLS_PER_TAP = 2048, 32
# `Span.whole_matched`, ``gram``, ``linear`` and ``linear_variance``.
_Equalised = tuple[Complex2, Complex3, Complex2, Real1]


class Stretch(NamedTuple):
    """`Span.rows` and `Span.keep`."""

    rows: slice
    keep: slice

    @property
    def own(self) -> slice:
        """``keep``, counted from the start of the payload."""
        return slice(self.rows.start + self.keep.start, self.rows.start + self.keep.stop)


def stretch(link: Link, first: int, stop: int) -> Stretch:
    """These payload symbols, with margins that absorb what lies beyond them."""
    margin = 4 * link.taps + 16
    rows = slice(max(first - margin, 0), min(stop + margin, link.payload_symbols))
    return Stretch(rows, slice(first - rows.start, stop - rows.start))


@lru_cache(maxsize=64)
def partition(link: Link, first: int, stop: int, size: float = np.inf) -> tuple[Stretch, ...]:
    """Those payload symbols in equal stretches of about ``size``, or of the size that suits a still channel."""
    size = min(size, max(_SPAN_SYMBOLS, _SPAN_SYMBOLS_PER_TAP * link.taps))
    count = max(1, round((stop - first) / size))
    edges = [first + index * (stop - first) // count for index in range(count + 1)]
    return tuple(stretch(link, *ends) for ends in zip(edges, edges[1:]))


class WhiteFrame:
    """A frame's rows with the front end and the ADCs' changing gain undone, in white noise of unit power.

    Attributes:
        channel: The estimate's, for these rows.
        columns: `Antennas.interference` at unit noise. Clean air has none.
        pilots: As they arrive, with their carrier offsets.
    """

    def __init__(self, link: Link, burst: Burst, estimate: Estimate) -> None:
        self.link, self.estimate, self.length = link, estimate, len(burst.samples)
        self._samples = burst.samples if burst.background is None else burst.samples - burst.background
        if burst.gain is not None:
            self._samples = self._samples * (1 / burst.gain[:, None])
        offsets, pilots, columns = estimate.pilot_offsets, pilots_of(link).still.symbols, estimate.array.interference
        self.pilots = turned(pilots, offsets) if any(offsets.tolist()) else pilots
        white = _at_unit_noise(estimate.channel, estimate.noise_power, estimate.channel_error)
        self.channel, self._weights, self._ceiling = white
        self.columns = np.empty((len(self._weights), 0)) if columns is None else columns * self._weights[:, None]
        if self.columns.size:
            self._ceiling += CLICK * np.sum(np.abs(self.columns) ** 2, axis=1)
            self.channel = whitened_channel(self.channel, self.columns)

    def rows(self, first: int, stop: int, headroom: float = 1.0) -> Array:
        """A copy of these rows, with zeros beyond the frame's ends. ``headroom`` multiplies `CLICK`."""
        return whitened(self.with_interference(first, stop, headroom), self.columns)

    def with_interference(self, first: int, stop: int, headroom: float = 1.0) -> Array:
        """`rows` before the interference is whitened."""
        array, samples = self.estimate.array, self._samples[max(first, 0) : stop, : len(self._weights)]
        ceiling = self._ceiling if headroom == 1 else headroom * self._ceiling
        rows = correct(as_complex64(samples), array.dc, array.iq, self._weights, ceiling)
        if len(rows) < stop - first:
            before = max(-first, 0)
            rows = np.pad(rows, ((before, stop - first - before - len(rows)), (0, 0)))
        return rows

    def span(self, part: Stretch, rows: Array, channel: Array, phase: PhaseTracker | Array) -> Span:
        """The span for the ``rows`` that it reaches, which are used up. ``phase`` is a rotation, or finds one."""
        if isinstance(phase, PhaseTracker):
            place = Place(part.rows.start, part.keep.start, part.keep.stop)
            (matched, gram, linear, variance), phase = _followed(rows, channel, self.pilots, phase.tracking, place)
        else:
            matched, gram, linear, variance = _equalised(
                rows, channel, self.pilots, self.link.payload_start + part.rows.start
            )
            linear *= phase.conj()
        reach = len(gram) // 2
        return Span(*part, matched[reach : reach + len(linear)], gram, phase, linear, variance, matched)

    def still_span(self, part: Stretch, phase: PhaseTracker | Array) -> Span:
        """The span for the estimate's channel."""
        start = self.link.payload_start
        rows = self.rows(start + part.rows.start, start + part.rows.stop + self.link.taps - 1)
        return self.span(part, rows, self.channel, phase)


@routine
@brief
def _at_unit_noise(channel: Complex3, noise: Real1, error: Real1) -> tuple[Complex3, Real1, Real1]:
    """The weighted channel, each row's weight, and the weighted power from which a sample is a click."""
    taps, antennas, users = channel.shape
    weights, ceiling, weighted = reals(antennas, 0.0), reals(antennas, CLICK), scratch3(taps, antennas, users)
    for antenna in range(antennas):
        # The estimate's error acts as noise too; without it the LLRs would be overconfident.
        both = noise[antenna] + error[antenna]
        weights[antenna] = both**-0.5 if both > 0 else 0.0
        power = splat(0)
        for row in range(antenna * users, channel.size, antennas * users):
            for user in range(0, users, 8):
                value = load_some(channel, row + user, users - user) * weights[antenna]
                store_some(weighted, row + user, users - user, value)
                power += value * value
        ceiling[antenna] += CLICK * total(power)
    return weighted, weights, ceiling


@routine
def _equalised(rows: Complex2, channel: Complex3, pilots: Complex2, first: int) -> _Equalised:
    """``rows`` have unit noise, and begin where the frame's symbol ``first`` meets the first tap."""
    taps, antennas, users = channel.shape
    for row in range(min(len(pilots) + taps - 1 - first, len(rows))):  # the pilots' tail
        for tap in range(first + row - len(pilots) + 1, min(taps, first + row + 1)):
            for antenna in range(antennas):
                for user in range(users):
                    rows[row, antenna] -= channel[tap, antenna, user] * pilots[first + row - tap, user]
    matched, gram = matched_filter(rows, channel)
    linear, variance = equalise(matched, gram, reals(users, 1.0))
    unbias = scratch(users + 8)
    for at in range(users + 8):
        unbias[at] = (1 + 1j) / max(1 - variance[at % users], 1 / UNKNOWN)
    for user in range(users):
        variance[user] *= unbias[user].real
    for at in range(0, linear.size, 8):
        store_some(linear, at, linear.size - at, load_some(linear, at, linear.size - at) * load(unbias, at % users))
    return matched, gram, linear, variance


@routine
def _followed(
    rows: Complex2, channel: Complex3, pilots: Complex2, tracking: Tracking, place: Place
) -> tuple[_Equalised, Complex2]:
    """`_equalised`, and the rotation that `follow` takes out of it."""
    equalised = _equalised(rows, channel, pilots, tracking.payload_start + place.start)
    return equalised, follow(tracking, equalised[2], equalised[3], place)
