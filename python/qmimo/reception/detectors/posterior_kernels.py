"""The loops behind `posterior`, each over 16 symbols at a time."""

import numpy as np

from qmimo.arrays import Complex1, Complex2, Real1, Single2, Single3
from qmimo.dsp.jit import routine
from qmimo.dsp.lanes import (
    exp,
    if_less,
    imaginary_parts,
    load,
    load_some,
    log,
    maximum,
    minimum,
    real_parts,
    shuffle,
    splat,
    store,
    store_some,
)
from qmimo.dsp.space import reals, scratch2

UNDERFLOW = 60.0  # in nats under the likeliest point: beyond this, `exp` no longer gives a point's weight
_LARGEST_LLR = 1e9
# Complex numbers from a vector of their real parts and one of their imaginary parts.
_first_half, _second_half = (shuffle(start + lane // 2 + lane % 2 * 16 for lane in range(16)) for start in (0, 8))


@routine
def distances(points: Complex1, symbols: Complex2, variance: Real1) -> Single3:
    """`gaussian_posterior` with no prior."""
    (time, users), count = symbols.shape, symbols.size
    result, scales = np.empty((len(points), time, users), np.float32), np.empty(users + 16, np.float32)
    for at in range(users + 16):
        scales[at] = -1 / variance[at % users]
    for at in range(0, count, 16):
        low, high = load_some(symbols, at, count - at), load_some(symbols, at + 8, count - at - 8)
        real, imaginary, scale = real_parts(low, high), imaginary_parts(low, high), load(scales, at % users)
        for label in range(len(points)):
            across, up = real - points[label].real, imaginary - points[label].imag
            store_some(result, label * count + at, count - at, (across * across + up * up) * scale)
    return result


@routine
def marginals(log_posterior: Single3) -> Single2:
    """`bit_llrs` for compiled code."""
    points, time, users = log_posterior.shape
    bits, count = 0, time * users
    while 1 << bits < points:
        bits += 1
    result = np.empty((users, time * bits), np.float32)
    logs, masses = np.empty(16 * points, np.float32), np.empty(16 * points, np.float32)
    llrs = np.empty((bits, count + 16), np.float32)
    for at in range(0, count, 16):
        top = splat(-np.inf)
        for label in range(points):
            store(logs, 16 * label, load_some(log_posterior, label * count + at, count - at))
            top = maximum(load(logs, 16 * label), top)
        for label in range(points):
            store(masses, 16 * label, exp(load(logs, 16 * label) - top))
        # Each round gives the last bit left, and then folds that bit out of the labels.
        for bit in range(bits - 1, -1, -1):
            zero = one = splat(0)
            best_zero = best_one = splat(-np.inf)
            for pair in range(1 << bit):
                low, high = load(masses, 32 * pair), load(masses, 32 * pair + 16)
                zero, one = zero + low, one + high
                store(masses, 16 * pair, low + high)
                low, high = load(logs, 32 * pair), load(logs, 32 * pair + 16)
                best_zero, best_one = maximum(low, best_zero), maximum(high, best_one)
                store(logs, 16 * pair, maximum(low, high))
            # Where the weaker side would underflow, its best point alone is as good.
            gap = minimum(maximum(best_one - best_zero, -_LARGEST_LLR), _LARGEST_LLR)
            store(llrs, bit * (count + 16) + at, if_less(gap * gap, UNDERFLOW**2, log(one / zero), gap))
    for user in range(users):
        for bit in range(bits):
            for row in range(time):
                result[np.uint64(user), np.uint64(row * bits + bit)] = llrs[bit, np.uint64(row * users + user)]
    return result


@routine
def posterior_moments(log_posterior: Single3, points: Complex1) -> tuple[Complex2, Real1]:
    """`moments` for compiled code."""
    _, time, users = log_posterior.shape
    count, means, spreads = time * users, scratch2(time, users), np.empty((time, users), np.float32)
    for at in range(0, count, 16):
        top = splat(-np.inf)
        for label in range(len(points)):
            top = maximum(load_some(log_posterior, label * count + at, count - at), top)
        mass = real = imaginary = energy = splat(0)
        for label in range(len(points)):
            weight, point = exp(load_some(log_posterior, label * count + at, count - at) - top), points[label]
            mass, real, imaginary = mass + weight, real + weight * point.real, imaginary + weight * point.imag
            energy += weight * (point.real**2 + point.imag**2)
        real, imaginary = real / mass, imaginary / mass
        store_some(means, at, count - at, _first_half(real, imaginary))
        store_some(means, at + 8, count - at - 8, _second_half(real, imaginary))
        store_some(spreads, at, count - at, maximum(energy / mass - real * real - imaginary * imaginary, 0))
    variance = reals(users, 0.0)
    for user in range(users):
        for row in range(time):
            variance[user] += spreads[row, user] / time
    return means, variance
