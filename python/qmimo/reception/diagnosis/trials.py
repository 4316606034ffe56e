"""Running the receiver on a few frames' worth of samples, with a remedy applied."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError, QmimoWarning
from qmimo.link.link import Link, sampled
from qmimo.reception.burst import Pending
from qmimo.reception.diagnosis.clues import Clues
from qmimo.reception.diagnosis.excerpt import loudest
from qmimo.reception.front_end.tuning import CARRIER_RANGE, Tuning
from qmimo.reception.options import Options
from qmimo.reception.receiver import decode_bursts
from qmimo.reception.results import Packet
from qmimo.reception.stream import FrameStream

Flags = tuple[tuple[str, Any], ...]
Rereading = Callable[[], Array]

# A trial searches so many values, or so many frames' worth if that is more, and decodes the first frames found.
_TRIAL_VALUES, _TRIAL_FRAMES, _DECODED = 2**17, 3.3, 3
# All trials together search so many values, each counting for some at the least; but a few are always made.
_ALL_VALUES, _LEAST_COST, _FEWEST_TRIALS = 2**24, 2**16, 32
# What making a link's filters costs for each sample per symbol, in the same values.
_FILTER_COST = 2**15
# About the SINR in dB that uncoded packets need with one bit in a symbol, what each further bit adds, and what the
# LDPC code takes off.
_NEEDED_DB, _NEEDED_PER_BIT_DB, _CODING_GAIN_DB = 10.0, 3.3, 6.0
# A packet that has no CRC counts as received unless it lacks more than this of that SINR.
_SHORT_DB = 3.0
# The rate that stands in where none is known, so that a shift is in cycles per sample.
UNIT_RATE = 1.0


def needed_db(link: Link) -> float:
    """About the SINR at which the link's packets arrive whole."""
    bits = link.bits_per_symbol * (link.code_rate if link.coding == "ldpc" else 1)
    return float(_NEEDED_DB + _NEEDED_PER_BIT_DB * (bits - 1) - _CODING_GAIN_DB * (link.coding == "ldpc"))


def received(link: Link, packet: Packet) -> bool:
    """Whether the packet passed its CRC; or if it has none, whether it was clear enough to have few errors."""
    if packet.crc_ok is None:
        return packet.present and (packet.snr_db or 0) > needed_db(link) - _SHORT_DB
    return packet.crc_ok


class Remedy(NamedTuple):
    """A way to receive the samples. ``reading`` names a rereading, and ``link`` changes keys of the link.

    ``centre`` is where the signal lies in the recording as it is, in cycles per sample.
    """

    period: float
    centre: float = 0.0
    conjugate: bool = False
    carrier_range: float = CARRIER_RANGE
    reading: Flags = ()
    link: Flags = ()

    @property
    def shift(self) -> float:
        return -self.centre if self.conjugate else self.centre


class Outcome(NamedTuple):
    """What a trial gave: the ``packets`` of the users that were present, how many are ``good``, and how many lack."""

    remedy: Remedy
    packets: list[Packet]
    good: int
    absent: int

    @property
    def works(self) -> bool:
        return 0 < len(self.packets) <= 2 * self.good

    @property
    def snr_db(self) -> float:
        return float(np.mean([packet.snr_db or 0 for packet in self.packets] or [-np.inf]))

    @property
    def merit(self) -> tuple[bool, int, float]:
        """Only packets that a CRC vouches for are counted, since a wrong remedy may find false frames."""
        return self.works, sum(packet.crc_ok is True for packet in self.packets), self.snr_db


