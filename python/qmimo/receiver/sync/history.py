"""The recent past of a stream of samples."""

from collections import deque

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import copy_finite


class History:
    """Chunks of (time, antennas) samples, addressed by their place in the stream. ``end`` is the count so far."""

    def __init__(self, antennas: int) -> None:
        self.end = 0
        self._antennas = antennas
        self._chunks: deque[tuple[int, Array]] = deque()
        self._borrowed = False

    def borrow(self, chunk: Array) -> None:
        """Append ``chunk`` without copying it. Its owner may reuse it after the next `keep_from`."""
        self._chunks.append((self.end, chunk))
        self.end += len(chunk)
        self._borrowed = True

    def keep_from(self, start: int) -> None:
        """Forget what lies before ``start``, and copy what is left of a borrowed chunk."""
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= start:
            self._chunks.popleft()
        if self._borrowed and self._chunks:
            first, chunk = self._chunks.pop()
            skipped = max(start - first, 0)
            self._chunks.append((first + skipped, chunk[skipped:].copy()))
        self._borrowed = False

    def take(self, start: int, count: int, antennas: Array | None = None) -> Array:
        """A copy of ``count`` rows, with zeros outside the stream and in place of NaN, on some or all antennas."""
        result = np.empty((count, self._antennas if antennas is None else len(antennas)), np.complex64)
        if start < 0 or start + count > self.end:
            result[:] = 0
        for first, chunk in reversed(self._chunks):
            if first + len(chunk) <= start:
                break
            if first < start + count:
                part = chunk[max(start - first, 0) : start + count - first]
                at = max(first - start, 0)
                copy_finite(part if antennas is None else part.take(antennas, 1), result[at : at + len(part)])
        return result
