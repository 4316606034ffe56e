"""Opening a recording of any format."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qmimo import limits
from qmimo.capture.atomic import PathName
from qmimo.capture.capture import Capture
from qmimo.capture.encodings import Encoding, parse_encoding
from qmimo.capture.formats.digital_rf import PROPERTIES, is_digital_rf, open_digital_rf
from qmimo.capture.formats.file_meta import open_file_meta
from qmimo.capture.formats.hdf5 import open_hdf5
from qmimo.capture.formats.heimdall import SYNC_WORD, open_heimdall
from qmimo.capture.formats.mat import open_mat
from qmimo.capture.formats.npy import open_npy
from qmimo.capture.formats.raw import open_raw
from qmimo.capture.formats.sigmf.metadata import COLLECTION, DATA, META, read_json
from qmimo.capture.formats.sigmf.reader import find_file, open_collection, open_recording
from qmimo.capture.formats.wav import open_wav
from qmimo.capture.join import join, pair_up
from qmimo.capture.source import Source, file_source, warn
from qmimo.errors import QmimoError

CONTAINERS = ("sigmf", "file-meta", "wav", "npy", "mat", "hdf5", "iqf")
_ARCHIVE = re.compile(r"\.sigmf(\.(tar|gz|xz|bz2|zip|tar\.gz|tar\.xz))?$", re.IGNORECASE)
_SIGNATURES = {
    "wav": re.compile(rb"(RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL),
    "npy": re.compile(rb"\x93NUMPY"),
    "mat": re.compile(rb"MATLAB \d\.\d MAT-file"),
    "hdf5": re.compile(rb"\x89HDF\r\n\x1a\n"),
    "iqf": re.compile(re.escape(SYNC_WORD) + rb"[\x00-\x05]\x00\x00\x00"),
    "file-meta": re.compile(rb"[\x07\x09]\x07\x02\x00.(strt|bytes|size|type|cplx|rx_rate|rx_time|version)", re.DOTALL),
}


class _Told(NamedTuple):
    """What the user says of one file. ``container`` and ``encoding`` both come from the format."""

    container: str | None
    encoding: Encoding | None
    antennas: int | None
    variables: Sequence[str] | None
    planar: bool


def open_capture(
    path: PathName | Sequence[PathName],
    format: str | None = None,
    antennas: int | None = None,
    *,
    planar: bool = False,
    variable: str | Sequence[str] | None = None,
    sample_rate: float | None = None,
    requantize: int | None = None,
    verify: bool = False,
) -> Capture:
    """Open a recording. Its samples are not read until they are asked for.

    Args:
        path: One file or folder, ``-`` for standard input, or several whose antennas are put side by side.
        format: For a raw file, a sample type such as ``sc16``, or a packing (see `packing`). ``pairs`` takes a real
            recording's values as I and Q in turn. One of `CONTAINERS` is needed only for a pipe.
        antennas: In all. A raw file has 1 by default; a file that states another number is refused.
        planar: Whether a raw file holds one antenna after another.
        variable: The array of a MATLAB or HDF5 file, or the channel of a Digital RF folder. Several, as a list or
            with commas, are put side by side.
        sample_rate: In Hz. It outranks the recording's own.
        requantize: Coarsen the samples to this many bits.
        verify: Check the SigMF checksums now, which reads the whole recording.
    """
    files = _files(path)
    if antennas is not None and limits.check_antennas(antennas) != 1 and antennas % len(files):
        raise QmimoError(f"{antennas} antennas cannot be shared equally among {len(files)} files")
    each = None if antennas is None else max(1, int(antennas) // len(files))
    format = (format or "").strip().lower()
    told = _Told(
        container=format if format in CONTAINERS else None,
        encoding=None
        if format in ("", "auto", "pairs", *CONTAINERS)
        else parse_encoding(format, ("pairs", *CONTAINERS)),
        antennas=None if format == "pairs" else each,
        variables=[name.strip() for name in variable.split(",")] if isinstance(variable, str) else variable,
        planar=planar,
    )
    captures = [_open_one(names, told) for names in files]
    captures = [pair_up(capture, each) for capture in captures] if format == "pairs" else captures
    if odd := next((capture for capture in captures if each not in (None, capture.antennas)), None):
        raise QmimoError(f"{odd.name} states that it has {odd.antennas} antennas, not {each}")
    if sample_rate is not None:
        rate = limits.real_number("the sample rate", sample_rate, 1e-9, limits.HERTZ)
        captures = [replace(capture, sample_rate=rate) for capture in captures]
    capture = join(captures)
    if capture.length == 0:
        raise QmimoError(f"{capture.name} is empty: it holds no whole sample")
    if requantize is not None:
        from qmimo.capture.requantize import requantized

        capture.check_complex()
        capture = requantized(capture, requantize)
    if verify and not capture.checks:
        warn(f"{capture.name} holds no checksum to verify")
    for check in capture.checks if verify else ():
        check()
    return capture


def _files(path: PathName | Sequence[PathName]) -> list[list[str]]:
    """The names of each recording that goes side by side. Only Heimdall's has several, which follow one another."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not all(
        isinstance(name, str | os.PathLike) and name for name in paths or [""]
    ):
        raise QmimoError("name a recording to read")
    names = _without_partners([os.path.expanduser(name) for name in paths])
    if len(names) == 1 and os.path.isdir(names[0]):
        names = [os.path.join(names[0], name) for name in os.listdir(names[0]) if name.endswith(".iqf")] or names
    if all(name.lower().endswith(".iqf") for name in names):
        return [names]
    limits.check_antennas(len(names))
    return [[name] for name in names]


