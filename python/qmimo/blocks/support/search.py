"""The search for frames in a stream, for `frame_sync` and `receiver`.

GNU Radio tells a block that its input has ended only once it can write no more, but the last frame is found only
then. So the work is two blocks with a queue between them: a sink that searches, and a source that hands the frames on.
The queue is also where frames are dropped when a live source must not be held up.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gnuradio import blocks
from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import DONE, PATIENCE, Block, Hierarchy, Source, buffer_items, vectors
from qmimo.blocks.support.continuity import Gap, Intake
from qmimo.blocks.support.cutting import Cut, Cutter, expected_link
from qmimo.blocks.support.diagnosing import Doctor
from qmimo.blocks.support.packets import Tag
from qmimo.blocks.support.tags import foreign
from qmimo.link.link import Link
from qmimo.reception.burst import Pending
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.receiver import CHUNK_VALUES

# Seconds without a sample after which the input counts as paused.
_PAUSE = 0.1
# A radio delivers many small transfers, and each call of the search has a price. So they gather for so many seconds.
# They fill at most half the buffer by then: they must be under this share of it, and may grow so many times.
_GATHERING, _SMALL_SHARE, _MOST_GROWTH = 6e-3, 1 / 8, 4


class Found(NamedTuple):
    """A frame, its upstream tags at offsets in symbols, and the frames dropped before it."""

    pending: Pending
    tags: list[Tag]
    dropped: int


class SearchSettings(NamedTuple):
    """What a search is told. With ``live``, it drops the frames for which there is no room."""

    link: Link
    antennas: int
    tuning: Tuning
    live: bool


def tuning_from(keywords: dict[str, Any]) -> Tuning:
    """`Tuning.taken_from`, where 0 stands for a rate that is not given, as it must in GRC."""
    rates = {key: keywords.get(key) or None for key in ("sample_rate", "samples_per_symbol")}
    return Tuning.taken_from(keywords | rates)


class FrameSource(Source):
    """The half that hands frames on.

    Attributes:
        search: The other half, which takes the samples.
        queue: What `prepare` made of each frame. Subclasses empty it with `pop`.
        closed: Whether this half has ended, so that the search is in vain.
    """

    def __init__(self, name: str, settings: SearchSettings, outputs: Any, least_room: int) -> None:
        """The queue holds ``least_room`` frames, or more if they are small."""
        link = expected_link(settings.link, settings.tuning)
        item = vectors(limits.check_antennas(settings.antennas, link.frame_samples))
        super().__init__(name, outputs)
        self.queue: deque[Any] = deque()
        self.capacity = max(buffer_items(item, link.frame_symbols, least_room) // link.frame_symbols, 1)
        self.search = _Search(name, settings, self)
        self.closed = False
        self._room = threading.Event()

    def prepare(self, frames: list[Found]) -> list[Any]:
        """What is queued for each of the frames. Runs on the search's thread."""
        raise NotImplementedError

    def hand_on(self, outputs: Sequence[Array]) -> list[int] | None:
        """Take from the queue, and give the items written to each output; None if there is nothing left to do."""
        raise NotImplementedError

    def is_judged(self) -> bool:
        """Whether the frames so far have shown what they are worth."""
        return not self.queue

    def conclude(self) -> None:
        """Called once every frame of the stream has been handed on, while the readers still listen."""

    def feed(self, hierarchy: Hierarchy) -> None:
        """Connect the search to the input of the block that the halves make up."""
        hierarchy.connect(hierarchy, self.search)
        hierarchy.connect(hierarchy, self.search.tap)

    def pop(self) -> Any:
        item = self.queue.popleft()
        # Waking the search at half empty, not for each frame, lets it work on long chunks.
        if 2 * len(self.queue) <= self.capacity and not self._room.is_set():
            self._room.set()
        return item

    def wait_for_room(self) -> bool:
        self._room.clear()
        return len(self.queue) < self.capacity or self._room.wait(PATIENCE)

    def followers(self) -> Iterable[Block]:
        return [self.search, *super().followers()]  # the halves resume together or not at all

    def begin(self) -> None:
        self.closed = False
        if not self.resuming:
            self.queue.clear()

    def end(self) -> None:
        self.closed = self.ended

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        helped = len(self.queue) < self.capacity and self.search.help()
        written = self.hand_on(outputs)
        search, at_the_end = self.search, written is None and self.search.flushed
        if not search.error and self.is_judged():
            search.doctor.consult(search.cutter.link, search.cutter.tuning, at_the_end)
        if at_the_end:
            if search.doctor.busy:
                return self.pause(PATIENCE)
            self.conclude()
            return DONE
        if helped or not any(written or [1]):
            self.wake()
        return self.produced(written) if written else 0


