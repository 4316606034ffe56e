"""Reading SigMF recordings and collections, from a folder or an archive.

The ``sigmf`` package validates for us, but does not read: its reader hashes the whole dataset, rescales integers, and
centres unsigned types half a step off.
"""

import difflib
import hashlib
import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from qmimo import limits
from qmimo.capture.capture import Capture, Dataset, Run, Segment, positive_rate
from qmimo.capture.datatypes import NAMES, Datatype, parse_datatype
from qmimo.capture.encodings import Encoding
from qmimo.capture.formats.sigmf import metadata as sigmf
from qmimo.capture.join import join
from qmimo.capture.packing import Packing
from qmimo.capture.source import Extent, Source, file_source, interleaved, warn
from qmimo.errors import QmimoError, unknown

# Looks for a file by its path, in the file system or in an archive.
Finder = Callable[[str], Source | None]
# These only describe a recording, so it can be read even where it marks them as required.
_HARMLESS_EXTENSIONS = ("adsb", "antenna", "capture_details", "signal", "spatial", "traceability", "wifi")
_LAYOUT_KEYS = ("datatype", "num_channels", "trailing_bytes", "header_bytes", "sample_start", "dataset")


def find_file(path: str) -> Source | None:
    """The file at ``path``, whose extension may be in capitals."""
    stem, extension = os.path.splitext(path)
    return next((file_source(name) for name in (path, stem + extension.upper()) if os.path.exists(name)), None)


def open_recording(
    path: str, find: Finder = find_file, antennas: int | None = None, given: Encoding | None = None
) -> Capture:
    """The recording whose metadata file is at ``path``.

    ``antennas`` counts only where the metadata is silent, and a ``given`` type only where it differs in its sign alone.
    """
    meta = _needed(path, find, "the metadata file")
    metadata = sigmf.read_json(meta, "global")
    fields = metadata["global"]
    try:
        captures = sigmf.objects(metadata, "captures") or [{}]
        for scope in (fields, *captures):
            _check_spelling(scope)
        _check_extensions(fields)
        if antennas is not None:
            fields.setdefault("core:num_channels", antennas)
        encoding, antennas, length = _sample_type(fields)
        if isinstance(encoding, Datatype) and given is not None and given == encoding.other_sign:
            warn(f"{meta.name} states {encoding.name}; reading it as {given.name}")
            encoding, fields["core:datatype"] = given, given.name
        starts = _starts(fields, captures)
        runs = _runs(fields, captures, starts)
        headers = [_count(capture, "core:header_bytes") for capture in captures]
        trailing = _count(fields, "core:trailing_bytes")
    except QmimoError as error:
        raise QmimoError(f"{meta.name}: {error}") from None
    data = _dataset(path, meta, fields, find)
    extents = _extents(starts, headers, antennas * encoding.period_bytes, data.size, trailing)
    capture = interleaved(data, "SigMF", encoding, antennas, extents)
    if length is not None:
        capture = capture.first(length)  # without the samples that only fill the last byte
    if capture.length and max(starts) > capture.length:
        warn(f"{data.name} holds {capture.length} samples, but its metadata describes some from {max(starts)} on")
    segments = [
        Segment(start, sigmf.stated_time(stated), _frequency(stated)) for start, stated in zip(starts, captures)
    ]
    checksum = fields.get("core:sha512")
    return replace(
        capture,
        name=meta.name if capture.length != 0 else data.name,
        sample_rate=positive_rate(sigmf.number(fields.get("core:sample_rate"))),
        segments=lambda: sorted(segments, key=lambda segment: segment.start),
        runs=runs,
        link_fields=fields.get("qmimo:link"),
        dataset=Dataset(data.path, metadata) if data.path else None,
        metadata_paths=(meta.path,) if meta.path else (),
        checks=(partial(_verify_recording, meta.name, metadata, data, checksum),),
    )


