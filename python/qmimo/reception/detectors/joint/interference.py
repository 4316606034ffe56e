"""Interferers, as more users whose symbols are Gaussian: a new one in each sample, heard through one tap.

Whitening the samples would mix the ADCs' cells. Here the interference is estimated and added to the prediction.
"""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import as_complex64
from qmimo.reception.estimation.directions import factorise

_MOST_LEVERAGE = 0.9  # no antenna may claim that its own sample sets its prediction
_MOST_ROWS = 2048  # enough to count interferers
_FLOOR = 0.1  # of the residual's power: a coarse ADC's distortion has weaker directions of its own


def count_interferers(residual: Array) -> int:
    """The directions that stand out in independent rows of the users' ``residual``, (time, antennas)."""
    residual = residual[:: 1 + len(residual) // _MOST_ROWS]
    return factorise(residual, len(residual), _FLOOR * np.mean(np.abs(residual) ** 2, axis=0))[1].shape[1]


class Interference:
    """``signatures``, (interferers, antennas), tell how the antennas hear each interferer at unit power."""

    def __init__(self, signatures: Array) -> None:
        self.signatures = as_complex64(signatures)

    @classmethod
    def none(cls, antennas: int) -> "Interference":
        return cls(np.zeros((0, antennas)))

    @classmethod
    def within(cls, residual: Array, count: int) -> tuple["Interference", Array]:
        """The ``count`` strongest in the (time, antennas) ``residual`` of the users, and the noise beside them."""
        power, count = np.mean(np.abs(residual) ** 2, axis=0, dtype=float), min(count, residual.shape[1] // 2)
        if not count or not np.isfinite(power).all():
            return cls.none(len(power)), power
        values, vectors = np.linalg.eigh(residual.conj().T.astype(complex) @ residual / len(residual))
        floor = values[:-count].mean()
        signatures = (vectors[:, -count:] * np.sqrt(np.maximum(values[-count:] - floor, 0))).conj().T
        return cls(signatures), np.maximum(power - np.sum(np.abs(signatures) ** 2, axis=0), floor / 2)

    def __bool__(self) -> bool:
        return len(self.signatures) > 0

    def weighted(self, taps: Array, weight: Array) -> Array:
        """(..., antennas) ``taps`` times the inverse covariance of interference and noise of power 1/``weight``."""
        if self:
            taps = taps - taps @ self._estimator(weight)[0] @ self.signatures
        return taps * weight.astype(np.float32)

    def predict(self, residual: Array, weight: Array) -> Array:
        """The interference in ``residual``. The signatures are then fitted to it (expectation maximisation)."""
        estimator, error = self._estimator(weight)
        sent = residual @ estimator
        moment = sent.conj().T @ sent + len(sent) * error
        self.signatures = as_complex64(np.linalg.solve(moment, sent.conj().T @ residual))
        return sent @ self.signatures

    def doubt(self, weight: Array) -> Array:
        """(antennas,): the variance of a sample's interference, as predicted from the other antennas."""
        leverage = np.sum(self._estimator(weight)[0] * self.signatures.T, axis=1).real.clip(0, _MOST_LEVERAGE)
        return leverage / (1 - leverage) / weight

    def _estimator(self, weight: Array) -> tuple[Array, Array]:
        """The LMMSE filter for the interferers' symbols, (antennas, interferers), and its error's covariance."""
        matched = (self.signatures.conj() * weight).T
        error = np.linalg.inv(np.eye(len(self.signatures)) + self.signatures @ matched)
        return as_complex64(matched @ error), error
