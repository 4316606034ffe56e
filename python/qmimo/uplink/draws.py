"""Random draws. Each purpose in each frame has a generator of its own, so that changing one leaves the rest alone."""

import zlib

import numpy as np

from qmimo.arrays import Array
from qmimo.uplink.impairments import Values


def generator(seed: int, purpose: str, frame: int = 0) -> np.random.Generator:
    """The generator for one ``purpose`` in one frame."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), frame))
    return np.random.Generator(np.random.SFC64(sequence))


def complex_normal(random: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> Array:
    """Circular Gaussian values, complex64."""
    values = random.standard_normal((*shape, 2), np.float32)
    values *= np.float32(np.sqrt(power / 2))
    return values.view(np.complex64)[..., 0]


def each(values: Values, count: int, random: np.random.Generator, low: float = -1.0) -> Array:
    """A value for each of ``count``: the list, repeated, or uniform draws from ``low`` times the bound to the bound."""
    draws = random.uniform(low, 1, count)
    return draws * values if isinstance(values, int | float) else np.resize(np.array(values, float), count)
