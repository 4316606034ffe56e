"""GNU Radio's file-meta recordings, with the headers among the samples or in a ``.hdr`` file beside them.

Each segment has a header, a serialised PMT dictionary, and then a second dictionary of the stream's other tags.
"""

import io
import itertools
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from qmimo import limits
from qmimo.capture.capture import Capture, Segment, positive_rate
from qmimo.capture.datatypes import Datatype
from qmimo.capture.source import Extent, Source, describe, file_source, interleaved, read_bytes, warn
from qmimo.errors import QmimoError

_HEADER_BYTES = 149
_TYPES = {0: ("i", 1), 1: ("i", 2), 2: ("i", 4), 3: ("i", 4), 4: ("i", 8), 5: ("f", 4), 6: ("f", 8)}
_SCALARS = {0x03: ">i", 0x04: ">d", 0x05: ">16s", 0x0B: ">Q", 0x0D: ">q"}
_VECTOR_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_NULL, _PAIR, _DICT = 0x06, 0x07, 0x09
_DAMAGE = (struct.error, LookupError, TypeError, ValueError, RecursionError, OverflowError)
# A recording with more segments than this starts without a known length.
_SEGMENTS_COUNTED = 2000


@dataclass(frozen=True)
class _Header:
    datatype: Datatype
    item_bytes: int
    rate: float | None
    time: tuple[int, float] | None
    frequency: float | None
    extent: Extent


def open_file_meta(source: Source, antennas: int | None) -> Capture:
    """The recording, named by either file. Each element of a vector item is an antenna.

    ``antennas`` splits a stream of single items, in which they were interleaved.
    """
    data, headers = source, source
    if source.name.endswith(".hdr"):
        data = file_source(source.name.removesuffix(".hdr"))
    elif os.path.isfile(source.name + ".hdr") and _parse(source.head(_HEADER_BYTES)) is None:
        headers = file_source(source.name + ".hdr")
    chain = _Chain(headers, data)
    counted = list(itertools.islice(chain.headers(), _SEGMENTS_COUNTED))
    first = counted[0]
    width = first.item_bytes // first.datatype.period_bytes
    split = antennas if antennas and width == 1 and not first.datatype.real else 1
    capture = interleaved(
        data, "GNU Radio file-meta", first.datatype, width * split, chain, measure=len(counted) < _SEGMENTS_COUNTED
    )

    def segments() -> Iterator[Segment]:
        items = 0
        for header in chain.headers():
            yield Segment(items // split, header.time, header.frequency)
            items += (header.extent[1] or 0) // first.item_bytes

    capture = replace(capture, sample_rate=first.rate and first.rate / split, segments=segments)
    return capture if headers is data and len(counted) > 1 else describe(capture, data, first.datatype, first.extent)


@dataclass
class _Chain:
    """The headers of a recording. Iterating gives the extents of its samples."""

    source: Source
    data: Source
    warned: bool = False

    def __iter__(self) -> Iterator[Extent]:
        return (header.extent for header in self.headers())

    def headers(self) -> Iterator[_Header]:
        attached = self.source is self.data
        position, offset, end = 0, 0, self.source.size or 0
        first = None
        with self.source.open() as file:
            while position < end or first is None:
                file.seek(position)
                header = _read_header(file)
                if header is None or first not in (None, (header.datatype, header.item_bytes)):
                    if first is None:
                        raise QmimoError(f"{self.source.name} does not start with a GNU Radio file-meta header")
                    if not self.warned:
                        warn(f"{self.source.name}: the header at byte {position} is damaged; the rest is left out")
                    self.warned = True
                    return
                first = (header.datatype, header.item_bytes)
                size = header.extent[1] or 0
                position += header.extent[0]
                if attached:
                    offset, position = position, position + size
                # A flowgraph that was killed never wrote its last segment's size, and maybe not its last headers.
                if attached and size == 0 and position < end:
                    file.seek(position)
                    unfinished = _read_header(file) is None
                else:
                    unfinished = not attached and position >= end and offset + size <= (self.data.size or 0)
                yield replace(header, extent=(offset, None if unfinished else size))
                if unfinished:
                    return
                offset += size


def _read_header(file: Any) -> _Header | None:
    """The header at the file's position, with an extent that counts from there; None if it is not one."""
    fields = _parse(read_bytes(file, _HEADER_BYTES))
    if fields is None:
        return None
    try:
        start, size, item_bytes = fields["strt"], fields["bytes"], fields["size"]
        kind, part_bytes = _TYPES[fields["type"]]
        datatype = Datatype(kind, part_bytes, real=not fields["cplx"])
        if not all(type(number) is int for number in (start, size, item_bytes)):
            return None
        if start < _HEADER_BYTES or size < 0 or item_bytes < 1 or item_bytes % datatype.period_bytes:
            return None
        seconds, fraction = fields.get("rx_time", (0, 0.0))
        time = (int(seconds), float(fraction)) if seconds >= 0 and 0 <= fraction < 2 else None
    except _DAMAGE:
        return None
    extra = _parse(read_bytes(file, min(start - _HEADER_BYTES, 2**16))) or {}
    frequency = extra.get("rx_freq")
    frequency = float(frequency) if isinstance(frequency, int | float) and abs(frequency) <= limits.HERTZ else None
    return _Header(datatype, item_bytes, positive_rate(fields.get("rx_rate")), time, frequency, (start, size))


def _parse(data: bytes) -> dict[str, Any] | None:
    """The dictionary serialised at the start of ``data``."""
    stream = io.BytesIO(data)
    fields = {}
    try:
        # A dictionary is a list of pairs. Older GNU Radio marks its links as pairs too.
        while (tag := _unpack(stream, "B")) in (_PAIR, _DICT):
            key, value = _value(stream)
            fields[key] = value
    except _DAMAGE:
        return None
    return fields if tag == _NULL and fields else None


def _unpack(stream: io.BytesIO, layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _value(stream: io.BytesIO) -> Any:
    tag = _unpack(stream, "B")
    if tag in (0x00, 0x01, _NULL):
        return None if tag == _NULL else tag == 0x00
    if tag in _SCALARS:
        return _unpack(stream, _SCALARS[tag])
    if tag == 0x02:
        return stream.read(_unpack(stream, ">H")).decode(errors="replace")
    if tag in (_PAIR, _DICT):
        return _value(stream), _value(stream)
    if tag in (0x08, 0x0C):
        return tuple(_value(stream) for _ in range(_unpack(stream, ">I")))
    if tag == 0x0A:
        size = _VECTOR_ITEM_BYTES[_unpack(stream, "B") & 0x7F] * _unpack(stream, ">I")
        return stream.read(_unpack(stream, "B") + size)
    raise ValueError(f"unknown PMT type {tag}")