class _Search(Block):
    """Attributes:
    flushed: Whether the stream has ended, and all its frames are queued.
    doctor: Sees the samples until it is told that they gave a packet.
    """

    def __init__(self, name: str, settings: SearchSettings, frames: FrameSource) -> None:
        item = vectors(int(settings.antennas))
        super().__init__(name, [item])
        self._settings, self._frames = settings, frames
        self.tap = blocks.null_sink(item.itemsize)
        self._intake, self._busy = Intake(self, self._lose, self.tap), threading.Lock()
        self._start_afresh()
        # The search keeps what it needs, so a buffer of many frames would only spoil the caches.
        self._buffer, self._searched_at = buffer_items(item, self.cutter.link.frame_samples, 2), -math.inf
        self.ask_input_buffer(self._buffer)

    def _start_afresh(self) -> None:
        link, antennas, tuning, _ = self._settings
        self.cutter = Cutter(link, int(antennas), tuning, self.log.warn)
        self.doctor = Doctor(self.log)
        self._peek_at, self._input_ended, self.flushed = math.inf, False, False

    def followers(self) -> Iterable[Block]:
        return [self._frames]

    def begin(self) -> None:
        if not self.resuming:
            self._start_afresh()

    def end(self) -> None:
        self._input_ended |= self.ended
        self._frames.wake()

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        if self._frames.closed or self._input_ended:
            return DONE
        self._peek_at = math.inf
        # What was held over from a lock is not live: there is no radio to overflow behind it.
        may_drop = self._settings.live and not self._intake.backlog
        if may_drop and self._gathered(len(inputs[0])):
            return 0
        has_room = may_drop or self._frames.wait_for_room()
        with self._busy:
            window = self._intake.window(inputs[0])
            if has_room and window is not None:
                self._search(window, may_drop)
        return 0

    def _gathered(self, count: int) -> bool:
        """Wait a moment for more than ``count`` samples, if the last search was just now. True if it did."""
        since = time.monotonic() - self._searched_at
        if since >= _GATHERING or count >= _SMALL_SHARE * self._buffer:
            self._searched_at = time.monotonic()
            return False
        time.sleep(min(_GATHERING - since, (_MOST_GROWTH - 1) * since))
        return True

    def help(self) -> bool:
        """Do what needs no new samples, for which the scheduler would not call this half. True if there was any.

        The other half calls this, as it outlives the stream's end.
        """
        ended, paused = self._input_ended, time.monotonic() >= self._peek_at
        if self.flushed or not (ended or paused or self._intake.backlog) or not self._busy.acquire(blocking=ended):
            return False
        try:
            if self.error:
                self.flushed = ended
            elif (window := self._intake.window(None)) is not None:
                self._search(window, may_drop=False)
            elif ended:
                self._queue(self.cutter.flush())
                self.flushed = True
            elif paused:
                self._peek_at = math.inf
                self._queue(self.cutter.peek())
        finally:
            self._busy.release()
        return True

    def _search(self, window: Array, may_drop: bool) -> None:
        # One chunk must not fill the queue, or a live receiver would drop frames that it has time for.
        half_queue = self._frames.capacity * self.cutter.link.frame_samples // 2
        chunk = window[: min(CHUNK_VALUES // window.shape[1], half_queue)]
        tags = foreign(self._intake.tags(len(chunk)))
        self._queue(self.cutter.push(chunk, self._intake.position, tags), may_drop)
        self.doctor.see(chunk, self.cutter.link)
        self._intake.consume(len(chunk))
        self._peek_at = time.monotonic() + _PAUSE

    def _lose(self, gap: Gap) -> None:
        self._queue(self.cutter.flush())
        reason = f"frames in the {gap.items} samples that GNU Radio discarded at a lock or a stop"
        self.drop(reason, self.cutter.skip(gap.items))

    def _queue(self, cuts: list[Cut], may_drop: bool = False) -> None:
        found: list[Found] = []
        for pending, tags in cuts:
            if may_drop and len(self._frames.queue) + len(found) >= self._frames.capacity:
                self.drop(f"frame {pending.index}, because the receiver is slower than its live source")
            else:
                found.append(Found(pending, tags, self.dropped))
        if found:
            self._frames.queue.extend(self._frames.prepare(found))
            self._frames.wake()