def _without_partners(names: list[str]) -> list[str]:
    """The names without a pair's second file: a pattern such as ``capture.*`` gives both files of a pair."""
    twice = next((name for index, name in enumerate(names) if name in names[:index]), None)
    if twice is not None:
        if twice == "-" or not os.path.isfile(twice):
            raise QmimoError(f"{twice} is named twice")
        warn(f"{twice} is named twice, so two antennas have the same samples")
    partners = {name.removesuffix(META) + DATA for name in names if name.endswith(META)}
    partners |= {name + ".hdr" for name in names}
    return [name for name in names if name not in partners]


def _open_one(names: list[str], told: _Told) -> Capture:
    name = names[0]
    folder = os.path.dirname(name) or "." if os.path.basename(name) == PROPERTIES else name
    if len(names) > 1:
        capture = open_heimdall([file_source(name) for name in names])
    elif os.path.isdir(folder) and is_digital_rf(folder):
        capture = open_digital_rf(folder, told.variables)
    else:
        capture = _open_sigmf(name, told) or _open_file(file_source(name), told)
    if told.variables and not re.search("MATLAB|HDF5|Digital RF", capture.format):
        raise QmimoError(f"{name} is not a MATLAB file, HDF5 or Digital RF, so it has no {told.variables[0]!r}")
    if told.encoding is not None and not capture.format.endswith(f" {told.encoding.name}"):
        raise QmimoError(f"{name} states its own format, {capture.format}, which is not {told.encoding.name}")
    if told.planar and not capture.format.startswith("planar"):
        raise QmimoError(f"{name} is {capture.format}, which states its own layout; --planar is for raw files")
    return capture


def _open_sigmf(name: str, told: _Told) -> Capture | None:
    """The SigMF recording that ``name`` is a file or the stem of, if any."""
    stem, extension = os.path.splitext(name)
    extension = extension.lower()
    if name == "-":
        return None
    if os.path.isdir(name):
        inside = sorted(os.listdir(name))
        found = [file for file in inside if file.endswith(COLLECTION)] or [f for f in inside if f.endswith(META)]
        return _open_sigmf(os.path.join(name, found[0]), told) if len(found) == 1 else None
    if not os.path.exists(name):
        # The shell completes a pair's name as far as "capture.sigmf-".
        meta = re.sub(r"\.(sigmf-?)?$", "", name) + META
        return open_recording(meta, antennas=told.antennas, given=told.encoding) if os.path.exists(meta) else None
    if extension == META:
        return open_recording(name, antennas=told.antennas, given=told.encoding)
    if extension == COLLECTION:
        return open_collection(name)
    if extension == DATA:
        described = told.encoding is None or (find_file(stem + META) and not told.planar)
        return open_recording(stem + META, antennas=told.antennas, given=told.encoding) if described else None
    if _ARCHIVE.search(name):
        return _open_file(file_source(name), told._replace(container="sigmf"))
    # A non-conforming dataset. Flags outrank its metadata, which an earlier decoding may have written.
    for path in () if told.encoding or told.antennas else (stem + META, name + META):
        if os.path.isfile(path) and _names_dataset(path, name):
            return open_recording(path)
    return None


def _names_dataset(meta: str, name: str) -> bool:
    try:
        return read_json(file_source(meta), "global")["global"].get("core:dataset") == os.path.basename(name)
    except QmimoError:
        return False


def _container(source: Source, encoding: Encoding | None) -> str | None:
    """The container that a file's first bytes show, or failing those its extension."""
    if source.size is None:
        return None
    head = source.head(32)
    found = next((name for name, signature in _SIGNATURES.items() if signature.match(head)), None)
    if found is None and os.path.isfile(source.name + ".hdr"):
        found = "file-meta" if _SIGNATURES["file-meta"].match(file_source(source.name + ".hdr").head(32)) else None
    extension = os.path.splitext(source.name)[1][1:].lower()
    extension = "hdf5" if extension == "h5" else extension
    return found or (extension if extension in CONTAINERS and encoding is None else None)


def _open_file(source: Source, told: _Told) -> Capture:
    if source.size == 0:
        raise QmimoError(f"{source.name} is empty")
    container = told.container or _container(source, told.encoding)
    if container is None:
        return open_raw(source, told.encoding, told.antennas, told.planar)
    if source.size is None and container != "wav":
        raise QmimoError(f"{source.name}: a pipe can carry raw samples or WAV, but not {container}; name the file")
    if container == "sigmf":
        from qmimo.capture.formats.sigmf.archive import open_archive

        return open_archive(source, told.antennas)
    if container in ("mat", "hdf5"):
        open_variable = open_mat if container == "mat" else open_hdf5
        arrays = [open_variable(source, variable) for variable in told.variables or [None]]  # type: ignore[list-item]
        return replace(join(arrays), name=source.name)
    if container == "file-meta":
        return open_file_meta(source, told.antennas)
    if container == "iqf":
        return open_heimdall([source])
    return open_wav(source) if container == "wav" else open_npy(source)
