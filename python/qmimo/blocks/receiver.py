"""The whole receiver as one block."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, TimeoutError
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pmt

from gnuradio import blocks, gr
from qmimo.arrays import Array
from qmimo.blocks.support.base import PATIENCE, Hierarchy, buffer_items, describe, vectors
from qmimo.blocks.support.messages import Publisher
from qmimo.blocks.support.packets import Outbox, packet
from qmimo.blocks.support.reporting import Health, Selection
from qmimo.blocks.support.search import Found, FrameSource, SearchSettings, tuning_from
from qmimo.blocks.support.status import Status, channel_pdu
from qmimo.blocks.support.tags import USER
from qmimo.blocks.support.workers import count_workers
from qmimo.link.link import Link
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.options import Options, checked_options
from qmimo.reception.receiver import decode_bursts
from qmimo.reception.results import Frame
from qmimo.reception.workers import Pool

# Channels are large, so a reader of them holds the receiver back sooner.
_CHANNEL_BACKLOG = 64
# After so many frames without a good packet, the diagnosis need not wait for the others in the queue.
_FAILED_FRAMES = 8


class receiver(Hierarchy):
    """What `frame_sync`, `lmmse_estimator`, `packet_detector` and `packet_decoder` do in a row, with their parameters.

    It is faster than they are, because a frame goes through all stages on one thread, and not through buffers and tags.
    Packets come out on the message port ``pdus``, a summary on ``status``, and each frame's channel on ``channel``.
    The stream of equalised symbols need not be connected. ``options`` are those of `qmimo.Receiver`.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        detector: Any = "umpa",
        *,
        live: bool = False,
        sample_rate: float = 0.0,
        only_good: bool = False,
        skip_empty: bool = False,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        of_samples = {field.name: options.pop(field.name, None) for field in fields(Tuning)}
        tuning = tuning_from(of_samples | {"sample_rate": sample_rate})
        chosen = checked_options(link, {**options, "detector": detector})
        settings = SearchSettings(link, antennas, tuning, live)
        stages = _Stages(settings, chosen, Selection(only_good, skip_empty), count_workers(workers))
        size = vectors(int(antennas)).itemsize
        super().__init__("receiver", [stages.search, stages], [size], [gr.sizeof_gr_complex])
        self._stages = stages
        stages.feed(self)
        # The scheduler calls no block without a stream, so one that is never written stands beside the optional one.
        self.connect(stages, blocks.null_sink(gr.sizeof_gr_complex))
        self.connect((stages, 1), self)
        for port in ("pdus", "status", "channel"):
            self.message_port_register_hier_out(port)
            self.msg_connect(stages, port, self, port)

    def set_detector(self, detector: Any) -> None:
        """Use another detector from the next frame on."""
        self._stages.set_detector(detector)


@dataclass
class _Batch:
    """Frames that go to a thread together."""

    frames: list[Found]
    future: Future[list[Frame | Exception]]


class _Stages(FrameSource):
    def __init__(self, settings: SearchSettings, options: Options, selection: Selection, workers: int) -> None:
        link, outputs = settings.link, gr.gateway.py_io_signature(1, 2, [np.complex64, np.complex64])
        super().__init__("receiver", settings, outputs, least_room=3 * workers)
        for port in (0, 1):
            self.set_min_output_buffer(port, buffer_items(vectors(1), link.users * link.payload_symbols))
        self._link, self._options, self._selection, self._workers = link, options, selection, workers
        self._pdus, self._reports = Publisher(self, "pdus"), Publisher(self, "status")
        self._channels = Publisher(self, "channel", _CHANNEL_BACKLOG)
        self._health, self._status, self._symbols = Health(self.log), Status(link), Outbox(1)

    def set_detector(self, detector: Any) -> None:
        self._options = checked_options(self._link, {**vars(self._options), "detector": detector})

    def begin(self) -> None:
        super().begin()
        self._pool = Pool(self._workers)
        if not self.resuming:
            self._status, self._symbols = Status(self._link), Outbox(1)
        for batch, place in self.queue:
            if place == 0 and batch.future.cancel():  # left undone by the last pool
                batch.future = self._submit(batch.frames)

    def end(self) -> None:
        super().end()
        self._pool.close()
        self._symbols.skip_broken_packet()
        self._health.conclude()

    def is_judged(self) -> bool:
        return super().is_judged() or self._status.frames >= _FAILED_FRAMES

    def conclude(self) -> None:
        self._report()

    def prepare(self, frames: list[Found]) -> list[tuple[_Batch, int]]:
        count = -(-len(frames) // self._workers)
        parts = [frames[first : first + count] for first in range(0, len(frames), count)]
        batches = [_Batch(part, self._submit(part)) for part in parts]
        return [(batch, place) for batch in batches for place in range(len(batch.frames))]

    def _submit(self, frames: list[Found]) -> Future[list[Frame | Exception]]:
        return self._pool.submit(lambda: [self._decode(found) for found in frames])

    def _decode(self, found: Found) -> Frame | Exception:
        try:
            return decode_bursts(self._link, [found.pending.burst()], self._options)[0]
        except Exception as error:
            return error

    def hand_on(self, outputs: Sequence[Array]) -> list[int] | None:
        if self._reports.subscribed and self._status.is_due() and not self._reports.congested():
            self._report()
        wanted, deadline = len(outputs) > 1, time.monotonic() + PATIENCE
        if self._symbols and not wanted:  # disconnected during a lock
            self._symbols = Outbox(1)
        if not (self.queue or self._symbols):
            return None
        filled = self._symbols.write(self, outputs[1]) if wanted else 0
        while self.queue and not self._symbols and time.monotonic() < deadline and not self._congested():
            batch, place = self.queue[0]
            try:
                found, decoded = batch.frames[place], batch.future.result(0 if filled else PATIENCE)[place]
            except TimeoutError:
                break
            self.pop()
            if isinstance(decoded, Exception):
                self.drop(f"frame {found.pending.index}: {describe(decoded)}")
                continue
            self._publish(found, decoded)
            if wanted:
                self._queue_symbols(found, decoded)
                filled = self._symbols.write(self, outputs[1], filled)
        return [0, filled][: len(outputs)]

    def _congested(self) -> bool:
        return self._pdus.congested() or self._channels.congested()

    def _publish(self, found: Found, decoded: Frame) -> None:
        self._health.note_faults(decoded.faults)
        self._health.note_fallback(decoded.packets[0].fallback)
        self._status.note(decoded)
        if self._status.good:
            self.search.doctor.dismiss()
        for pdu in self._selection.pdus(decoded.packets, decoded.faults, found.dropped, found.tags):
            self._pdus.publish(pdu)
        if self._channels.subscribed:
            self._channels.publish(channel_pdu(decoded, self._link))

    def _report(self) -> None:
        cutter, finding = self.search.cutter, self.search.doctor.finding
        stream = {"samples": cutter.position, "sample_rate": cutter.tuning.sample_rate, "diagnosis": finding}
        self._reports.publish(self._status.message(stream | {"dropped": self.search.dropped + self.dropped}))

    def _queue_symbols(self, found: Found, decoded: Frame) -> None:
        tags = [tag._replace(offset=0) for tag in found.tags]
        for sent, row in zip(decoded.packets, decoded.symbols.T):
            self._symbols.append(packet(row, {USER: pmt.from_long(sent.user)}, tags))
