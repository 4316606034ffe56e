"""Writing a SigMF recording."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qmimo import limits
from qmimo.capture import sigmf_metadata as sigmf
from qmimo.capture.atomic import AtomicFile, PathName, check_output
from qmimo.capture.frame_annotation import frame_annotation
from qmimo.capture.packing import Packing
from qmimo.capture.raw_writer import RawWriter
from qmimo.errors import QmimoError
from qmimo.link.link import Link


def sigmf_paths(path: PathName) -> tuple[Path, Path]:
    """The metadata and dataset files of the recording that ``path`` names: by either of them, or by their stem."""
    name = os.fspath(path)
    stem = next((name[: -len(end)] for end in (sigmf.META, sigmf.DATA, ".sigmf") if name.lower().endswith(end)), name)
    if os.path.basename(stem) in ("", ".", ".."):
        raise QmimoError(f"{name!r} does not name a recording; add a name such as 'capture'")
    return Path(stem + sigmf.META), Path(stem + sigmf.DATA)


class SigmfWriter(RawWriter):
    """Writes ``meta_path`` and ``data_path``, which appear together on `close`. See `RawWriter` for the samples.

    ``link`` is embedded as ``qmimo:link``. ``fields`` are further global fields, in the core or qmimo namespace::

        with SigmfWriter("out", antennas=8, format="ci8", link=link) as writer:
            writer.write(samples)
    """

    def __init__(
        self,
        path: PathName,
        antennas: int,
        *,
        format: str | None = None,
        sample_rate: float | None = None,
        link: Link | None = None,
        description: str | None = None,
        fields: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        self.meta_path, self.data_path = sigmf_paths(path)
        check_output(self.meta_path, overwrite)
        self._overwrite = overwrite
        self._link = link
        self._fields = sigmf.new_global() | dict(fields or {})
        if sample_rate is not None:
            self._fields["core:sample_rate"] = limits.real_number("the sample rate", sample_rate, 1, 1e12)
        if description is not None:
            self._fields["core:description"] = description
        if link is not None:
            self._fields["qmimo:link"] = link.to_dict()
        self._segments: list[dict[str, Any]] = [{"core:sample_start": 0}]
        super().__init__(self.data_path, antennas, format=format or "cf32", overwrite=overwrite)
        self._digest = self._sha512 = hashlib.sha512()
        self._annotations = sigmf.AnnotationSpool()
        if fault := sigmf.schema_fault(self._metadata()):
            self.discard()
            raise QmimoError(f"{self.meta_path} would not be valid SigMF: {fault}")

    def segment(self, *, time: tuple[int, float] | None = None, frequency: float | None = None) -> None:
        """State the time of the next sample, as in ``rx_time``, or the centre frequency from it on, in Hz."""
        stated: dict[str, Any] = {}
        if time is not None:
            stated["core:datetime"] = sigmf.format_time(time)
        if frequency is not None:
            stated["core:frequency"] = limits.real_number("the centre frequency", frequency, -1e12, 1e12)
        last = self._segments[-1]
        if last["core:sample_start"] != self.length:
            # A segment inherits nothing in SigMF, but a radio stays tuned.
            tuned = {key: last[key] for key in last.keys() & {"core:frequency"}}
            self._segments.append({"core:sample_start": self.length, **tuned})
        self._segments[-1].update(stated)

    def annotate(self, start: int, count: int, label: str, fields: Mapping[str, Any] | None = None) -> None:
        """Label ``count`` samples from ``start``. ``fields`` are further keys, in the core or qmimo namespace."""
        place = {"core:sample_start": max(0, int(start)), "core:sample_count": max(0, int(count + min(0, start)))}
        self._annotations.add({**place, "core:label": label, **(fields or {})})

    def add_frame(self, frame: Any) -> None:
        """Annotate a decoded `qmimo.Frame`. One thread may do this while another writes samples."""
        if self._link is None:
            raise QmimoError("annotating a frame needs the link")
        self._annotations.add(frame_annotation(frame, self._link.frame_samples))

    def discard(self) -> None:
        super().discard()
        self._annotations.close()

    def _metadata(self) -> dict[str, Any]:
        fields = {"core:datatype": self.encoding.name, "core:num_channels": self.antennas, **self._fields}
        packed = isinstance(self.encoding, Packing)
        if packed:  # Other SigMF readers see plain bytes.
            packing = {"format": self.encoding.name, "antennas": self.antennas, "length": self.length}
            fields |= {"core:datatype": "ru8", "core:num_channels": 1, "qmimo:packing": packing}
        fields["core:sha512"] = self._sha512.hexdigest()
        sigmf.declare_extension(fields, optional=not packed)
        return {"global": fields, "captures": self._segments, "annotations": []}

    def _commit(self) -> None:
        with AtomicFile(self.meta_path, self._overwrite, text=True) as file:
            sigmf.write_metadata(file, self._metadata(), self._annotations)
            file.flush()
            super()._commit()
