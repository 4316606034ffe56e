"""What the receiver needs to know about a constellation, worked out once."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qmimo import limits
from qmimo.arrays import Array, Bytes1, Bytes2, Complex1, Complex2, Real1, Single2, Single3
from qmimo.dsp.jit import as_complex64, borrowing, brief, pure, routine
from qmimo.dsp.lanes import (
    flat,
    imaginary_parts,
    load_some,
    maximum,
    minimum,
    real_parts,
    rounded,
    splat,
    store,
    store_some,
)
from qmimo.dsp.space import reals
from qmimo.link.link import Link

# The error variance given to a user of whom the samples tell nothing. Under the second, they tell something.
UNKNOWN, HEARD = 1e6, 1e5
_GRID = 64  # cells along each side of the square in which the nearest point is looked up
_FEW_POINTS = 16  # so many are quicker to try than to look up
_NEAR_SYMMETRY = 0.02  # how far a rotated point may lie from another, for constellations typed with few digits
_NO_STEP = 1e30  # the energy of a step that is only padding
_GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
# A mean of n squared distances is taken to be within a factor of 1 + √(this/n) of its expectation.
_SCATTER_DOUBT = 1.5


class Tables(NamedTuple):
    """An `Alphabet` for compiled code.

    Attributes:
        neighbours: (points, 16): the labels nearest to each, nearest first, padded with the label itself.
        steps: (points, 3, 16): the real part, imaginary part and energy of the step to each neighbour.
        grid: The nearest label in each cell of a square that covers ±``reach``.
        scatters: The mean squared distance to the nearest point, for each of the noise ``variances``.
    """

    points: Complex1
    spacing: float
    neighbours: Bytes2
    steps: Single3
    grid: Bytes1
    reach: float
    scatters: Real1
    variances: Real1


class Alphabet:
    """Attributes:
    points: (points,), complex64.
    spacing: The least distance between two points.
    symmetry: How many rotations map the constellation onto itself.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        self.spacing = float(np.sort(np.abs(points[:, None] - points), 1)[:, 1].min())
        self.symmetry = max(
            turns
            for turns in range(1, len(points) + 1)
            if len(points) % turns < 2
            and np.abs(points[:, None] * np.exp(2j * np.pi / turns) - points).min(1).max() < _NEAR_SYMMETRY
        )
        self._reach = 1.1 * float(np.abs(points.view(np.float32)).max())
        axis = ((np.arange(_GRID) + 0.5) * 2 / _GRID - 1) * self._reach
        self._grid = np.abs(axis[:, None, None] + 1j * axis[:, None] - points).argmin(2).astype(np.uint8).ravel()

    @cached_property
    def tables(self) -> Tables:
        points = self.points
        order = np.argsort(np.abs(points[:, None] - points), 1, kind="stable")
        neighbours = np.hstack([order[:, 1:], np.tile(order[:, :1], 16)])[:, :16].astype(np.uint8)
        moves = points[neighbours] - points[:, None]
        energies = np.where(moves == 0, _NO_STEP, np.abs(moves) ** 2)
        steps = np.stack([moves.real, moves.imag, energies], 1).astype(np.float32)
        return Tables(
            as_complex64(points), self.spacing, neighbours, steps, self._grid, self._reach, *self._scatter_curve()
        )

    def _scatter_curve(self) -> tuple[Array, Array]:
        # A spiral of equally likely points stands for the Gaussian.
        count = max(256, 4096 // len(self.points))
        rank = np.arange(count) + 0.5
        noise = np.sqrt(-np.log(rank / count)) * np.exp(1j * _GOLDEN_ANGLE * rank)
        noise /= np.sqrt(np.mean(np.abs(noise) ** 2))
        variances = np.concatenate([[1e-7], np.geomspace(self.spacing**2 / 50, 100, 60), [1e9]])
        received = (self.points[:, None] + np.sqrt(variances)[:, None, None] * noise).reshape(len(variances), -1)
        cells = np.clip((received.view(float) / self._reach + 1) * _GRID / 2, 0, _GRID - 1).astype(int)
        distances = np.mean(np.abs(received - self.points[self._grid[cells[:, ::2] * _GRID + cells[:, 1::2]]]) ** 2, 1)
        distances[0] = variances[0]
        return np.maximum.accumulate(distances), variances


@routine
@brief
def nearest(tables: Tables, symbols: Complex2) -> Bytes2:
    """The label of the nearest point to each of (time, users) ``symbols``, but for a sliver along each border."""
    result, cells = np.empty(symbols.shape, np.uint8), np.empty(symbols.size + 16, np.float32)
    labels, grid = flat(result), tables.grid
    scale, middle = _GRID / (2 * tables.reach), (_GRID - 1) / 2
    for at in range(0, symbols.size, 16):
        low, high = load_some(symbols, at, symbols.size - at), load_some(symbols, at + 8, symbols.size - at - 8)
        low = rounded(minimum(maximum(low * scale + middle, 0), _GRID - 1))
        high = rounded(minimum(maximum(high * scale + middle, 0), _GRID - 1))
        store(cells, at, real_parts(low, high) * _GRID + imaginary_parts(low, high))
    for at in range(symbols.size):
        labels[at] = grid[np.uint32(cells[at])]
    return result


@routine
def misses(tables: Tables, symbols: Complex2) -> Single2:
    """The squared distance of each of (time, users) ``symbols`` from its nearest point."""
    result, points, count = np.empty(symbols.shape, np.float32), tables.points, symbols.size
    if len(points) > _FEW_POINTS:
        labels, values, squares = flat(nearest(tables, symbols)), flat(symbols), flat(result)
        for at in range(count):
            error = values[at] - points[labels[at]]
            squares[at] = error.real * error.real + error.imag * error.imag
        return result
    for at in range(0, count, 16):
        low, high = load_some(symbols, at, count - at), load_some(symbols, at + 8, count - at - 8)
        real, imaginary, least = real_parts(low, high), imaginary_parts(low, high), splat(np.inf)
        for label in range(len(points)):
            across, up = real - points[label].real, imaginary - points[label].imag
            least = minimum(least, across * across + up * up)
        store_some(result, at, count - at, least)
    return result


@routine
@borrowing
def column_mean(values: Single2, column: int) -> float:
    summed = np.float32(0)
    for row in range(len(values)):
        summed += values[np.uint64(row), np.uint64(column)]
    return float(summed) / len(values)


@routine
@brief
def error_rate(spacing: float, variance: float) -> float:
    """The chance that noise of this variance carries a symbol past one of two opposite neighbours."""
    return math.erfc(spacing / (2 * variance**0.5))


@routine
@borrowing
def interpolated(known: Real1, wanted: Real1, value: float) -> float:
    """``np.interp`` for one ``value``, in a fraction of the time to compile."""
    at = 1
    while at < len(known) - 1 and known[at] <= value:
        at += 1
    share = min(max((value - known[at - 1]) / (known[at] - known[at - 1]), 0.0), 1.0)
    return wanted[at - 1] + share * (wanted[at] - wanted[at - 1])


@pure
def measured_variance(tables: Tables, symbols: Complex2, expected: Real1) -> Real1:
    """The variance of the error in (time, users) ``symbols``: as ``expected``, unless they show otherwise.

    Wrong decisions hide noise, so in a dense constellation the distance to the nearest point says little. The answer
    is the value nearest to the expected one that the distance allows.
    """
    (time, users), squares = symbols.shape, misses(tables, symbols)
    result, doubt = reals(users, UNKNOWN), 1 + (_SCATTER_DOUBT / time) ** 0.5
    for user in range(users):
        if expected[user] < HEARD:
            scatter = column_mean(squares, user)
            least = interpolated(tables.scatters, tables.variances, scatter / doubt)
            most = interpolated(tables.scatters, tables.variances, scatter * doubt)
            result[user] = min(max(expected[user], least), most)
    return result


@lru_cache(maxsize=limits.USERS)
def alphabet_of(link: Link) -> Alphabet:
    return _alphabet(link.constellation.tobytes())


@lru_cache(maxsize=8)
def _alphabet(points: bytes) -> Alphabet:
    return Alphabet(np.frombuffer(points, np.complex64).copy())
