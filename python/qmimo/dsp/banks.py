"""Banks of spectra: into them from signals, matrix products in every bin, and back to signals.

A bank is a complex64 array shaped (items, groups, `pitch`), in which a group holds a vector of eight channels for each
bin. The channels of a vector are either neighbouring columns of a signal, or eight *blocks* in time of one column.
"""

import numpy as np

from qmimo.arrays import Complex2, Complex3
from qmimo.dsp.fft import forward, inverse, pitch
from qmimo.dsp.jit import borrowing, helper, routine
from qmimo.dsp.lanes import flat, load, load_some, splat, store, store_some, times_j
from qmimo.dsp.space import scratch, scratch3
from qmimo.dsp.tiles import transpose

_TILES = 16  # gathered at a time; no FFT is shorter


@routine
def new_bank(items: int, channels: int, size: int) -> Complex3:
    """Uninitialised."""
    return scratch3(items, (channels + 7) >> 3, pitch(size))


@helper
@borrowing
def size_of(bank: Complex3) -> int:
    """The FFT size."""
    return (bank.shape[2] >> 3) - 1


@routine
@borrowing
def analyse(signal: Complex2, column: int, first: int, stop: int, bank: Complex3, item: int) -> None:
    """Fill an item with the spectra of the columns from ``column``, over the rows from ``first`` to ``stop``."""
    (time, columns), groups, size = signal.shape, bank.shape[1], size_of(bank)
    for group in range(groups):
        start, left = (item * groups + group) * bank.shape[2], column + 8 * group
        for row in range(first, first + size):
            inside = 0 <= row < min(stop, time)
            vector = load_some(signal, row * columns + left, columns - left) if inside else splat(0)
            store(bank, start + 8 * (row - first), vector)
        forward(flat(bank), start, size)


@routine
@borrowing
def synthesise(bank: Complex3, item: int, first: int, target: Complex2, column: int, stop: int) -> None:
    """Use up an item to fill ``target``, from ``column`` to ``stop``. It starts at time ``first``, which wraps."""
    (time, columns), groups, size = target.shape, bank.shape[1], size_of(bank)
    for group in range(groups):
        start, left = (item * groups + group) * bank.shape[2], column + 8 * group
        inverse(flat(bank), start, size)
        for row in range(time):
            vector = load(bank, start + 8 * ((first + row) & (size - 1)))
            store_some(target, row * columns + left, stop - left, vector * (1 / size))


@routine
def analyse_blocks(signal: Complex2, column: int, first: int, hop: int, bank: Complex3) -> None:
    """Give each item a column, from ``column`` on: its spectra over eight blocks that start ``hop`` rows apart."""
    (time, columns), (items, _, step), size, tiles = signal.shape, bank.shape, size_of(bank), scratch(64 * _TILES)
    for item in range(0, items, 8):
        left = column + item
        for start in range(0, size, _TILES):
            for block in range(8):
                for at in range(_TILES):
                    row = first + block * hop + start + at
                    vector = load_some(signal, row * columns + left, columns - left) if 0 <= row < time else splat(0)
                    store(tiles, 64 * at + 8 * block, vector)
            for at in range(_TILES):
                transpose(tiles, 64 * at, 8, bank, item * step + 8 * (start + at), step, items - item)
        for own in range(item, min(item + 8, items)):
            forward(flat(bank), own * step, size)


@routine
@borrowing
def synthesise_blocks(bank: Complex3, first: int, hop: int, target: Complex2) -> None:
    """Use up a bank like that of `analyse_blocks`: ``hop`` rows of each block, from time ``first``, fill ``target``."""
    (items, _, step), size, source, result = bank.shape, size_of(bank), flat(bank), flat(target)
    for item in range(items):
        inverse(source, item * step, size)
        start = item * step + 8 * first
        for at in range(start, start + 8 * hop, 8):
            store(bank, at, load(bank, at) * (1 / size))
        for block in range(8):
            for row in range(min(hop, len(target) - block * hop)):
                result[np.uint64((block * hop + row) * items + item)] = source[np.uint64(start + 8 * row + block)]


@routine
def spectra(taps: Complex3, size: int) -> Complex3:
    """The bank of (length, inputs, outputs) ``taps``: an item for each input, and a channel for each output."""
    length, inputs, outputs = taps.shape
    bank, columns = new_bank(inputs, outputs, size), taps.reshape(length, inputs * outputs)
    for item in range(inputs):
        analyse(columns, item * outputs, 0, length, bank, item)
    return bank


@routine
@borrowing
def multiply(left: Complex3, right: Complex3, product: Complex3, conjugated: bool, added: bool) -> None:
    """In every bin, product = leftᵀ @ right, where items are rows and channels are columns.

    ``left`` may be ``conjugated`` first, and the result may be ``added`` to what ``product`` holds.
    """
    (rows, groups, step), terms, scalars = product.shape, len(right), flat(left)
    sign, left_item, right_item = -1 if conjugated else 1, left.shape[1] * step, groups * step
    for group in range(groups):
        for bin_ in range(0, step - 8, 8):
            for row in range(0, rows, 2):  # two share each vector loaded; more would not fit the registers of AVX2
                first, second = (row >> 3) * step + bin_ + (row & 7), group * step + bin_
                real = imaginary = next_real = next_imaginary = splat(0)
                for term in range(terms):
                    vector, at = load(right, second + term * right_item), first + term * left_item
                    value, next_value = scalars[np.uint64(at)], scalars[np.uint64(at + 1)]
                    real, next_real = real + vector * value.real, next_real + vector * next_value.real
                    imaginary = imaginary + vector * value.imag
                    next_imaginary = next_imaginary + vector * next_value.imag
                at = row * right_item + second
                store(product, at, real + times_j(imaginary) * sign + (load(product, at) if added else splat(0)))
                if row + 1 < rows:
                    at += right_item
                    result = next_real + times_j(next_imaginary) * sign
                    store(product, at, result + (load(product, at) if added else splat(0)))
