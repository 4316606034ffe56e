"""Filters and correlations with many inputs and many outputs, by overlap-save."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import TWIDDLES, analyse, multiply, pitch, power_of_two, scratch, synthesise, twiddles
from qmimo.dsp.jit import helper, kernel
from qmimo.dsp.lanes import splat, store

# Elements of spectra worked on at once: a share of a core's second-level cache.
_BATCH = 1 << 16


def convolve(signal: Array, taps: Array, first: int = 0, count: int | None = None) -> Array:
    """y[n] = Σ_l signal[first + n − l] @ taps[l], with zeros beyond the ends of ``signal``.

    (time, inputs) and (length, inputs, outputs) give (count, outputs); by default, the whole convolution.
    """
    count = len(signal) + len(taps) - 1 - first if count is None else count
    return convolve_kernel(plain(signal), plain(taps), first, count, _table(len(taps)))


def correlate(reference: Array, signal: Array, lags: int, first: int = 0) -> Array:
    """c[l] = Σ_n outer(conj(reference[n]), signal[n + first + l]), with zeros beyond the ends of ``signal``.

    (time, a) and (time, b) give (lags, a, b).
    """
    return correlate_kernel(plain(reference), plain(signal), lags, first, _table(lags))


def plain(array: Array) -> Array:
    """The one kind of array that kernels are compiled for: complex64, contiguous and writable."""
    array = np.ascontiguousarray(array, np.complex64)
    return array if array.flags.writeable else array.copy()


def _table(length: int) -> Array:
    return TWIDDLES if length <= 2048 else twiddles(4 << (length - 1).bit_length())


@helper
def block_size(length: int, channels: int) -> int:
    """The FFT size for filters of ``length``: four times that, unless so many spectra would be too large."""
    return power_of_two(max(32, length * (4 if length * channels < 1 << 18 else 2) - 3))


@helper
def cleared(count: int) -> Array:
    space = scratch(count)
    for at in range(0, count, 8):
        store(space, at, splat(0))
    return space


@helper
def tap_spectra(taps: Array, size: int, table: Array) -> Array:
    """The bank of (length, inputs, outputs) ``taps``, with an item for each input."""
    length, inputs, outputs = taps.shape
    bank = scratch(inputs * ((outputs + 7) >> 3) * pitch(size))
    flat, zero = taps.ravel(), np.int64(0)
    for item in range(inputs):
        analyse(flat, item * outputs, inputs * outputs, outputs, zero, zero, length, bank, item, size, table)
    return bank


@helper
def spectra_taps(bank: Array, size: int, first: int, length: int, inputs: int, outputs: int, table: Array) -> Array:
    """The reverse of `tap_spectra`, from lag ``first``. It uses ``bank`` up."""
    taps = scratch(length * inputs * outputs)
    for item in range(inputs):
        synthesise(bank, item, size, table, first, length, taps, item * outputs, inputs * outputs, outputs)
    return taps.reshape(length, inputs, outputs)


@helper
def overlap_save(
    signal: Array, bank: Array, size: int, before: int, after: int, outputs: int, first: int, count: int, table: Array
) -> Array:
    """Apply the filter in ``bank``, whose output at n needs the input from n − ``before`` to n + ``after``."""
    time, inputs = signal.shape
    hop = size - before - after
    blocks = (count + hop - 1) // hop
    wide_in, wide_out = (inputs + 7) >> 3, (outputs + 7) >> 3
    batch = min(blocks, max(8, _BATCH // (pitch(size) * (wide_in + wide_out)) & ~3))
    source, product = scratch(batch * wide_in * pitch(size)), scratch(batch * wide_out * pitch(size))
    flat, result, zero = signal.ravel(), scratch(count * outputs), np.int64(0)
    for done in range(0, blocks, max(batch, 1)):
        items = min(batch, blocks - done)
        for item in range(items):
            row = first + (done + item) * hop - before
            analyse(flat, zero, inputs, inputs, row, max(row, 0), min(time, row + size), source, item, size, table)
        multiply(source, bank, product, items, inputs, wide_out, size, np.bool_(False))
        for item in range(items):
            row = (done + item) * hop
            synthesise(
                product, item, size, table, before, min(hop, count - row), result, row * outputs, outputs, outputs
            )
    return result.reshape(count, outputs)


@kernel
def convolve_kernel(signal: Array, taps: Array, first: int, count: int, table: Array) -> Array:
    length, inputs, outputs = taps.shape
    size = block_size(length, inputs * outputs)
    return overlap_save(
        signal, tap_spectra(taps, size, table), size, length - 1, np.int64(0), outputs, first, count, table
    )


@kernel
def correlate_kernel(reference: Array, signal: Array, lags: int, first: int, table: Array) -> Array:
    (time, rows), (signal_time, columns) = reference.shape, signal.shape
    size = block_size(lags, rows * columns)
    hop = size - lags + 1
    blocks = (time + hop - 1) // hop
    wide_left, wide_right = (rows + 7) >> 3, (columns + 7) >> 3
    batch = min(blocks, max(8, _BATCH // (pitch(size) * (wide_left + wide_right))))
    left, right = scratch(batch * wide_left * pitch(size)), scratch(batch * wide_right * pitch(size))
    bank, zero = cleared(rows * wide_right * pitch(size)), np.int64(0)
    for done in range(0, blocks, max(batch, 1)):
        items = min(batch, blocks - done)
        for item in range(items):
            row = (done + item) * hop
            analyse(reference.ravel(), zero, rows, rows, row, row, min(time, row + hop), left, item, size, table)
            row, stop = row + first, min(signal_time, row + first + size)
            analyse(signal.ravel(), zero, columns, columns, row, max(row, 0), stop, right, item, size, table)
        multiply(left, right, bank, rows, items, wide_right, size, np.bool_(True))
    return spectra_taps(bank, size, zero, lags, rows, columns, table)
