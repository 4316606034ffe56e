"""The directions that stand out of noise on an array, and whitening them.

The covariance of a row is diag(noise) + columns @ columns^H, with a column for each direction that stands out from
chance. Clean air has no columns.
"""

import numpy as np

from qmimo.arrays import Array, Complex2, Real1
from qmimo.dsp.columns import column_powers, subtract_scaled
from qmimo.dsp.jit import as_complex64, pure, seldom
from qmimo.dsp.matrices import principal_axes, product
from qmimo.dsp.space import reals, scratch2

# How far past the edge of Marchenko and Pastur's law an eigenvalue must lie, on Tracy and Widom's scale.
_MARGIN = 2.5
# The noise is known better in each round of `factorise`. Till then, eigenvalues must be this many times as large.
_CAUTION = (3.0, 1.5, 1.0)
# An antenna's noise is at least this share of its power, which outweighs rounding to float32.
_LEAST_NOISE = 1e-6


def factorise(residual: Array, freedom: float, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """The noise and the columns of a (time, antennas) ``residual`` with so many degrees of ``freedom``.

    Each antenna has its own noise power, so eigenvectors and noise are found in turn. A column must have more power
    than ``floor`` on a typical antenna. An antenna with no residual gets no noise.
    """
    return _factors(residual, float(freedom), np.full(residual.shape[1], floor, float))


@pure
@seldom
def _factors(residual: Complex2, freedom: float, floor: Real1) -> tuple[Real1, Complex2]:
    (time, antennas), power, live, count = residual.shape, column_powers(residual), 0, 0
    for antenna in range(antennas):
        power[antenna] *= time / freedom
        live += power[antenna] > 0
    # Both are in shares of each antenna's power, and the first ``count`` rows of ``found`` are the columns.
    noise, found = reals(antennas, 1.0), np.empty((0, antennas), np.complex128)
    if 2 < 2 * live < freedom:
        noise = _unpredictable(residual, _weights(power, noise, freedom))
    for caution in _CAUTION:
        if live < 2:
            break
        (values, found), level, count = principal_axes(residual, _weights(power, noise, freedom)), 0.0, 0
        rank = _rank(values, live, freedom, caution) or min(_rank(values, live, freedom, 1.0), 1)
        for axis in range(rank, len(values)):
            level += values[axis] / (live - rank)
        for axis in range(rank):
            over_floor = 0.0
            for antenna in range(antennas):
                found[count, antenna] = found[axis, antenna] * (max(values[axis] - level, 0.0) * noise[antenna]) ** 0.5
                if power[antenna] > 0:
                    over_floor += abs(found[count, antenna]) ** 2 / (floor[antenna] / power[antenna] + 1e-12)
            count += over_floor > live
        for antenna in range(antennas):
            left = 1.0
            for axis in range(count):
                left -= abs(found[axis, antenna]) ** 2
            noise[antenna] = max(left, _LEAST_NOISE)
        if not count:
            break
    columns = scratch2(antennas, count)
    for antenna in range(antennas):
        for axis in range(count):
            columns[antenna, axis] = found[axis, antenna] * power[antenna] ** 0.5
        noise[antenna] *= power[antenna]
    return noise, columns


@pure
@seldom
def _weights(power: Real1, noise: Real1, freedom: float) -> Real1:
    """What scales each antenna's share of ``noise`` to unit energy."""
    weights = reals(len(power), 0.0)
    for antenna in range(len(power)):
        weights[antenna] = (power[antenna] * noise[antenna] * freedom) ** -0.5 if power[antenna] > 0 else 0.0
    return weights


@pure
@seldom
def _unpredictable(residual: Complex2, weights: Real1) -> Real1:
    """The share of each antenna's power that the others cannot predict, which is nearly its noise."""
    (values, axes), shares = principal_axes(residual, weights), reals(len(weights), 0.0)
    for antenna in range(len(weights)):
        precision = 0.0
        for axis in range(len(values)):
            precision += abs(axes[axis, antenna]) ** 2 / (values[axis] + _LEAST_NOISE)
        shares[antenna] = 1 / max(precision, 1.0)
    return shares


@pure
@seldom
def _rank(values: Real1, antennas: int, freedom: float, caution: float) -> int:
    """How many of these eigenvalues, in falling order, are too large to come from the noise that the rest show."""
    rest = 0.0
    for rank in range(len(values) - 1, 0, -1):
        rest += values[rank]
        if rank < antennas and rank <= freedom / 4:
            space, time = (antennas - rank + 1) ** 0.5, (freedom - rank + 1) ** 0.5
            edge = (space + time) ** 2 + _MARGIN * (space + time) * (1 / space + 1 / time) ** (1 / 3)
            if values[rank - 1] > caution * edge * rest / ((antennas - rank) * (freedom - rank)):
                return rank
    return 0


def whitened(rows: Array, columns: Array, exponent: float = -0.5) -> Array:
    """Multiply (..., antennas) ``rows`` by (I + columns @ columns^H)^exponent. Both are scaled to unit noise."""
    if not (columns.size and rows.size):
        return rows
    return _whitened(rows.reshape(-1, rows.shape[-1]), columns.T, exponent).reshape(rows.shape)


@pure
@seldom
def _whitened(rows: Complex2, directions: Complex2, exponent: float) -> Complex2:
    values, axes = principal_axes(directions, reals(rows.shape[1], 1.0))
    onto, back = scratch2(axes.shape[1], len(axes)), scratch2(len(axes), axes.shape[1])
    for axis in range(len(axes)):
        gain = (1 + values[axis]) ** exponent - 1
        for antenna in range(axes.shape[1]):
            onto[antenna, axis], back[axis, antenna] = axes[axis, antenna].conjugate(), axes[axis, antenna] * gain
    result = product(product(rows, onto), back)
    subtract_scaled(result, 0, rows, -1)
    return result


def whitened_channel(channel: Array, columns: Array, exponent: float = -0.5) -> Array:
    """`whitened` for a (taps, antennas, users) ``channel``."""
    return as_complex64(whitened(channel.swapaxes(1, 2), columns, exponent).swapaxes(1, 2))


def excess_directions(rows: Array, channel: Array) -> Array:
    """Columns for what unit-noise ``rows`` hold beyond noise and unknown symbols through ``channel``."""
    (time, antennas), paths = rows.shape, channel.swapaxes(0, 1).reshape(rows.shape[1], -1)
    values, axes = principal_axes(whitened(rows, paths), np.full(antennas, time**-0.5))
    rank = _rank(values, antennas, float(time), 1.0)
    return whitened(axes[:rank] * np.sqrt(np.maximum(values[:rank, None] - 1, 0)), paths, 0.5).T
