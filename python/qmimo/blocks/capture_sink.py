"""A stream of samples to a recording."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import numpy as np
import pmt

from gnuradio import blocks
from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.annotations import FrameGatherer
from qmimo.blocks.support.base import Block, Hierarchy, buffer_items, vectors
from qmimo.blocks.support.carried_tags import CarriedTags, read_rate, read_time
from qmimo.blocks.support.continuity import Gap, Intake
from qmimo.blocks.support.messages import Inlet
from qmimo.blocks.support.packets import Tag
from qmimo.blocks.support.values import Pmt
from qmimo.capture.atomic import PathName
from qmimo.capture.formats.raw import RawWriter
from qmimo.capture.formats.sigmf.writer import SigmfWriter
from qmimo.capture.write import numbered, open_writer
from qmimo.errors import QmimoError
from qmimo.link.link import Link

_STORED_TAGS = ("rx_rate", "rx_time", "rx_freq")
# Packets come later than their samples, so this many of the latest parts can still be annotated.
_OPEN_PARTS = 64
# If the disk is slower than the receiver, so many frames may wait for their samples.
_EARLY_FRAMES = 4096


class capture_sink(Hierarchy):
    """Writes a SigMF recording, or another format if the name ends like one (``.sc16``, ``.cfile``, ``.wav``).

    Samples are on disk at once. If the flowgraph is started or unlocked again, the recording goes on in files with
    ``-2``, ``-3`` and so on in their name. ``rx_time`` and ``rx_freq`` tags become capture segments, and the frames
    whose PDUs come in on ``pdus`` become annotations.

    Args:
        format: A sample type or a packing; by default what the extension tells, or else cf32.
        link: To embed, so that the recording decodes without a link file. Annotations need it.
        sample_rate: In Hz; 0 takes it from an ``rx_rate`` tag.
        scale: Samples are multiplied by this, and integer types then round them.
    """

    def __init__(
        self,
        path: PathName,
        antennas: int,
        format: str | None = None,
        *,
        link: Link | None = None,
        sample_rate: float = 0.0,
        scale: float = 1.0,
        description: str = "",
        overwrite: bool = False,
    ) -> None:
        antennas, scale = limits.check_antennas(antennas), limits.real_number("scale", scale, 1e-30, 1e30)
        rate = limits.real_number("sample_rate", sample_rate or 0, 0, limits.HERTZ) or None
        stated = {"sample_rate": rate, "link": link, "description": description or None}

        def open_part(part: int) -> RawWriter:
            name = path if part == 1 else numbered(path, part)
            return open_writer(name, antennas, format=format or None, overwrite=overwrite, live=True, **stated)

        parts = _Parts(open_part, annotates=link is not None)
        recorder = _Recorder(parts, antennas, scale, rate)
        inlet = Inlet("capture_sink", parts.annotate, parts.hold, parts.release_annotations)
        super().__init__("capture_sink", [recorder, inlet], [vectors(antennas).itemsize])
        self.connect(self, recorder)
        self.connect(self, recorder.tap)
        self.take_messages("pdus", inlet)


class _Parts:
    """A recording's files. The samples end before their last packets come, so a part stays open until both have."""

    def __init__(self, open_part: Callable[[int], RawWriter], annotates: bool) -> None:
        self._open_part, self._first = open_part, open_part(1)  # which refuses a bad path now
        self._annotates = annotates and isinstance(self._first, SigmfWriter)
        self._frames = FrameGatherer(self._add_frame)
        self._lock = threading.RLock()
        self._parts: deque[tuple[int, RawWriter]] = deque(maxlen=_OPEN_PARTS)
        self._early: deque[SimpleNamespace] = deque()
        self._changed: set[RawWriter] = set()
        self._holders = self._count = self._end = 0
        self._current: RawWriter | None = None

    def hold(self) -> None:
        with self._lock:
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._current = None
                while self._changed:
                    self._changed.pop().close()

    def release_annotations(self, finished: bool) -> None:
        try:
            self._frames.flush()
        finally:
            self.release()

    def writer_at(self, position: int) -> tuple[RawWriter, bool]:
        """The writer for the samples from this ``position`` of the stream on, and whether it begins a part."""
        with self._lock:
            if self._current and position == self._end:
                return self._current, False
            self._count += 1
            self._current = self._first if self._count == 1 else self._open_part(self._count)
            self._changed.add(self._current)
            if position < self._end:  # another run
                self._parts.clear()
            self._parts.append((position, self._current))
            return self._current, True

    def reach(self, position: int) -> None:
        """The samples up to here are written."""
        with self._lock:
            self._end = position
            while self._early and self._early[0].sample < position:
                self._add_frame(self._early.popleft())

    def annotate(self, message: Pmt) -> None:
        if not self._annotates:
            raise QmimoError("annotations need a SigMF recording and a link")
        self._frames.add(message)

    def _add_frame(self, frame: SimpleNamespace) -> None:
        with self._lock:
            if frame.sample >= self._end and len(self._early) < _EARLY_FRAMES:
                self._early.append(frame)
                return
            for start, writer in self._parts:
                if start <= frame.sample < start + writer.length and isinstance(writer, SigmfWriter):
                    writer.add_frame(SimpleNamespace(**{**vars(frame), "sample": frame.sample - start}))
                    self._changed.add(writer)
                    return
        raise QmimoError(f"the frame at sample {frame.sample} is not in the recording")


class _Recorder(Block):
    def __init__(self, parts: _Parts, antennas: int, scale: float, sample_rate: float | None) -> None:
        item = vectors(antennas)
        super().__init__("capture_sink", [item])
        self.ask_input_buffer(buffer_items(item, 1024))
        self.tap = blocks.null_sink(item.itemsize)
        self._parts, self._scale, self._sample_rate = parts, scale, sample_rate
        self._intake = Intake(self, self._lose, self.tap)

    def begin(self) -> None:
        self._parts.hold()
        if not self.resuming:
            self._tags = CarriedTags(self._sample_rate, self.log.warn)
        while (samples := self._intake.window(None)) is not None:
            self._record(samples)

    def end(self) -> None:
        self._parts.release()

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        if (samples := self._intake.window(inputs[0])) is not None:
            self._record(samples)
        return 0

    def _lose(self, gap: Gap) -> None:
        self.drop(f"{gap.items} samples that GNU Radio discarded at a lock or a stop")

    def _record(self, samples: Array) -> None:
        first, written = self._intake.position, 0
        writer, is_new = self._parts.writer_at(first)
        self._tags.add([tag for tag in self._intake.tags(len(samples)) if tag.key in _STORED_TAGS])
        # A new part starts like a frame: with the time of its first sample, and the rate and frequency in force.
        tags = self._tags.take(first, len(samples)) if is_new else self._tags.within(first, len(samples))
        samples = samples if self._scale == 1 else samples * np.float32(self._scale)
        for tag in tags:
            if tag.offset > written:
                writer.write(samples[written : tag.offset])
                written = tag.offset
            self._store(writer, tag)
        writer.write(samples[written:])
        self._intake.consume(len(samples))
        self._parts.reach(first + len(samples))

    def _store(self, writer: RawWriter, tag: Tag) -> None:
        try:
            if tag.key == "rx_time":
                writer.segment(time=read_time(tag.value))
            elif tag.key == "rx_freq":
                writer.segment(frequency=pmt.to_python(tag.value))
            elif rate := read_rate(tag.value):
                writer.set_sample_rate(rate)
        except (ValueError, OverflowError) as error:
            self.drop(f"an {tag.key} tag: {error}")
