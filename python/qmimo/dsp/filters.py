"""Filters and correlations with many inputs and many outputs, by overlap-save."""

from typing import NamedTuple

from qmimo.arrays import Complex2, Complex3
from qmimo.dsp.banks import analyse, analyse_blocks, multiply, new_bank, size_of, spectra, synthesise, synthesise_blocks
from qmimo.dsp.fft import power_of_two
from qmimo.dsp.jit import helper, pure, routine
from qmimo.dsp.lanes import load, load_some, store, store_some
from qmimo.dsp.space import cleared3, scratch2

# As a count of rows: to the end of the response.
ALL = -1
# Inputs, or blocks of a correlation, whose spectra are held at once. They should fit a core's second-level cache.
_AT_ONCE = 24
_SMALLEST_FFT = 64
_MANY_TAPS = 1 << 18


class Filter(NamedTuple):
    """A filter whose output at n needs the input from n − ``before`` to n + ``after``, as a bank of `spectra`."""

    bank: Complex3
    outputs: int
    before: int
    after: int


@helper
def _block_size(length: int, channels: int) -> int:
    """The FFT size for filters of ``length``: four times that, unless so many spectra would be too large."""
    return power_of_two(max(_SMALLEST_FFT, length * 4 - 3 if length * channels < _MANY_TAPS else length * 2 - 1))


@routine
def filter_of(taps: Complex3) -> Filter:
    """The filter with these (length, inputs, outputs) ``taps``."""
    length, inputs, outputs = taps.shape
    return Filter(spectra(taps, _block_size(length, inputs * outputs)), outputs, length - 1, 0)


@routine
def taps_of(response: Filter, first: int, length: int) -> Complex3:
    """The reverse of `filter_of`, from lag ``first``, which may be negative."""
    bank, outputs = response.bank, response.outputs
    taps, copy = cleared3(length, len(bank), outputs), new_bank(1, outputs, size_of(bank))
    columns = taps.reshape(length, len(bank) * outputs)
    for item in range(len(bank)):
        for at in range(0, copy.size, 8):
            store(copy, at, load(bank, item * copy.size + at))
        synthesise(copy, 0, first, columns, item * outputs, (item + 1) * outputs)
    return taps


@routine
def filtered(signal: Complex2, response: Filter, first: int, count: int) -> Complex2:
    """``count`` rows of the output from row ``first``, with zeros beyond the ends of the (time, inputs) ``signal``."""
    (bank, outputs, before, after), inputs, size = response, signal.shape[1], size_of(response.bank)
    if inputs != len(bank):
        raise ValueError("the filter is for another number of inputs")
    hop, result = size - before - after, scratch2(count, outputs)
    source, by_output, by_block = new_bank(_AT_ONCE, 8, size), new_bank(outputs, 8, size), new_bank(8, outputs, size)
    for row in range(0, count, 8 * hop):
        # A vector of the product holds eight blocks of one output or eight outputs of one block: whichever are fewer.
        blocks = min(8, (count - row + hop - 1) // hop)
        across_blocks = outputs < blocks * bank.shape[1]
        for column in range(0, inputs, _AT_ONCE):
            some = source[: min(_AT_ONCE, inputs - column)]
            analyse_blocks(signal, column, first + row - before, hop, some)
            if across_blocks:
                multiply(bank[column:], some, by_output, False, column > 0)
            else:
                multiply(some, bank[column : column + len(some)], by_block[:blocks], False, column > 0)
        if across_blocks:
            synthesise_blocks(by_output, before, hop, result[row:])
        else:
            for block in range(blocks):
                synthesise(by_block, block, before, result[row + block * hop : row + (block + 1) * hop], 0, outputs)
    return result


@pure
def convolve(signal: Complex2, taps: Complex3, first: int = 0, count: int = ALL) -> Complex2:
    """y[n] = Σ_l signal[first + n − l] @ taps[l], with zeros beyond the ends of ``signal``.

    (time, inputs) and (length, inputs, outputs) give (count, outputs).
    """
    count = max(len(signal) + len(taps) - 1 - first, 0) if count == ALL else count
    return filtered(signal, filter_of(taps), first, count)


@routine
def less_convolved(rows: Complex2, signal: Complex2, taps: Complex3, first: int) -> Complex2:
    """``rows`` less as many of `convolve`."""
    result = convolve(signal, taps, first, len(rows))
    if result.shape != rows.shape:
        raise ValueError("the filter has another number of outputs")
    for at in range(0, rows.size, 8):
        left = rows.size - at
        store_some(result, at, left, load_some(rows, at, left) - load_some(result, at, left))
    return result


@pure
def correlate(reference: Complex2, signal: Complex2, lags: int, first: int = 0) -> Complex3:
    """c[l] = Σ_n outer(conj(reference[n]), signal[n + first + l]), with zeros beyond the ends of ``signal``.

    (time, a) and (time, b) give (lags, a, b).
    """
    (time, rows), columns = reference.shape, signal.shape[1]
    size = _block_size(lags, rows * columns)
    hop, result, part = size - lags + 1, cleared3(lags, rows, columns), scratch2(lags, 8)
    most = min(_AT_ONCE, (time + hop - 1) // hop)
    left, right, product = new_bank(most, rows, size), new_bank(most, 8, size), new_bank(rows, 8, size)
    for start in range(0, time, _AT_ONCE * hop):
        blocks = min(most, (time - start + hop - 1) // hop)
        for block in range(blocks):
            analyse(reference, 0, start + block * hop, start + (block + 1) * hop, left, block)
        for column in range(0, columns, 8):
            for block in range(blocks):
                analyse(signal, column, start + block * hop + first, len(signal), right, block)
            multiply(left, right[:blocks], product, True, False)
            for row in range(rows):
                synthesise(product, row, 0, part, 0, 8)
                for lag in range(lags):
                    at, width = (lag * rows + row) * columns + column, columns - column
                    store_some(result, at, width, load_some(result, at, width) + load(part, 8 * lag))
    return result
