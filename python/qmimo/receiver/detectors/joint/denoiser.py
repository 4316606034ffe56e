"""Each symbol's posterior over the constellation, given a Gaussian observation of it."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import exp, load, load_some, log, maximum, splat, store, store_some


class Posterior(NamedTuple):
    """``probability`` is (points, time, users); the rest are (time, users)."""

    probability: Array
    mean: Array
    variance: Array
    log_evidence: Array


def denoise(points: Array, observed: Array, precision: Array, prior: Array | None) -> Posterior:
    """The posterior of x from ``observed`` = x + noise of this ``precision``, both (time, users), and ln P(x)."""
    planes = (
        np.stack([observed.real, observed.imag, precision, precision]).astype(np.float32, copy=False).reshape(4, -1)
    )
    shape = (len(points), *observed.shape)
    probability = np.zeros(shape, np.float32) if prior is None else np.array(prior, np.float32, order="C")
    _denoise(points, planes, probability.reshape(len(points), -1))
    mean = np.ascontiguousarray(planes[:2].T).view(np.complex64)
    return Posterior(probability, mean.reshape(observed.shape), *planes[2:].reshape(2, *observed.shape))


@kernel
def _denoise(points: Array, planes: Array, table: Array) -> None:
    """In place: ``planes`` go from I, Q and precision to the rest of `Posterior`, and ``table`` from ln P(x) to P."""
    size, length = table.shape
    weights = np.empty(16 * size, np.float32)
    for at in range(0, length, 16):
        count = length - at
        real, imaginary = load_some(planes, at, count), load_some(planes, length + at, count)
        precision, best = load_some(planes, 2 * length + at, count), splat(-3e38)
        for point in range(size):
            x, y = real - points[point].real, imaginary - points[point].imag
            metric = load_some(table, point * length + at, count) - precision * (x * x + y * y)
            store(weights, 16 * point, metric)
            best = maximum(metric, best)
        mass = real = imaginary = variance = splat(0)
        for point in range(size):
            # The floor keeps products of weights clear of denormal numbers, which are slow.
            weight = exp(maximum(load(weights, 16 * point) - best, -50.0))
            store(weights, 16 * point, weight)
            mass += weight
            real += weight * points[point].real
            imaginary += weight * points[point].imag
        scale = 1.0 / mass
        real, imaginary = real * scale, imaginary * scale
        for point in range(size):
            weight = load(weights, 16 * point) * scale
            x, y = real - points[point].real, imaginary - points[point].imag
            variance += weight * (x * x + y * y)
            store_some(table, point * length + at, count, weight)
        store_some(planes, at, count, real)
        store_some(planes, length + at, count, imaginary)
        store_some(planes, 2 * length + at, count, variance + 1e-12)
        store_some(planes, 3 * length + at, count, best + log(mass))
