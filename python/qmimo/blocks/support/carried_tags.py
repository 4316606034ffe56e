"""Upstream tags on their way from a stream of samples to the frames found in it."""

import math
from collections import deque

import pmt

from qmimo.blocks.support.packets import Tag
from qmimo.blocks.support.values import Pmt

_STANDING = ("rx_rate", "rx_freq")


def time_value(seconds: int, fraction: float) -> Pmt:
    """A time as UHD's tags hold it. ``fraction`` may be any number of seconds."""
    whole = math.floor(fraction)
    return pmt.make_tuple(pmt.from_uint64(max(seconds + whole, 0)), pmt.from_double(fraction - whole))


def read_time(value: Pmt) -> tuple[int, float] | None:
    """The whole and fractional seconds in a time tag, or None if it is not in UHD's form."""
    match pmt.to_python(value) if pmt.is_tuple(value) else None:
        case (int(seconds), float(fraction)) if math.isfinite(fraction):
            return seconds, fraction
    return None


class CarriedTags:
    """A tag inside a frame keeps its place. Of those between frames, each key's last goes to the next frame's start.

    ``rx_rate`` and ``rx_freq`` hold until they change. Where the sample rate is known, every frame gets the ``rx_time``
    of its own first sample.
    """

    def __init__(self, samples_per_symbol: int, sample_rate: float) -> None:
        self._step, self._rate = samples_per_symbol, sample_rate
        self._waiting: deque[Tag] = deque()
        self._between: dict[str, Pmt] = {}
        self._standing: dict[str, Pmt] = {}
        self._clock: tuple[int, int, float] | None = None

    def add(self, tags: list[Tag]) -> None:
        self._waiting.extend(tags)

    def skip_to(self, sample: int) -> None:
        """No frame that is still to come starts before ``sample``."""
        self._between.update((tag.key, tag.value) for tag in self._pop(sample))

    def take(self, sample: int, length: int) -> list[Tag]:
        """The tags for a frame of ``length`` samples, at offsets in symbols."""
        self.skip_to(sample)
        inside = self._pop(sample + 1)
        first, self._between = {**self._between, **self._standing}, {}
        if self._clock and self._rate:
            then, seconds, fraction = self._clock
            first["rx_time"] = time_value(seconds, fraction + (sample - then) / self._rate)
        for tag in inside:
            first.pop(tag.key, None)
        inside += self._pop(sample + length)
        moved = [Tag((offset - sample) // self._step, key, value) for offset, key, value in inside]
        return [Tag(0, key, value) for key, value in first.items()] + moved

    def _pop(self, end: int) -> list[Tag]:
        tags = []
        while self._waiting and self._waiting[0].offset < end:
            tags.append(self._waiting.popleft())
            self._note(*tags[-1])
        return tags

    def _note(self, offset: int, key: str, value: Pmt) -> None:
        if key in _STANDING:
            self._standing[key] = value
        if key == "rx_rate" and (pmt.is_real(value) or pmt.is_integer(value)) and 0 < pmt.to_double(value) < math.inf:
            self._rate = pmt.to_double(value)
        if key == "rx_time":
            time = read_time(value)
            self._clock = time and (offset, *time)
