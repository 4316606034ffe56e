"""Decoding a long recording on a Dask cluster."""

import re
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.capture.capture import Capture
from qmimo.cluster.notes import kept_warnings
from qmimo.cluster.parcels import FileParcel, SampleParcel, Unreadable, streamed
from qmimo.cluster.pools import Pool, open_pool
from qmimo.cluster.stretches import Stretch, joined, stretches
from qmimo.errors import QmimoError, QmimoWarning
from qmimo.link.link import Link, sampled
from qmimo.reception.burst import Pending
from qmimo.reception.detectors.registry import portable
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.options import Options, checked_options
from qmimo.reception.receiver import checked_samples, decode_bursts
from qmimo.reception.results import Frame
from qmimo.reception.stream import FrameStream

_PLACE = re.compile(r"(?<=at sample )\d+")  # in the receiver's warnings


class _Outcome(NamedTuple):
    """A stretch's frames and warnings, with places counted from the start of the recording, and where it ended."""

    frames: list[Frame]
    warnings: list[str]
    last: int


class _Job:
    """One stretch, as a task. It is a class of its own so that Dask does not look inside it."""

    def __init__(self, receiver: tuple[Link, Tuning, Options], stretch: Stretch, parcel: FileParcel | SampleParcel):
        self.receiver, self.stretch, self._parcel = receiver, stretch, parcel

    def run(self) -> _Outcome | None:
        """None if the worker cannot read the recording."""
        try:
            with kept_warnings() as notes:
                frames, last = self._decode(self._parcel.chunks())
        except Unreadable:
            return None
        return _Outcome(frames, [note for note in map(self._placed, notes) if note], last)

    def _decode(self, chunks: Iterator[Array]) -> tuple[list[Frame], int]:
        (link, tuning, _), stream = self.receiver, None
        frames, position = [], self.stretch.first
        for chunk in chunks:
            stream = stream or FrameStream(link, chunk.shape[1], tuning)
            frames += self._frames(stream.push(checked_samples(chunk, tuning)))
            position += len(chunk)
        return frames + self._frames(stream.flush() if stream else []), position

    def _frames(self, found: list[Pending]) -> list[Frame]:
        link, _, options = self.receiver
        placed = (each._replace(sample=self.stretch.first + each.sample) for each in found)
        return decode_bursts(link, [each.burst() for each in placed if self.stretch.reports(each.sample)], options)

    def _placed(self, note: str) -> str:
        """A warning with its place in the recording, or nothing if that place is another stretch's."""
        if not (place := _PLACE.search(note)):
            return note
        sample = self.stretch.first + int(place[0])
        return _PLACE.sub(str(sample), note, 1) if self.stretch.start <= sample < self.stretch.end else ""


def decode_on_cluster(
    address: str,
    link: Link,
    capture: Capture,
    options: Mapping[str, Any],
    advance: Callable[[int], object] = lambda samples: None,
) -> Generator[Frame, None, None]:
    """The frames that `Receiver.decode` gives, decoded by the Dask cluster at ``address``.

    ``options`` are the keywords of `Receiver`, and ``advance`` hears of each further number of samples that is done.
    """
    with open_pool(1, address) as pool:
        yield from decode_in_stretches(pool, link, capture, options, advance)


def decode_in_stretches(
    pool: Pool, link: Link, capture: Capture, options: Mapping[str, Any], advance: Callable[[int], object]
) -> Iterator[Frame]:
    """`decode_on_cluster` on any pool."""
    keywords = dict(options)
    tuning = Tuning.taken_from(keywords)
    tuning = replace(tuning, sample_rate=tuning.sample_rate or capture.sample_rate)
    link = sampled(link, tuning.sample_rate, tuning.samples_per_symbol)
    checked = checked_options(link, keywords)
    if np.ndim(checked.prior_llrs) > 2:
        raise QmimoError("prior LLRs for each frame need the frames' numbers, which a cluster's workers do not know")
    FrameStream(link, capture.antennas, tuning)  # refuses here what every worker would
    receiver = link, tuning, replace(checked, detector=portable(checked.detector))

    def results() -> Iterator[tuple[Stretch, list[Frame]]]:
        for stretch, outcome in _Dispatch(pool, receiver, capture).outcomes():
            for note in outcome.warnings:
                warnings.warn(note, QmimoWarning, stacklevel=1)
            advance(min(stretch.end, outcome.last) - stretch.start)
            yield stretch, outcome.frames

    return joined(results())


class _Dispatch:
    """Keeps the pool busy with a recording's stretches. Only a few are ahead of the oldest, which keeps memory flat."""

    def __init__(self, pool: Pool, receiver: tuple[Link, Tuning, Options], capture: Capture) -> None:
        self._pool, self._receiver, self._capture = pool, receiver, capture
        self._shared_disk = True
        self._pending: deque[tuple[Stretch, Future]] = deque()

    def outcomes(self) -> Iterator[tuple[Stretch, _Outcome]]:
        """Each stretch's, in order."""
        parcels, pending = self._parcels(), self._pending
        while self._top_up(parcels) or pending:
            if not pending:
                time.sleep(0.2)  # a cluster with no workers yet
            elif not pending[0][1].done():
                wait([pending[0][1], *(future for _, future in pending if not future.done())], 1, FIRST_COMPLETED)
            elif (outcome := pending[0][1].result()) is not None:
                yield pending.popleft()[0], outcome
            else:
                self._shared_disk, stretch = False, pending[0][0]
                pending[0] = stretch, self._submit(stretch, self._parcel(stretch))

    def _top_up(self, parcels: Iterator[tuple[Stretch, FileParcel | SampleParcel]]) -> bool:
        """Start the stretches for which there is room. May there be more?"""
        width, pending = self._pool.width(), self._pending
        while len(pending) < 2 * width and sum(not future.done() for _, future in pending) < width:
            try:
                stretch, parcel = next(parcels)
            except StopIteration:
                return False
            except (QmimoError, OSError) as error:  # a fault of the recording comes after the frames before it
                failed: Future = Future()
                failed.set_exception(error)
                pending.append((Stretch(0, 0, 0, 0, 0), failed))
                return False
            pending.append((stretch, self._submit(stretch, parcel)))
        return True

    def _submit(self, stretch: Stretch, parcel: FileParcel | SampleParcel) -> Future:
        return self._pool.submit(_Job.run, _Job(self._receiver, stretch, parcel))

    def _parcels(self) -> Iterator[tuple[Stretch, FileParcel | SampleParcel]]:
        capture = self._capture
        cut = stretches(self._receiver[0], capture.antennas, capture.length)
        if capture.seekable and capture.length:
            return ((stretch, self._parcel(stretch)) for stretch in cut)
        return streamed(capture, cut)

    def _parcel(self, stretch: Stretch) -> FileParcel | SampleParcel:
        part = self._capture.part(stretch.first, stretch.last - stretch.first)
        return FileParcel(part) if self._shared_disk else SampleParcel.of(part, part.real)