def open_collection(path: str, find: Finder = find_file) -> Capture:
    """The streams of a collection, as antennas in the order listed."""
    source = _needed(path, find, "the collection")
    collection = sigmf.read_json(source, "collection")["collection"]
    streams = collection.get("core:streams")
    streams = [streams] if isinstance(streams, dict) else streams
    if not isinstance(streams, list) or not 0 < len(streams) <= limits.ANTENNAS:
        raise QmimoError(f"{source.name}: core:streams must list from 1 to {limits.ANTENNAS} recordings")
    members, checks = [], []
    for stream in streams:
        pair = [stream.get("name"), stream.get("hash")] if isinstance(stream, dict) else stream
        name, checksum = [*pair, None, None][:2] if isinstance(pair, list) else (pair, None)
        if not isinstance(name, str):
            raise QmimoError(f"{source.name}: each of core:streams needs a name")
        name = name.replace("\\", "/").removesuffix(sigmf.META).removesuffix(sigmf.DATA) + sigmf.META
        # A collection that has moved may still hold the folders in which it was made.
        places = [posixpath.join(posixpath.dirname(path), part) for part in (name, posixpath.basename(name))]
        place = next((place for place in places if find(place)), places[0])
        meta = _needed(place, find, f"a stream of {source.name}")
        members.append(open_recording(place, find))
        if checksum:
            checks.append(partial(_verify, meta, checksum))
    capture = join(members)
    return replace(
        capture,
        name=source.name,
        format=f"collection of {capture.format}",
        link_fields=collection.get("qmimo:link", capture.link_fields),
        checks=(*checks, *capture.checks),
    )


def _needed(path: str, find: Finder, role: str) -> Source:
    source = find(path)
    if source is None:
        raise QmimoError(f"{path}, {role}, is missing")
    return source


def _count(fields: dict[str, Any], key: str) -> int:
    value = fields.get(key)
    return 0 if value is None else limits.whole_number(key, sigmf.number(value), 0, 2**63)


def _frequency(capture: dict[str, Any]) -> float | None:
    value = sigmf.number(capture.get("core:frequency"))
    return float(value) if isinstance(value, int | float) and abs(value) <= limits.HERTZ else None


def _check_spelling(fields: dict[str, Any]) -> None:
    """Refuse a near miss of a key that decides where the samples lie: to ignore it would misread them."""
    for key in fields:
        bare = re.sub(r"^\W*core[\W_]*", "", key.lower())
        name = _nearest_layout_key(bare)
        if name is not None and f"core:{name}" not in fields:
            raise QmimoError(f"unknown key {key!r}; did you mean 'core:{name}'?")


@lru_cache(256)
def _nearest_layout_key(name: str) -> str | None:
    return None if ":" in name else next(iter(difflib.get_close_matches(name, _LAYOUT_KEYS, n=1, cutoff=0.88)), None)


def _check_extensions(fields: dict[str, Any]) -> None:
    extensions = fields.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else [extensions]:
        if not isinstance(extension, dict):
            continue
        name, version = extension.get("name"), str(extension.get("version", sigmf.EXTENSION_VERSION))
        required = extension.get("optional") is False
        if name == "qmimo":
            if required and version.partition(".")[0] not in ("0", sigmf.EXTENSION_VERSION[0]):
                raise QmimoError(f"version {version} of the qmimo extension needs a newer gr-qmimo")
        elif required and name not in _HARMLESS_EXTENSIONS:
            raise QmimoError(f'it requires the unknown extension {name!r}; set "optional": true to read it without')


