"""The uniform midrise quantizer, applied to I and Q alike, and its Bussgang statistics for a Gaussian input."""

from functools import cache

import numpy as np

from qmimo.arrays import Array

# By bits, with 0 for no quantizer: the share of a Gaussian's power that the best step leaves as distortion.
DISTORTION = np.array([0, 0.3634, 0.1188, 0.0374, 0.0115] + [0] * 12)


def quantize(samples: Array, bits: int, step: float | Array) -> Array:
    """The level of each complex sample as odd integers, ±1 to ±(2^bits − 1). Times step/2 they are its value.

    >>> complex(quantize(np.array([0.2 - 9j]), bits=2, step=1.0)[0])
    (1-3j)
    """
    cells = np.ascontiguousarray(samples / step, np.complex64).view(np.float32)
    half = 2 ** (bits - 1)
    return (2 * np.clip(np.floor(cells), -half, half - 1) + 1).view(np.complex64)


def bussgang(bits: int | None, step: float, power: float | Array) -> tuple[Array, Array]:
    """Gain g and distortion power d in Q(y) = g·y + q, for complex Gaussian y of each ``power``.

    Q's levels are odd multiples of step/2. ``bits`` is None for no quantizer.
    """
    from scipy.special import erfc

    power = np.asarray(power, float)
    if bits is None:
        return np.ones_like(power), np.zeros_like(power)
    index = np.arange(1, 2 ** (bits - 1))
    thresholds = step * index / np.sqrt(power)[..., None]
    gain = step / np.sqrt(np.pi * power) * (1 + 2 * np.exp(-(thresholds**2)).sum(-1))
    output = step**2 * (0.5 + 4 * (index * erfc(thresholds)).sum(-1))
    return gain, np.maximum(output - gain**2 * power, 0)


def optimal_step(bits: int, power: float = 2.0) -> float:
    """The step with the least mean squared error for a complex Gaussian of this ``power``.

    >>> round(optimal_step(2), 4)
    0.9957
    """
    return _unit_step(bits) * (power / 2) ** 0.5


@cache
def _unit_step(bits: int) -> float:
    from scipy.optimize import minimize_scalar

    def squared_error(span: float) -> float:
        gain, distortion = bussgang(bits, span / 2**bits, 2.0)
        return float(2 * (1 - gain) ** 2 + distortion)

    return float(minimize_scalar(squared_error, bounds=(2, 14), method="bounded", options={"xatol": 1e-7}).x) / 2**bits
