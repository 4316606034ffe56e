"""Untagged samples to tagged frames.

GNU Radio tells a block that its input has ended only once it can write no more, but the last frame is found only
then. So this is two blocks with a queue between them: a sink that searches and a source that writes. The queue is
also where frames are dropped when a live source must not be held up.
"""

import copy
import math
import threading
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import DONE, PATIENCE, Block, Hierarchy, Source, buffer_items, vectors
from qmimo.blocks.support.carried_tags import CarriedTags
from qmimo.blocks.support.packets import Outbox, Piece, packet, read_tags
from qmimo.blocks.support.tags import STATE, burst_state, foreign, write_state
from qmimo.link.link import Link
from qmimo.receiver.pilots import pilots_of
from qmimo.receiver.stages import Burst
from qmimo.receiver.sync import FrameSync

# Seconds without a sample after which the input counts as paused.
_PAUSE = 0.1


class frame_sync(Hierarchy):
    """Finds the frames in a stream of ``antennas``-vectors, and gives each as a packet at one sample a symbol.

    With ``live``, frames that the blocks downstream have no room for are dropped and counted in ``dropped``.
    ``sample_rate`` lets each frame have its own ``rx_time`` where no ``rx_rate`` tag gives the rate.
    """

    def __init__(self, link: Link, antennas: int, *, live: bool = False, sample_rate: float = 0.0) -> None:
        antennas = limits.check_antennas(antennas, link.frame_samples)
        search = _Search(link, antennas, live, limits.real_number("sample_rate", sample_rate or 0, 0, 1e15))
        size = vectors(antennas).itemsize
        super().__init__("frame_sync", [search, search.writer], [size], [size])
        self.connect(self, search)
        self.connect(search.writer, self)


class _Search(Block):
    def __init__(self, link: Link, antennas: int, live: bool, sample_rate: float) -> None:
        item = vectors(antennas)
        super().__init__("frame_sync", [item])
        self._link, self._antennas, self._live, self._sample_rate = link, antennas, live, sample_rate
        items = buffer_items(item, link.frame_samples)
        self.ask_input_buffer(items)
        self._largest_chunk = max(items // 4, 1)
        self._busy = threading.Lock()
        self.writer = _Writer(link, antennas, self)
        self._restart(0)

    def _restart(self, origin: int) -> None:
        self._sync = FrameSync(self._link, self._antennas)
        self._tags = CarriedTags(self._link.samples_per_symbol, self._sample_rate)
        self._origin = self._position = self._new_from = origin
        self._peek_at = math.inf

    def begin(self) -> None:
        self.writer.input_ended = False
        if self.nitems_read(0) != self._position:  # new buffers, so a new stream
            self._restart(self.nitems_read(0))
            self.writer.clear()

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        if self.writer.closed:
            return DONE
        if self._live or self.writer.wait_for_room():
            chunk = inputs[0][: self._largest_chunk]
            with self._busy:
                self._tags.add(foreign(read_tags(self.gateway, self._position, self._position + len(chunk))))
                self._queue(self._sync.push(chunk), may_drop=self._live)
                self._tags.skip_to(self._origin + self._sync.oldest)
                self._position += len(chunk)
                self._peek_at = time.monotonic() + _PAUSE
            self.gateway.consume(0, len(chunk))
        return 0

    def end(self) -> None:
        self.writer.input_ended = True
        self.writer.wake()

    def flush(self) -> None:
        """Queue the last frames. The writer calls this, as only it runs on after a true end of the stream."""
        if not self.error:
            self._queue(self._sync.flush())
            self._restart(self._position)

    def peek(self) -> None:
        """If the input has paused, queue the whole frames that the search would give only after more samples."""
        if time.monotonic() < self._peek_at or not self._busy.acquire(blocking=False):
            return
        try:
            self._peek_at = math.inf
            last_start = self._position - self._origin - self._link.frame_samples
            if self._sync.oldest <= last_start:
                shared = (self._link, pilots_of(self._link))
                trial = copy.deepcopy(self._sync, {id(part): part for part in shared})
                silence = np.zeros((1024, self._antennas), np.complex64)
                while trial.oldest <= last_start:
                    self._queue([burst for burst in trial.push(silence) if burst.sample <= last_start], early=True)
        finally:
            self._busy.release()

    def _queue(self, bursts: list[Burst], may_drop: bool = False, early: bool = False) -> None:
        link = self._link
        for burst in bursts:
            burst.sample += self._origin
            if burst.sample < self._new_from:
                continue
            if early:
                self._new_from = burst.sample + link.pilot_length * link.samples_per_symbol // 2 + 1
            tags = self._tags.take(burst.sample, link.frame_samples)
            if may_drop and self.writer.full:
                self.drop(f"frame {burst.index}, because the receiver is slower than its live source")
                continue
            state = write_state({"burst": burst_state(burst), "dropped": self.dropped})
            self.writer.queue.append(packet(burst.samples, {STATE: state}, tags))
        if bursts:
            self.writer.wake()


class _Writer(Source):
    def __init__(self, link: Link, antennas: int, search: _Search) -> None:
        item = vectors(antennas)
        super().__init__("frame_sync", item)
        items = buffer_items(item, link.frame_symbols)
        self.set_min_output_buffer(0, items)
        self.queue: deque[Piece] = deque()
        self.closed = self.input_ended = False
        self._search, self._outbox = search, Outbox()
        self._capacity = max(items // link.frame_symbols // 2, 1)
        self._room = threading.Condition()
        self._saw_the_end = False

    @property
    def full(self) -> bool:
        return len(self.queue) >= self._capacity

    def wait_for_room(self) -> bool:
        with self._room:
            return self._room.wait_for(lambda: not self.full, PATIENCE)

    def clear(self) -> None:
        self.queue.clear()
        self._outbox = Outbox()

    def begin(self) -> None:
        self.closed = self._saw_the_end = False

    def end(self) -> None:
        self.closed = True

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        if self._saw_the_end and not self.queue and not self._outbox:
            self._search.flush()
            if not self.queue:
                return DONE
        elif self.input_ended:
            # One more turn through the scheduler, which stops us first if the flowgraph is only being locked.
            self._saw_the_end = True
            self.wake()
        elif not self.queue:
            self._search.peek()
        filled = self._outbox.write(self, outputs[0])
        while self.queue and filled < len(outputs[0]):
            self._outbox.append(self.queue.popleft())
            filled = self._outbox.write(self, outputs[0], filled)
        with self._room:
            self._room.notify()
        return filled
