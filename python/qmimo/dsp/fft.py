"""An FFT of eight channels at once, for use inside kernels.

A library FFT along time, across a hundred antennas, spends most of its time gathering columns, and cannot be called
without the GIL. Here the channels lie side by side in a vector, as they do in the samples. Bins come out in a
scrambled order that `inverse` undoes, which is all that filtering needs.
"""

import math

import numpy as np

from qmimo.arrays import Complex1
from qmimo.dsp.jit import borrowing, helper, routine
from qmimo.dsp.lanes import load, store, times, times_conjugate, times_j

_PIECE = 256  # vectors that fit the nearest cache
_ODD_POWERS_OF_TWO = 0x2AAAAAAA
# exp(−2πi·k/n) at index n + k, for each power of two n that a link's taps can call for.
_TABLED = 8192
_TWIDDLES = np.concatenate(
    [[0], *(np.exp(-2j * np.pi * np.arange(1 << bits) / (1 << bits)) for bits in range(_TABLED.bit_length()))]
).astype(np.complex64)


@helper
def power_of_two(least: int) -> int:
    size = 4
    while size < least:
        size *= 2
    return size


@helper
def pitch(size: int) -> int:
    """Elements from one spectrum to the next. The spare vector keeps them out of each other's cache sets."""
    return 8 * size + 8


@helper
def _twiddles(length: int, j: int) -> tuple[np.complex64, np.complex64, np.complex64]:
    if length <= _TABLED:
        return (
            _TWIDDLES[np.uint64(length + j)],
            _TWIDDLES[np.uint64(length + 2 * j)],
            _TWIDDLES[np.uint64(length + 3 * j)],
        )
    first = np.complex64(complex(math.cos(2 * math.pi * j / length), -math.sin(2 * math.pi * j / length)))
    return first, first * first, first * first * first


@routine
@borrowing
def forward(values: Complex1, start: int, size: int) -> None:
    """Transform, in place, the ``size`` vectors at ``start``: radix 4, decimation in frequency.

    It goes depth first, a piece at a time, so that all but the first passes stay in the nearest cache.
    """
    piece = min(size, _PIECE)
    for begin in range(0, size, piece):
        length = size
        while length >= 4:
            gap, run = 2 * length, max(length, piece)
            for block in range(begin, begin + run if begin & (run - 1) == 0 else begin, length):
                for j in range(length >> 2):
                    at = start + 8 * (block + j)
                    a, b = load(values, at), load(values, at + gap)
                    c, d = load(values, at + 2 * gap), load(values, at + 3 * gap)
                    a, b, c, d = a + c, b + d, a - c, times_j(b - d)
                    store(values, at, a + b)
                    a, b, c = c - d, a - b, c + d
                    if j:
                        once, twice, thrice = _twiddles(length, j)
                        a, b, c = times(a, once), times(b, twice), times(c, thrice)
                    store(values, at + gap, a)
                    store(values, at + 2 * gap, b)
                    store(values, at + 3 * gap, c)
            length >>= 2
        if length == 2:
            _pairs(values, start + 8 * begin, piece)


@routine
@borrowing
def inverse(values: Complex1, start: int, size: int) -> None:
    """Undo `forward`, but for a factor of ``size``."""
    piece = min(size, _PIECE)
    for end in range(piece, size + 1, piece):
        length = 4
        if size & _ODD_POWERS_OF_TWO:
            _pairs(values, start + 8 * (end - piece), piece)
            length = 8
        while length <= size and end & (length - 1) == 0:
            gap = 2 * length
            for block in range(end - max(length, piece), end, length):
                for j in range(length >> 2):
                    at = start + 8 * (block + j)
                    a, b = load(values, at), load(values, at + gap)
                    c, d = load(values, at + 2 * gap), load(values, at + 3 * gap)
                    if j:
                        once, twice, thrice = _twiddles(length, j)
                        b, c, d = times_conjugate(b, once), times_conjugate(c, twice), times_conjugate(d, thrice)
                    a, b, c, d = a + c, b + d, a - c, times_j(b - d)
                    store(values, at, a + b)
                    store(values, at + gap, c + d)
                    store(values, at + 2 * gap, a - b)
                    store(values, at + 3 * gap, c - d)
            length <<= 2


@helper
@borrowing
def _pairs(values: Complex1, start: int, size: int) -> None:
    """The pass of radix 2 that is left over where ``size`` is no power of 4."""
    for pair in range(size >> 1):
        at = start + 16 * pair
        a, b = load(values, at), load(values, at + 8)
        store(values, at, a + b)
        store(values, at + 8, a - b)
