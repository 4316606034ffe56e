"""Constellations, indexed by label with the most significant bit first, at unit mean energy."""

import re

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError, unknown

MODULATIONS = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6}
MOST_POINTS = 256
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}


def modulation_name(typed: object) -> str:
    """Our name for a modulation as people type it: ``16-QAM``, ``QAM16`` and ``16qam`` are the same."""
    name = re.sub(r"[\s_\-\u2010-\u2015]", "", str(typed).lower())
    name = re.sub(r"^(psk|qam)(\d+)$", r"\2\1", name)
    name = _ALIASES.get(name, name)
    if name not in MODULATIONS:
        raise unknown("modulation", typed, MODULATIONS)
    return name


def label_bits(points: int) -> Array:
    """The bits of each label: (points, bits)."""
    return (np.arange(points)[:, None] >> np.arange(points.bit_length() - 2, -1, -1) & 1).astype(np.uint8)


def named_constellation(name: str) -> Array:
    """The points of a modulation. QPSK and QAM are those of 3GPP TS 38.211, 5.1."""
    if name == "bpsk":
        return np.array([1, -1], np.complex64)
    if name == "8psk":
        index = np.arange(8)
        return np.exp(2j * np.pi * np.argsort(index ^ (index >> 1)) / 8).astype(np.complex64)
    signs = 1.0 - 2.0 * label_bits(2 ** MODULATIONS[name])
    levels = signs[:, -2:]
    for depth in range(1, signs.shape[1] // 2):
        levels = signs[:, -2 * depth - 2 : -2 * depth] * (2**depth - levels)
    return _unit_energy(levels[:, 0] + 1j * levels[:, 1])


def custom_constellation(points: Array) -> Array:
    """Checked and scaled ``points``, which are complex numbers or [re, im] pairs."""
    if points.ndim == 2 and points.shape[1] == 2 and not np.iscomplexobj(points):
        points = points[:, 0] + 1j * points[:, 1]
    if points.ndim != 1:
        raise QmimoError("constellation must be a list of [re, im] pairs")
    count = len(points)
    if count < 2 or count > MOST_POINTS or count & (count - 1):
        raise QmimoError(f"constellation has {count} points; it needs a power of two from 2 to {MOST_POINTS}")
    if not points.any() or len(np.unique((scaled := _unit_energy(points)).round(4))) < count:
        raise QmimoError("constellation has the same point twice")
    return scaled


def _unit_energy(points: Array) -> Array:
    points = points / np.abs(points).max()
    return (points / np.sqrt(np.mean(np.abs(points) ** 2))).astype(np.complex64)
