"""A stream of samples to a recording."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pmt

from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.annotations import FrameGatherer
from qmimo.blocks.support.base import Block, Hierarchy, buffer_items, vectors
from qmimo.blocks.support.carried_tags import read_time
from qmimo.blocks.support.messages import Inlet
from qmimo.blocks.support.packets import Tag, read_tags
from qmimo.blocks.support.values import Pmt
from qmimo.capture.atomic import PathName
from qmimo.capture.encodings import encoding_from_extension
from qmimo.capture.raw_writer import RawWriter
from qmimo.capture.sigmf_writer import SigmfWriter
from qmimo.errors import QmimoError
from qmimo.link.link import Link, check_link


class capture_sink(Hierarchy):
    """Writes a SigMF recording, or a raw file if the name ends like one (``.sc16``, ``.cfile``, ``.bin``).

    The files appear when the flowgraph ends or is stopped. If it is started or unlocked again, the recording goes on
    in files with ``-2``, ``-3`` and so on in their name. ``rx_time`` and ``rx_freq`` tags become capture segments, and
    the frames whose PDUs come in on ``pdus`` become annotations.

    Args:
        format: A sample type or a packing; by default what the extension tells, or else cf32.
        link: To embed, so that the recording decodes without a link file. Annotations need it.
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
        if link is not None:
            check_link(link)
        antennas, scale = limits.check_antennas(antennas), limits.real_number("scale", scale, 1e-30, 1e30)

        def open_writer(part: int) -> RawWriter:
            name = os.fspath(path) if part == 1 else _numbered(Path(path), part)
            if encoding_from_extension(name) or Path(name).suffix.lower() in (".bin", ".dat", ".raw", ".iq"):
                return RawWriter(name, antennas, format=format, overwrite=overwrite)
            stated = {"sample_rate": sample_rate or None, "link": link, "description": description or None}
            return SigmfWriter(name, antennas, format=format, overwrite=overwrite, **stated)  # type: ignore[arg-type]

        recorder = _Recorder(open_writer, antennas, scale, annotates=link is not None)
        inlet = Inlet("capture_sink", recorder.annotate, recorder.begin, lambda finished: recorder.end())
        super().__init__("capture_sink", [recorder, inlet], [vectors(antennas).itemsize])
        self.connect(self, recorder)
        self.take_messages("pdus", inlet)


def _numbered(path: Path, part: int) -> str:
    return os.fspath(path.with_stem(f"{path.stem}-{part}"))


class _Recorder(Block):
    """The samples end before their last packets come, so the files stay open until both ports have ended."""

    def __init__(self, open_writer: Callable[[int], RawWriter], antennas: int, scale: float, annotates: bool) -> None:
        writer = open_writer(1)
        item = vectors(antennas)
        super().__init__("capture_sink", [item])
        self.ask_input_buffer(buffer_items(item, 1024))
        weakref.finalize(self, writer.discard)  # in case the flowgraph never runs
        self._open_writer, self._writer, self._scale, self._annotates = open_writer, writer, scale, annotates
        self._frames = FrameGatherer(self._add_frame)
        self._lock = threading.Lock()
        self._open_ports = self._parts = 0

    def begin(self) -> None:
        with self._lock:
            self._open_ports += 1
            if self._open_ports == 1:
                self._parts += 1
                if self._parts > 1:
                    self._writer = self._open_writer(self._parts)

    def end(self) -> None:
        with self._lock:
            self._open_ports -= 1
            if not self._open_ports:
                self._frames.flush()
                self._writer.close()

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        samples = inputs[0] if self._scale == 1 else inputs[0] * np.float32(self._scale)
        first, written = self.nitems_read(0), 0
        for tag in read_tags(self.gateway, first, first + len(samples)):
            if tag.key in ("rx_time", "rx_freq"):
                if tag.offset - first > written:
                    self._writer.write(samples[written : tag.offset - first])
                    written = tag.offset - first
                self._start_segment(tag)
        self._writer.write(samples[written:])
        self.consume(0, len(samples))
        return 0

    def _start_segment(self, tag: Tag) -> None:
        if not isinstance(self._writer, SigmfWriter):
            return
        try:
            if tag.key == "rx_time":
                self._writer.segment(time=read_time(tag.value))
            else:
                self._writer.segment(frequency=pmt.to_python(tag.value))
        except (ValueError, OverflowError) as error:
            self.drop(f"an {tag.key} tag: {error}")

    def annotate(self, message: Pmt) -> None:
        if not (self._annotates and isinstance(self._writer, SigmfWriter)):
            raise QmimoError("annotations need a SigMF recording and a link")
        self._frames.add(message)

    def _add_frame(self, frame: SimpleNamespace) -> None:
        assert isinstance(self._writer, SigmfWriter)
        self._writer.add_frame(frame)
