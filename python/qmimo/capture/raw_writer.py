"""Writing samples to a file with no header."""

import hashlib
import os
from typing import TypeVar

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.capture.atomic import AtomicFile, PathName
from qmimo.capture.encodings import encoding_from_extension, parse_encoding
from qmimo.capture.source import warn
from qmimo.errors import QmimoError

_Writer = TypeVar("_Writer", bound="RawWriter")


class RawWriter:
    """Writes interleaved samples. The file appears on `close`, or at the end of a ``with`` block that did not raise.

    ``format`` is a sample type or a packing; by default it is what the extension tells, or else cf32. Samples are
    taken in the file's units: integer types round them, and one warning counts those that had to be clipped.
    """

    def __init__(self, path: PathName, antennas: int, *, format: str | None = None, overwrite: bool = False) -> None:
        self.antennas = limits.check_antennas(antennas)
        self.encoding = parse_encoding(format) if format else encoding_from_extension(path) or parse_encoding("cf32")
        if self.encoding.real:
            raise QmimoError(f"{os.fspath(path)}: the format {self.encoding.name} cannot hold complex samples")
        self.length = 0
        self._spare = np.empty(0, np.complex64)
        self._misfits = 0
        self._digest: hashlib._Hash | None = None
        self._data = AtomicFile(path, overwrite)

    def write(self, samples: Array) -> None:
        """Append (time, antennas) samples."""
        samples = np.asarray(samples)
        if samples.shape[1:] != (self.antennas,) and (samples.ndim, self.antennas) != (1, 1):
            raise QmimoError(f"samples must have shape (time, {self.antennas}), not {samples.shape}")
        values = np.concatenate([self._spare, samples.reshape(-1)]) if len(self._spare) else samples.reshape(-1)
        whole = len(values) - len(values) % self.encoding.period_values
        self._store(values[:whole])
        self._spare = values[whole:].copy()
        self.length += len(samples)

    def close(self) -> None:
        """Finish the recording. A second call does nothing."""
        if self._data.file.closed:
            return
        try:
            if len(self._spare):
                self._store(np.pad(self._spare, (0, self.encoding.period_values - len(self._spare)), "edge"))
            self._commit()
        finally:
            self.discard()
        if self._misfits:
            warn(f"{self._data.path}: {self._misfits} I and Q values were NaN or out of range for {self.encoding.name}")

    def discard(self) -> None:
        """Leave no file, unless the recording has been closed."""
        self._data.discard()

    def _commit(self) -> None:
        self._data.commit()

    def _store(self, values: Array) -> None:
        data, misfits = self.encoding.encode(values)
        self._misfits += misfits
        try:
            self._data.file.write(data.data)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise QmimoError(f"cannot write {self._data.path}: {error.strerror}") from None
        if self._digest is not None:
            self._digest.update(data.data)

    def __enter__(self: _Writer) -> _Writer:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self.discard()
