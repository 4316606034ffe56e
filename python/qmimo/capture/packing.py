"""Samples of 1, 2 or 4 bits, packed into bytes as the user describes.

A description is ``packed1``, ``packed2`` or ``packed4``, then any of these, separated by spaces:

- ``order=msb`` or ``lsb``: the end of a byte at which its first field lies.
- ``levels=offset``, ``twos``, ``sign``, or the value of each code from 0 up, as in ``levels=1,-1``.
- ``layout=I,Q``: the fields that repeat. ``-Q`` is stored negated, and ``4x`` is four spare bits. The n-th I and the
  n-th Q make a value, and values go to the antennas in turn.
- ``swap=2``: the bytes of each word of this size are reversed first.
"""

import math
import re

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError, unknown

PACKED = ("packed1", "packed2", "packed4")
_DEFAULTS = {"order": "msb", "levels": "offset", "layout": "i,q", "swap": "1"}
_LONGEST_LAYOUT = 2**14


class Packing:
    """A packed sample type, with the interface of `Datatype`.

    >>> Packing("packed2 levels=twos").decode(np.array([0b00_01_10_11], np.uint8)).tolist()
    [(1+3j), (-3-1j)]
    """

    real = False

    def __init__(self, description: str) -> None:
        head, *words = re.sub(r"\s*([=,])\s*", r"\1", description.strip().lower()).split()
        if head not in PACKED:
            raise unknown("format", head, PACKED)
        options = dict(_DEFAULTS)
        for word in words:
            key, _, value = word.partition("=")
            if key not in options:
                raise unknown("packing option", key, options)
            options[key] = value
        if options["order"] not in ("msb", "lsb"):
            raise unknown("bit order", options["order"], ("msb", "lsb"))
        if options["swap"] not in ("1", "2", "4", "8"):
            raise QmimoError(f"swap must be a word size of 1, 2, 4 or 8 bytes, not {options['swap']!r}")
        self.name = " ".join([head, *(f"{key}={value}" for key, value in options.items() if value != _DEFAULTS[key])])
        self._bits = int(head[-1])
        self._msb_first = options["order"] == "msb"
        self._swap = int(options["swap"])
        self._levels = _levels(options["levels"], self._bits)
        fields, width = _fields(options["layout"], self._bits)
        self.layout_values = len(fields) // 2
        period = math.lcm(width, 8 * self._swap)
        # Where each I and Q of a period starts, in bits, and its sign.
        self._fields = [(start + bit, sign) for start in range(0, period, width) for bit, sign in fields]
        self.period_bytes = period // 8
        self.period_values = len(self._fields) // 2
        self._table = self._unpack(np.arange(256, dtype=np.uint8)) if period == 8 else None

    def decode(self, data: Array) -> Array:
        """The complex64 values in a whole number of periods of bytes."""
        parts = self._unpack(data) if self._table is None else self._table.take(data, axis=0)
        return parts.reshape(-1).view(np.complex64)

    def encode(self, values: Array) -> tuple[Array, int]:
        """The bytes of whole periods of ``values``, each at its nearest level, and how many I and Q did not fit."""
        parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(-1, len(self._fields))
        parts = parts * np.array([sign for _, sign in self._fields], np.float32)
        ranked = np.argsort(self._levels).astype(np.uint8)
        levels = self._levels[ranked]
        codes = ranked[np.searchsorted((levels[1:] + levels[:-1]) / 2, parts, side="right")]
        margin = np.diff(levels).max() / 2
        fits = (parts >= levels[0] - margin) & (parts <= levels[-1] + margin)
        starts = np.array([bit for bit, _ in self._fields])
        stream = np.zeros((len(parts), 8 * self.period_bytes), np.uint8)
        for bit in range(self._bits):
            stream[:, starts + bit] = codes >> (self._bits - 1 - bit if self._msb_first else bit) & 1
        data = np.packbits(stream, bitorder="big" if self._msb_first else "little")
        return self._swapped(data).reshape(-1), fits.size - int(np.count_nonzero(fits))

    def _swapped(self, data: Array) -> Array:
        return data.reshape(-1, self._swap)[:, ::-1].reshape(-1, self.period_bytes)

    def _unpack(self, data: Array) -> Array:
        periods = self._swapped(data)
        parts = np.empty((len(periods), len(self._fields)), np.float32)
        for index, (start, sign) in enumerate(self._fields):
            byte, bit = divmod(start, 8)
            word, width = periods[:, byte], 8
            if bit + self._bits > 8:
                high, low = (word, periods[:, byte + 1]) if self._msb_first else (periods[:, byte + 1], word)
                word, width = high.astype(np.uint16) << 8 | low, 16
            shift = width - bit - self._bits if self._msb_first else bit
            parts[:, index] = (sign * self._levels).take(word >> shift & len(self._levels) - 1)
        return parts


def _levels(text: str, bits: int) -> Array:
    """The value of each code."""
    codes, half = np.arange(2**bits), 2 ** (bits - 1)
    named = {
        "offset": 2 * (codes - half) + 1,
        "twos": 2 * ((codes ^ half) - half) + 1,
        "sign": np.where(codes < half, 1, -1) * (2 * (codes % half) + 1),
    }
    if text in named:
        return named[text].astype(np.float32)
    try:
        levels = [float(level) for level in text.split(",")]
    except ValueError:
        raise unknown("levels", text, named) from None
    if len(levels) != 2**bits or len(set(levels)) < 2 or not all(abs(level) < 1e30 for level in levels):
        raise QmimoError(f"levels must list the values of the {2**bits} codes of a {bits}-bit field, not {text!r}")
    return np.array(levels, np.float32)


def _fields(layout: str, bits: int) -> tuple[list[tuple[int, int]], int]:
    """The first bit and the sign of I, Q, I, Q... in a layout, and its width in bits."""
    found: dict[str, list[tuple[int, int]]] = {"i": [], "q": []}
    width = 0
    for field in layout.split(","):
        if spare := re.fullmatch("([0-9]{0,5})x", field):
            width += int(spare[1] or 1)
        elif re.fullmatch("[+-]?[iq]", field):
            found[field[-1]].append((width, -1 if field[0] == "-" else 1))
            width += bits
        else:
            raise QmimoError(f"a layout holds I, Q, -I, -Q and spare bits such as 4x, not {field!r}")
    if not found["i"] or len(found["i"]) != len(found["q"]):
        raise QmimoError(f"the layout {layout!r} must hold as many I as Q, and at least one of each")
    if width > _LONGEST_LAYOUT:
        raise QmimoError(f"a layout of {width} bits is over the limit of {_LONGEST_LAYOUT}")
    return [field for pair in zip(found["i"], found["q"]) for field in pair], width
