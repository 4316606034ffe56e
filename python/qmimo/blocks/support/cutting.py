"""From a tagged stream of samples to frames with their tags."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmimo.arrays import Array
from qmimo.blocks.support.carried_tags import CarriedTags, read_rate
from qmimo.blocks.support.packets import Tag
from qmimo.errors import QmimoError
from qmimo.link.link import Link, sampled
from qmimo.reception.burst import Pending
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.pilots import pilots_of
from qmimo.reception.stream import FrameStream

# A burst, and its upstream tags at offsets in symbols.
Cut = tuple[Pending, list[Tag]]

_SILENCE_SYMBOLS = 512


def expected_link(link: Link, tuning: Tuning) -> Link:
    """The link with its samples per symbol settled, unless that must wait for an ``rx_rate`` tag."""
    if tuning.sample_rate:
        tuning.cycles_per_sample(None)  # refuses a shift beyond the band
    with contextlib.suppress(QmimoError) if link.symbol_rate and not tuning.sample_rate else contextlib.nullcontext():
        return sampled(link, tuning.sample_rate, tuning.samples_per_symbol)
    return link


class Cutter:
    """A `FrameStream` whose positions and counts hold across gaps in the samples and changes of their rate.

    Attributes:
        tuning: With the sample rate that is in force.
        link: With its samples per symbol settled, once samples have come.
        position: Of the next sample.
    """

    def __init__(self, link: Link, antennas: int, tuning: Tuning, warn: Callable[[str], None]) -> None:
        self._given_link, self._antennas = link, antennas
        self.link, self.tuning, self.position = expected_link(link, tuning), tuning, 0
        self._rate_is_stated = tuning.sample_rate is not None
        self._rate_matters = bool(tuning.shift or (link.symbol_rate and tuning.samples_per_symbol is None))
        self._tags = CarriedTags(tuning.sample_rate, warn)
        self._stream: FrameStream | None = None
        self._origin = self._count = self._last_end = 0
        self._early: dict[int | None, int] = {}

    def push(self, chunk: Array, position: int, tags: list[Tag]) -> list[Cut]:
        """Take the samples from ``position`` on, and their tags. Gives the frames that they complete."""
        self._tags.add(tags)
        self.position, cuts = position, []
        for tag in () if self._rate_is_stated else tags:
            if tag.key == "rx_rate" and (rate := read_rate(tag.value)) not in (None, self.tuning.sample_rate):
                if self._rate_matters:
                    before, chunk = np.split(chunk, [tag.offset - self.position])
                    cuts += self._search(before) + self.flush()
                self.tuning = replace(self.tuning, sample_rate=rate)
        return cuts + self._search(chunk)

    def flush(self) -> list[Cut]:
        """The frames that remain when the samples end or break off."""
        stream, self._stream = self._stream, None
        return self._placed(stream.flush()) if stream else []

    def skip(self, samples: int) -> int:
        """After `flush`, pass over samples that are lost. Gives the most frames that they can have cost."""
        length = self.link.frame_samples
        since = min(max(self.position - self._last_end, 0), length - 1)
        lost = math.ceil((since + samples) / length) * (self.link.users if self.link.staggered else 1)
        self.position, self._count = self.position + samples, self._count + lost
        return lost

    def peek(self) -> list[Cut]:
        """The whole frames in hand, which the search would give only after more samples. They are not given again."""
        last_start = self.position - self._origin - self.link.frame_samples
        if self._stream is None or self._stream.oldest > last_start:
            return []
        shared = (self.link, pilots_of(self.link))
        trial, bursts = copy.deepcopy(self._stream, {id(part): part for part in shared}), []
        silence = np.zeros((math.ceil(_SILENCE_SYMBOLS * self.link.samples_per_symbol), self._antennas), np.complex64)
        while trial.oldest <= last_start:
            bursts += [burst for burst in trial.push(silence) if burst.sample <= last_start]
        cuts = self._placed(bursts)
        self._early |= {burst.user: burst.sample for burst, _ in cuts}
        return cuts

    def _search(self, chunk: Array) -> list[Cut]:
        if not len(chunk):
            return []
        if self._stream is None:
            self._stream = self._new_stream()
            self.link, self._origin = self._stream.link, self.position
        self.position += len(chunk)
        cuts = self._placed(self._stream.push(chunk))
        self._tags.skip_to(self._origin + self._stream.oldest)
        return cuts

    def _new_stream(self) -> FrameStream:
        try:
            return FrameStream(self._given_link, self._antennas, self.tuning)
        except QmimoError as error:
            raise QmimoError(str(error).replace("by --sample-rate", "sample_rate or in an rx_rate tag")) from None

    def _placed(self, bursts: list[Pending]) -> list[Cut]:
        link, cuts = self.link, []
        same_frame = link.pilot_length * link.samples_per_symbol / 2
        for burst in bursts:
            sample = self._origin + burst.sample
            if sample <= self._early.get(burst.user, -math.inf) + same_frame:
                continue
            burst = burst._replace(index=self._count, sample=sample)
            self._count, self._last_end = self._count + 1, sample + link.frame_samples
            cuts.append((burst, in_symbols(link, self._tags.take(sample, link.frame_samples))))
        return cuts


def in_symbols(link: Link, tags: list[Tag]) -> list[Tag]:
    """Tags at offsets in samples from a frame's start, moved to the frame's nearest symbols."""
    places = (min(int(max(tag.offset, 0) / link.samples_per_symbol), link.frame_symbols - 1) for tag in tags)
    return [Tag(place, key, value) for place, (_, key, value) in zip(places, tags)]
