"""Passes over (time, antennas) samples that treat each antenna alike."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import scratch
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import (
    conjugate,
    finite,
    load,
    load_some,
    maximum,
    splat,
    squared_magnitude,
    store,
    store_some,
    times,
)


@kernel
def copy_finite(source: Array, target: Array) -> None:
    """Copy samples, with zero in place of NaN and infinity."""
    for at in range(0, source.size, 8):
        store_some(target, at, source.size - at, finite(load_some(source, at, source.size - at)))


@kernel
def correct(samples: Array, dc: Array, iq: Array, scale: Array) -> Array:
    """(u − iq·conj(u))·scale, with u = samples − dc. All are complex64."""
    time, antennas = samples.shape
    result = scratch(time * antennas)
    for row in range(time):
        for first in range(0, antennas, 8):
            width, at = antennas - first, row * antennas + first
            value = finite(load_some(samples, at, width)) - load_some(dc, first, width)
            value -= times(conjugate(value), load_some(iq, first, width))
            store_some(result, at, width, times(value, load_some(scale, first, width)))
    return result.reshape(time, antennas)


@kernel
def normalise(samples: Array, centre: bool) -> Array:
    """Scale each antenna, in place, to unit mean power, about its mean if ``centre``. Gives the powers they had."""
    time, antennas = samples.shape
    powers, lanes = np.empty(antennas), scratch(8)
    for first in range(0, antennas, 8):
        width, mean, power = antennas - first, splat(0), splat(0)
        for row in range(time if centre else 0):
            mean += load_some(samples, row * antennas + first, width)
        mean /= time
        for row in range(time):
            power += squared_magnitude(load_some(samples, row * antennas + first, width) - mean)
        store(lanes, 0, power / time)
        store(lanes, 0, maximum(load(lanes, 0) - 1e-9 * squared_magnitude(mean), 0))  # a constant leaves only rounding
        for lane in range(min(8, width)):
            powers[first + lane] = lanes[lane].real
            lanes[lane] = (1 + 1j) * (lanes[lane].real ** -0.5 if lanes[lane].real > 1e-36 else 0.0)
        for row in range(time):
            at = row * antennas + first
            store_some(samples, at, width, (load_some(samples, at, width) - mean) * load(lanes, 0))
    return powers
