"""An FFT of eight channels at once, for use inside kernels.

A library FFT along time, across a hundred antennas, spends most of its time gathering columns, and cannot be called
without the GIL. Here the channels lie side by side in a vector, as they do in the samples. Bins come out in a
scrambled order that `inverse` undoes, which is all that filtering needs.

A *bank* of spectra is a flat complex64 array indexed [item][group of 8 channels][bin][channel in the group].
"""

from functools import cache

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.jit import helper
from qmimo.dsp.lanes import load, load_some, splat, store, store_some, times, times_conjugate, times_j

_PIECE = 256


@cache
def twiddles(size: int) -> Array:
    """exp(−2πi·k/n) at index n + k, for each power of two n up to ``size``."""
    orders = [1 << bits for bits in range(size.bit_length())]
    return np.concatenate([[0], *(np.exp(-2j * np.pi * np.arange(n) / n) for n in orders)]).astype(np.complex64)


# Enough for any filter that a link's taps can call for.
LARGEST = 8192
TWIDDLES = twiddles(LARGEST)

# glibc maps and unmaps each large array afresh, at a page fault for every 4 kB, until it has seen a larger one freed.
np.empty(30 << 20, np.uint8)


@helper
def power_of_two(least: int) -> int:
    size = 4
    while size < least:
        size *= 2
    return size


@helper
def pitch(size: int) -> int:
    """Elements from one group's spectrum to the next. The spare vector keeps them out of each other's cache sets."""
    return 8 * size + 8


@helper
def scratch(count: int) -> Array:
    """Uninitialised complex64 that starts on a cache line."""
    space = np.empty(count + 8, np.complex64)
    skip = (-np.int64(space.ctypes.data) & 63) >> 3
    return space[skip : skip + count]


@helper
def forward(bank: Array, start: int, size: int, table: Array) -> None:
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
                    a, b = load(bank, at), load(bank, at + gap)
                    c, d = load(bank, at + 2 * gap), load(bank, at + 3 * gap)
                    a, b, c, d = a + c, b + d, a - c, times_j(b - d)
                    store(bank, at, a + b)
                    a, b, c = c - d, a - b, c + d
                    if j:
                        a, b = times(a, table[np.uint64(length + j)]), times(b, table[np.uint64(length + 2 * j)])
                        c = times(c, table[np.uint64(length + 3 * j)])
                    store(bank, at + gap, a)
                    store(bank, at + 2 * gap, b)
                    store(bank, at + 3 * gap, c)
            length >>= 2
        if length == 2:
            _pairs(bank, start + 8 * begin, piece)


@helper
def inverse(bank: Array, start: int, size: int, table: Array) -> None:
    """Undo `forward`, but for a factor of ``size``."""
    piece = min(size, _PIECE)
    for end in range(piece, size + 1, piece):
        length = 4
        if size & 0x2AAAAAAA:
            _pairs(bank, start + 8 * (end - piece), piece)
            length = 8
        while length <= size and end & (length - 1) == 0:
            gap = 2 * length
            for block in range(end - max(length, piece), end, length):
                for j in range(length >> 2):
                    at = start + 8 * (block + j)
                    a, b = load(bank, at), load(bank, at + gap)
                    c, d = load(bank, at + 2 * gap), load(bank, at + 3 * gap)
                    if j:
                        b = times_conjugate(b, table[np.uint64(length + j)])
                        c = times_conjugate(c, table[np.uint64(length + 2 * j)])
                        d = times_conjugate(d, table[np.uint64(length + 3 * j)])
                    a, b, c, d = a + c, b + d, a - c, times_j(b - d)
                    store(bank, at, a + b)
                    store(bank, at + gap, c + d)
                    store(bank, at + 2 * gap, a - b)
                    store(bank, at + 3 * gap, c - d)
            length <<= 2


@helper
def _pairs(bank: Array, start: int, size: int) -> None:
    for pair in range(size >> 1):
        at = start + 16 * pair
        a, b = load(bank, at), load(bank, at + 8)
        store(bank, at, a + b)
        store(bank, at + 8, a - b)


@helper
def analyse(
    source: Array, base: int, stride: int, channels: int, first: int, low: int, high: int,
    bank: Array, item: int, size: int, table: Array,
) -> None:  # fmt: skip
    """Put in ``bank`` the spectrum of rows low..high, of which row ``first`` is at time 0 and earlier ones wrap.

    Row n of the flat ``source`` has ``channels`` elements, from ``base + n * stride``.
    """
    groups, step = (channels + 7) >> 3, pitch(size)
    for row in range(low, low + size):
        wanted = channels if row < high else 0
        at, to = base + row * stride, item * groups * step + 8 * ((row - first) & (size - 1))
        for group in range(groups):
            store(
                bank, to + group * step, load_some(source, at + 8 * group, wanted - 8 * group) if wanted else splat(0)
            )
    for group in range(groups):
        forward(bank, (item * groups + group) * step, size, table)


@helper
def synthesise(
    bank: Array, item: int, size: int, table: Array, first: int, count: int,
    target: Array, base: int, stride: int, channels: int,
) -> None:  # fmt: skip
    """Invert an item of ``bank``, and write ``count`` rows from ``first`` (which wraps) to the flat ``target``."""
    groups, step = (channels + 7) >> 3, pitch(size)
    for group in range(groups):
        inverse(bank, (item * groups + group) * step, size, table)
    for row in range(count):
        for group in range(groups):
            vector = load(bank, (item * groups + group) * step + 8 * ((first + row) & (size - 1)))
            store_some(target, base + row * stride + 8 * group, channels - 8 * group, vector * (1 / size))


@helper
def multiply(
    left: Array, right: Array, product: Array, rows: int, inner: int, groups: int, size: int, adjoint: bool
) -> None:
    """A matrix product in every bin of three banks, whose items are rows and whose channels are columns.

    product = left @ right, or, with ``adjoint``, product += left^H @ right. ``right`` has ``groups`` groups.
    """
    step = pitch(size)
    wide = (((rows if adjoint else inner) + 7) >> 3) * step
    sign = -1 if adjoint else 1
    for bin_ in range(0, 8 * size, 8):
        for row in range(0, rows, 4):
            # Four rows share each vector loaded. Past the last row, work is repeated and then dropped.
            spare = rows - 1 - row
            apart = 1 if adjoint else wide
            first = bin_ + ((row >> 3) * step + (row & 7) if adjoint else row * wide)
            second, third, fourth = min(1, spare) * apart, min(2, spare) * apart, min(3, spare) * apart
            for group in range(groups):
                r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = splat(0)
                for term in range(inner):
                    vector = load(right, (term * groups + group) * step + bin_)
                    at = first + (term * wide if adjoint else (term >> 3) * step + (term & 7))
                    a, b = left[np.uint64(at)], left[np.uint64(at + second)]
                    c, d = left[np.uint64(at + third)], left[np.uint64(at + fourth)]
                    r0, r1, r2, r3 = (
                        r0 + vector * a.real,
                        r1 + vector * b.real,
                        r2 + vector * c.real,
                        r3 + vector * d.real,
                    )
                    i0, i1, i2, i3 = (
                        i0 + vector * a.imag,
                        i1 + vector * b.imag,
                        i2 + vector * c.imag,
                        i3 + vector * d.imag,
                    )
                at = (row * groups + group) * step + bin_
                for _ in range(min(4, spare + 1)):
                    store(product, at, r0 + times_j(i0) * sign + (load(product, at) if adjoint else splat(0)))
                    r0, r1, r2, i0, i1, i2 = r1, r2, r3, i1, i2, i3
                    at += groups * step
