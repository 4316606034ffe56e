"""What a whole recording looks like, gathered in one pass with flat memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qmimo.arrays import Array
from qmimo.capture.capture import exact_chunks

PIECE = 256
_KEPT_VALUES = 2**21
_ENVELOPE_POINTS = 2048


@dataclass(frozen=True)
class Statistics:
    """Arrays are (antennas,) unless stated. Samples that are not finite count in ``invalid`` and nowhere else.

    Attributes:
        power: About the mean.
        low, high: The extremes of I and Q.
        at_extremes: The share of I and Q values that equal ``low`` or ``high``.
        excerpt: (time, antennas): pieces from all over the recording, or all of a short one.
        envelope: (points,): the mean power of each ``envelope_step`` samples on all antennas, with their DC.
    """

    length: int
    invalid: Array
    mean: Array
    power: Array
    low: Array
    high: Array
    at_extremes: Array
    excerpt: Array
    envelope: Array
    envelope_step: int


def gather(chunks: Iterable[Array], antennas: int) -> Statistics:
    """The statistics of (time, antennas) chunks, complex64 or float32."""
    length, step = 0, 16
    valid = np.zeros(antennas, np.int64)
    mean, squares = np.zeros(antennas, complex), np.zeros(antennas)
    low, high = _Extreme(antennas, np.fmin), _Extreme(antennas, np.fmax)
    excerpt = _Excerpt(antennas)
    energy, counts = np.zeros(_ENVELOPE_POINTS), np.zeros(_ENVELOPE_POINTS)
    for chunk in exact_chunks(chunks, PIECE * max(1, 2**10 // antennas)):
        finite = np.isfinite(chunk)
        count = finite.sum(axis=0)
        clean = chunk if finite.all() else np.where(finite, chunk, 0)
        parts = clean.view(np.float32).reshape(len(chunk), antennas, -1)
        # Sums about each chunk's own mean, so that a large DC does not swamp a small signal.
        own_mean = clean.sum(axis=0, dtype=complex) / np.maximum(count, 1)
        spread = ((clean - own_mean) * finite).view(float)
        share = count / np.maximum(valid + count, 1)
        squares += (
            np.einsum("ta,ta->a", spread, spread).reshape(-1, 2).sum(1) + abs(own_mean - mean) ** 2 * valid * share
        )
        mean += (own_mean - mean) * share
        valid += count
        values = parts if clean is chunk else np.where(finite[..., None], parts, np.nan)
        low.add(values)
        high.add(values)

        while length + len(chunk) > step * _ENVELOPE_POINTS:
            energy, counts = (np.append(a.reshape(-1, 2).sum(1), np.zeros(len(a) // 2)) for a in (energy, counts))
            step *= 2
        points = np.arange(length, length + len(chunk)) // step
        energy += np.bincount(points, np.einsum("tap,tap->t", parts, parts, dtype=float), _ENVELOPE_POINTS)
        counts += np.bincount(points, finite.sum(axis=1), _ENVELOPE_POINTS)

        excerpt.add(chunk, length)
        length += len(chunk)
    hits = low.hits + np.where(high.value > low.value, high.hits, 0)
    used = -(-length // step)
    return Statistics(
        length=length,
        invalid=length - valid,
        mean=mean,
        power=squares / np.maximum(valid, 1),
        low=low.value,
        high=high.value,
        at_extremes=hits / np.maximum(valid * parts.shape[2], 1),
        excerpt=excerpt.samples(),
        envelope=energy[:used] / np.where(counts[:used] > 0, counts[:used], np.nan),
        envelope_step=step,
    )


class _Extreme:
    """Each antenna's least or greatest value so far, and how often it came."""

    def __init__(self, antennas: int, choose: np.ufunc) -> None:
        self.value = np.full(antennas, np.nan, np.float32)
        self.hits = np.zeros(antennas, np.int64)
        self._choose = choose

    def add(self, parts: Array) -> None:
        value = self._choose(self.value, self._choose.reduce(self._choose.reduce(parts, axis=0), axis=1))
        hits = (parts.reshape(len(parts), -1) == np.repeat(value, parts.shape[2])).sum(axis=0)
        self.hits = np.where(value == self.value, self.hits, 0) + hits.reshape(len(value), -1).sum(axis=1)
        self.value = value


class _Excerpt:
    """Every ``stride``-th piece so far, in a buffer of fixed size. The stride doubles whenever that is full."""

    def __init__(self, antennas: int) -> None:
        self._shape = (2 * max(1, _KEPT_VALUES // (2 * PIECE * antennas)), PIECE, antennas)
        self._pieces = np.empty(0)
        self._rows, self._stride = 0, 1

    def add(self, chunk: Array, first: int) -> None:
        if not self._rows:
            self._pieces = np.empty(self._shape, chunk.dtype)
        for start in range(0, len(chunk), PIECE):
            if (first + start) // PIECE % self._stride:
                continue
            if self._rows == len(self._pieces) * PIECE:
                self._pieces[: len(self._pieces) // 2] = self._pieces[::2]
                self._rows, self._stride = self._rows // 2, 2 * self._stride
            piece = chunk[start : start + PIECE]
            self._pieces[self._rows // PIECE, : len(piece)] = piece
            self._rows += len(piece)

    def samples(self) -> Array:
        return self._pieces.reshape(-1, self._shape[2])[: self._rows]
