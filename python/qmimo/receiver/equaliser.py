"""The channel matched filter, and the frequency-domain LMMSE equaliser that works on its output."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import TWIDDLES, multiply, pitch, power_of_two, scratch
from qmimo.dsp.filters import block_size, cleared, overlap_save, spectra_taps, tap_spectra
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import load, store, times


def matched_filter(rows: Array, channel: Array) -> tuple[Array, Array]:
    """The paper's v and G, for ``rows`` with unit noise and a (taps, antennas, users) ``channel``.

    v has taps − 1 more rows on either side than there are symbols in ``rows``. G is as in `Span`.
    """
    return _matched_filter(rows, np.conjugate(channel[::-1], order="C"), TWIDDLES)


def equalise(matched: Array, gram: Array, precision: Array, first: int, count: int) -> tuple[Array, Array]:
    """(G + precision)^-1·matched on ``count`` rows from ``first``, and the mean of that inverse's diagonal.

    These are the LMMSE estimate, and its error variance for each user, if user k's symbols have variance 1/precision[k].
    """
    return _equalise(matched, gram, precision, first, count, TWIDDLES)


@kernel
def _matched_filter(rows: Array, taps: Array, table: Array) -> tuple[Array, Array]:
    length, antennas, users = taps.shape
    size, groups, zero = block_size(length, antennas * users), (users + 7) >> 3, np.int64(0)
    size = max(size, power_of_two(2 * length - 1))
    bank = tap_spectra(taps, size, table)
    matched = overlap_save(rows, bank, size, length - 1, zero, users, zero, len(rows) + length - 1, table)
    products = cleared(users * groups * pitch(size))
    multiply(bank, bank, products, users, antennas, groups, size, np.bool_(True))
    gram = spectra_taps(products, size, size + 1 - length, 2 * length - 1, users, users, table)
    for lag in range(len(gram)):
        for user in range(users):
            for other in range(user):
                gram[lag, user, other], gram[lag, other, user] = gram[lag, other, user], gram[lag, user, other]
    return matched, gram


@kernel
def _equalise(
    matched: Array, gram: Array, precision: Array, first: int, count: int, table: Array
) -> tuple[Array, Array]:
    lags, users, _ = gram.shape
    reach, groups = lags >> 1, (users + 7) >> 3
    size = power_of_two(max(256, 8 * reach))
    step, margin = pitch(size), size >> 2
    # Filters multiply from the right, so this is G transposed, with lag 0 first.
    taps = cleared(size * users * users).reshape(size, users, users)
    for lag in range(lags):
        for user in range(users):
            for other in range(users):
                taps[(lag - reach) & (size - 1), user, other] = gram[lag, other, user]
    error = np.empty(users)
    for user in range(users):
        taps[0, user, user] = taps[0, user, user].real * (1 + 1e-6) + precision[user]  # the hair outweighs rounding
        error[user] = 0
    bank, matrix, width = tap_spectra(taps, size, table), scratch(8 * users * groups), 8 * groups
    for bin_ in range(0, 8 * size, 8):
        for at in range(users * groups):
            store(matrix, 8 * at, load(bank, at * step + bin_))
        for pivot in range(users):  # Gauss-Jordan in place; a positive definite matrix needs no pivoting
            reciprocal = 1 / max(matrix[pivot * width + pivot].real, np.float32(precision[pivot]))
            matrix[pivot * width + pivot] = 1
            for at in range(pivot * width, (pivot + 1) * width, 8):
                store(matrix, at, load(matrix, at) * reciprocal)
            for row in range(users):
                if row != pivot:
                    factor = matrix[row * width + pivot]
                    for column in range(0, width, 8):
                        at = row * width + column
                        store(matrix, at, load(matrix, at) - times(load(matrix, pivot * width + column), factor))
                    matrix[row * width + pivot] = -factor * np.float32(reciprocal)
        for at in range(users * groups):
            store(bank, at * step + bin_, load(matrix, 8 * at))
        for user in range(users):
            error[user] += matrix[user * width + user].real / size
    return overlap_save(matched, bank, size, margin, margin, users, first, count, table), error
