"""What the receiver needs to know about a constellation, worked out once."""

import math
from functools import cached_property, lru_cache

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import imaginary_parts, load_some, maximum, minimum, real_parts, rounded, store
from qmimo.link.link import Link

_GRID = 64


class Alphabet:
    """Attributes:
    points: (points,), complex64.
    spacing: The least distance between two points.
    symmetry: How many rotations map the constellation onto itself.
    neighbours: (points, 16): the labels nearest to each, nearest first, padded with the label itself.
    steps: (points, 3, 16), float32: the real part, imaginary part and energy of the step to each neighbour.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        distance = np.abs(points[:, None] - points)
        self.spacing = float(np.sort(distance, 1)[:, 1].min())
        order = np.argsort(distance, 1, kind="stable")
        self.neighbours = np.hstack([order[:, 1:], np.tile(order[:, :1], 16)])[:, :16].copy()
        steps = points[self.neighbours] - points[:, None]
        energy = np.where(steps == 0, 1e30, np.abs(steps) ** 2)
        self.steps = np.stack([steps.real, steps.imag, energy], 1).astype(np.float32)
        self.symmetry = max(
            turns
            for turns in range(1, len(points) + 1)
            if len(points) % turns < 2
            and np.abs(points[:, None] * np.exp(2j * np.pi / turns) - points).min(1).max() < 0.02
        )
        self._reach = 1.1 * float(np.abs(points.view(np.float32)).max())
        axis = ((np.arange(_GRID) + 0.5) * 2 / _GRID - 1) * self._reach
        self._grid = np.abs(axis[:, None, None] + 1j * axis[:, None] - points).argmin(2).astype(np.uint8).ravel()

    def nearest(self, symbols: Array) -> Array:
        """The label of the nearest point to each of (time, users) ``symbols``, but for a sliver along each border."""
        return _look_up(symbols, self._grid, self._reach).reshape(symbols.shape)

    def error_rate(self, variance: float) -> float:
        """The chance that noise of this variance carries a symbol past one of two opposite neighbours."""
        return math.erfc(self.spacing / (2 * math.sqrt(variance)))

    def noise_variance(self, scatter: Array, count: int, expected: Array) -> Array:
        """The noise variance behind a mean squared distance to the nearest point, over ``count`` symbols.

        Wrong decisions hide noise, so in a dense constellation the distance says little. The answer is the value
        nearest to the ``expected`` one that the distance allows.
        """
        distances, variances = self._scatter_curve
        doubt = 1 + (1.5 / count) ** 0.5
        low = np.interp(scatter / doubt, distances, variances)
        return np.minimum(np.maximum(expected, low), np.interp(scatter * doubt, distances, variances))

    @cached_property
    def _scatter_curve(self) -> tuple[Array, Array]:
        # A spiral of equally likely points stands for the Gaussian.
        count = max(256, 4096 // len(self.points))
        rank = np.arange(count) + 0.5
        noise = np.sqrt(-np.log(rank / count)) * np.exp(2.399963j * rank)
        noise /= np.sqrt(np.mean(np.abs(noise) ** 2))
        variances = np.concatenate([[1e-7], np.geomspace(self.spacing**2 / 50, 100, 60), [1e9]])
        received = (self.points[:, None] + np.sqrt(variances)[:, None, None] * noise).reshape(len(variances), -1)
        distances = np.mean(np.abs(received - self.points[self.nearest(received.astype(np.complex64))]) ** 2, 1)
        distances[0] = variances[0]
        return np.maximum.accumulate(distances), variances


@kernel
def _look_up(symbols: Array, grid: Array, reach: float) -> Array:
    labels, cells = np.empty(symbols.size, np.uint8), np.empty(symbols.size + 16, np.float32)
    scale, middle = _GRID / (2 * reach), (_GRID - 1) / 2
    for at in range(0, symbols.size, 16):
        low, high = load_some(symbols, at, symbols.size - at), load_some(symbols, at + 8, symbols.size - at - 8)
        low = rounded(minimum(maximum(low * scale + middle, 0), _GRID - 1))
        high = rounded(minimum(maximum(high * scale + middle, 0), _GRID - 1))
        store(cells, at, real_parts(low, high) * _GRID + imaginary_parts(low, high))
    for at in range(symbols.size):
        labels[at] = grid[np.uint32(cells[at])]
    return labels


def alphabet_of(link: Link) -> Alphabet:
    return _alphabet(link.constellation.tobytes())


@lru_cache(maxsize=8)
def _alphabet(points: bytes) -> Alphabet:
    return Alphabet(np.frombuffer(points, np.complex64).copy())