class Bench:
    """Tries remedies, until its budget is spent.

    Attributes:
        given: The remedy that changes nothing.
        rate: The sample rate in Hz, or None.
        readings: The rereadings' flags.
    """

    def __init__(self, link: Link, samples: Array, tuning: Tuning, rereadings: Mapping[Flags, Rereading]) -> None:
        self.link = sampled(link, tuning.sample_rate, tuning.samples_per_symbol)
        period = self.link.samples_per_symbol
        self.rate = tuning.sample_rate or (link.symbol_rate and link.symbol_rate * period)
        shift = tuning.cycles_per_sample(self.rate)
        self.given = Remedy(period, -shift if tuning.conjugate else shift, tuning.conjugate, tuning.carrier_range)
        self.samples, self.readings, self._rereadings = samples, list(rereadings), rereadings
        self._held: tuple[Flags, Array] = ((), samples)
        self._clues: dict[Flags, Clues] = {}
        self._links: dict[tuple[float, Flags], Link] = {}
        self._outcomes: dict[Remedy, Outcome] = {}
        self._cost = 0

    @property
    def spent(self) -> bool:
        return self._cost > _ALL_VALUES and len(self._outcomes) >= _FEWEST_TRIALS

    def clues(self, reading: Flags = ()) -> Clues:
        if reading not in self._clues:
            self._clues[reading] = Clues(self.stretch(self.given._replace(reading=reading)))
            self._cost += 2 * _LEAST_COST
        return self._clues[reading]

    def stretch(self, remedy: Remedy) -> Array:
        """The samples on which this remedy is tried."""
        if self._held[0] != remedy.reading:  # one at a time, for they may be large
            self._held = (remedy.reading, self._reread(remedy.reading) if remedy.reading else self.samples)
        samples = self._held[1]
        frames = round(_TRIAL_FRAMES * self.link.frame_symbols * remedy.period)
        return loudest(samples, max(frames, _TRIAL_VALUES // samples.shape[1]))

    def tried(self, remedy: Remedy) -> Outcome:
        if remedy not in self._outcomes:
            samples = self.stretch(remedy)
            self._cost += max(samples.size, _LEAST_COST)
            try:
                packets = self._packets(remedy, samples)
            except QmimoError:  # a guess may lie outside what a link allows
                packets = []
            present = [packet for packet in packets if packet.present]
            good = sum(received(self.link, packet) for packet in present)
            self._outcomes[remedy] = Outcome(remedy, present, good, len(packets) - len(present))
        return self._outcomes[remedy]

    def _reread(self, reading: Flags) -> Array:
        try:
            samples = self._rereadings[reading]()
        except QmimoError:
            samples = self.samples[:0]
        return samples if len(samples) else np.zeros((1, 1), np.complex64)

    def _packets(self, remedy: Remedy, samples: Array) -> list[Packet]:
        key = (remedy.period, remedy.link)
        if key not in self._links:
            fields = self.link.to_dict() | {"samples_per_symbol": remedy.period} | dict(remedy.link)
            self._links[key] = Link.from_dict(fields)
            self._cost += round(_FILTER_COST * remedy.period)
        link = self._links[key]
        if len(samples) < link.frame_samples // 2 or (samples.dtype.kind != "c" and not remedy.centre):
            return []
        tuning = Tuning(UNIT_RATE, remedy.period, remedy.shift, remedy.conjugate)
        stream = FrameStream(link, samples.shape[1], replace(tuning, carrier_range=remedy.carrier_range))
        found = islice(_bursts(stream, samples, link), _DECODED * (link.users if link.staggered else 1))
        bursts = [pending.burst() for pending in found]
        self._cost += sum(max(4 * burst.samples.size, _LEAST_COST) for burst in bursts)
        frames = decode_bursts(stream.link, bursts, Options())
        return [packet for frame in frames for packet in frame.packets]


def _bursts(stream: FrameStream, samples: Array, link: Link) -> Iterator[Pending]:
    step = max(2 * link.frame_samples, _LEAST_COST // samples.shape[1])
    for start in range(0, len(samples), step):
        yield from stream.push(samples[start : start + step])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QmimoWarning)  # of a frame that the end of the stretch cuts
        last = stream.flush()
    yield from last
