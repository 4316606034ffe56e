"""The Gold sequence of 3GPP TS 38.211, 5.2.1, from which pilots and the scrambler come."""

import numpy as np

from qmimo.arrays import Array

_SKIPPED = 1600


def _shift_register(seed: int, feedback: tuple[int, ...], length: int) -> Array:
    """x[n + 31] = the xor of x[n + f] over ``feedback``, from the bits of ``seed``."""
    bits = np.zeros(length, np.uint8)
    bits[:31] = (seed >> np.arange(31)) & 1
    known = 31
    while known < length:
        # Squaring the polynomial over GF(2) doubles every lag, so each step can be as long as what is known.
        stretch = 1 << ((known // 31).bit_length() - 1)
        count = min(28 * stretch, length - known)
        for lag in feedback:
            first = known - (31 - lag) * stretch
            bits[known : known + count] ^= bits[first : first + count]
        known += count
    return bits


def gold_sequence(seed: int, length: int) -> Array:
    """The first ``length`` bits of c, with c_init = ``seed``."""
    total = _SKIPPED + length
    return (_shift_register(1, (0, 3), total) ^ _shift_register(seed, (0, 1, 2, 3), total))[_SKIPPED:]
