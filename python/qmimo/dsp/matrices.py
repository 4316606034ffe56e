"""BLAS and LAPACK for compiled code, each compiled once. On small matrices, NumPy's calls cost more than their work."""

import numpy as np

from qmimo.arrays import Complex2, Double2, Real1
from qmimo.dsp.jit import pure, seldom
from qmimo.dsp.space import reals


@pure
@seldom
def product(left: Complex2, right: Complex2) -> Complex2:
    return np.dot(left, right)


@pure
@seldom
def principal_axes(rows: Complex2, scale: Real1) -> tuple[Real1, Double2]:
    """The eigenvalues of Σ row·row^H from the largest down, and their eigenvectors as rows.

    Each column of ``rows`` counts ``scale`` times. With fewer rows than columns, there is a value for each row.
    """
    time, width = rows.shape
    if len(scale) != width:
        raise ValueError("the scale does not fit the rows")
    scaled, adjoint = np.empty((time, width), np.complex128), np.empty((width, time), np.complex128)
    for row in range(time):
        for column in range(width):
            scaled[row, column] = value = rows[row, column] * scale[column]
            adjoint[column, row] = value.conjugate()
    wide, count = time < width, min(time, width)
    rising, vectors = np.linalg.eigh(np.dot(scaled, adjoint) if wide else np.dot(adjoint, scaled))
    values, axes = reals(count, 0.0), np.empty((count, width), np.complex128)
    for axis in range(count):
        values[axis] = max(rising[count - 1 - axis], 0.0)
        for column in range(width):
            value = 0j if wide else vectors[column, count - 1 - axis]
            for row in range(time if wide and values[axis] > 0 else 0):
                value += adjoint[column, row] * vectors[row, count - 1 - axis] * values[axis] ** -0.5
            axes[axis, column] = value.conjugate()
    return values, axes