def _sample_type(fields: dict[str, Any]) -> tuple[Encoding, int, int | None]:
    """The encoding, the antennas, and the length where the dataset's size does not tell it."""
    packing = fields.get("qmimo:packing")
    if packing is not None:
        if not isinstance(packing, dict) or not str(packing.get("format")).startswith("packed"):
            raise QmimoError("qmimo:packing must be an object with a packed format")
        length = _count(packing, "length") if "length" in packing else None
        return Packing(packing["format"]), limits.check_antennas(packing.get("antennas")), length
    if "core:datatype" not in fields:
        raise QmimoError("the key 'core:datatype' is missing")
    datatype = parse_datatype(str(fields["core:datatype"]))
    if datatype is None:
        names = [name if name.endswith("8") else f"{name}_le" for name in NAMES]
        raise unknown("core:datatype", fields["core:datatype"], names)
    channels = sigmf.number(fields.get("core:num_channels", 1))
    return datatype, limits.whole_number("core:num_channels (antennas)", channels, 1, limits.ANTENNAS), None


def first_index(fields: dict[str, Any], captures: list[dict[str, Any]]) -> int:
    """The index that the metadata gives to the dataset's first sample.

    Indices should count from ``core:offset``, but many writers count from 0 whatever the offset.
    """
    offset = _count(fields, "core:offset")
    stated = [_count(capture, "core:sample_start") for capture in captures if "core:sample_start" in capture]
    return offset if min(stated, default=offset) >= offset else 0


def _starts(fields: dict[str, Any], captures: list[dict[str, Any]]) -> list[int]:
    first = first_index(fields, captures)
    starts = [max(0, _count(capture, "core:sample_start") - first) for capture in captures]
    if starts != sorted(starts) and any(capture.get("core:header_bytes") for capture in captures):
        raise QmimoError("captures must be in order of core:sample_start")
    return starts


def _runs(fields: dict[str, Any], captures: list[dict[str, Any]], starts: list[int]) -> tuple[Run, ...]:
    """By ``core:global_index``, or else by ``core:offset``. An index that does not skip ahead starts no run."""
    indices = [sigmf.number(capture.get("core:global_index")) for capture in captures]
    stated = sorted(
        Run(start, int(index))
        for start, index in zip(starts, indices)
        if isinstance(index, int | float) and 0 <= index < 2**63
    )
    runs = [Run(0, _count(fields, "core:offset"))]
    if stated and stated[0].start == min(starts):
        runs = [Run(0, stated[0].counted - stated[0].start)]
    for run in stated:
        if run.start > runs[-1].start and run.counted - run.start > runs[-1].counted - runs[-1].start:
            runs.append(run)
    return tuple(runs)


def _dataset(path: str, meta: Source, fields: dict[str, Any], find: Finder) -> Source:
    place = posixpath.splitext(path)[0] + sigmf.DATA
    if name := fields.get("core:dataset"):
        # The specification allows no folder here, so one that is given is where the file used to be.
        place = posixpath.join(posixpath.dirname(path), posixpath.basename(str(name).replace("\\", "/")))
    if fields.get("core:metadata_only") is True and not find(place):
        raise QmimoError(f"{meta.name} is metadata only: it comes with no samples")
    return _needed(place, find, f"the dataset of {meta.name}")


def _extents(starts: list[int], headers: list[int], sample_bytes: int, size: int | None, trailing: int) -> list[Extent]:
    extents: list[Extent] = []
    offset, sample = 0, 0
    end = None if size is None else max(0, size - trailing)
    for start, header in zip(starts, headers):
        if header:
            length = (start - sample) * sample_bytes
            if end is not None and offset + length > end:
                break
            extents.append((offset, length))
            offset, sample = offset + length + header, start
    return [*extents, (offset, None if end is None else max(0, end - offset))]


def _verify_recording(name: str, metadata: dict[str, Any], data: Source, checksum: object) -> None:
    if fault := sigmf.schema_fault(metadata):
        warn(f"{name} is not valid SigMF: {fault}")
    if checksum:
        _verify(data, checksum)
    else:
        warn(f"{name} holds no checksum to verify")


def _verify(source: Source, checksum: object) -> None:
    digest = hashlib.sha512()
    with source.open() as file:
        while block := file.read(2**20):
            digest.update(block)
    if digest.hexdigest() != str(checksum).strip().lower():
        raise QmimoError(f"{source.name} does not match its SHA-512 checksum")
