"""The phase of a real constellation behind an ADC that keeps little more than the signs of I and Q.

With one path, such an ADC turns a slow rotation into a staircase: the phase rests on a diagonal, and then steps by a
quarter turn within a few symbols. Only those few tell which way it went, and blocks of symbols would blur them.
"""

import math

import numpy as np

from qmimo.arrays import Complex1, Complex2, Real1
from qmimo.dsp.jit import routine
from qmimo.dsp.space import reals, scratch

# Weights that average the squared symbols. In an error of up to `MOST_VARIANCE`, their phase hardly ever slips.
_WINDOW = np.hanning(19)[1:-1]
MOST_VARIANCE = 0.2


@routine
def stepping_phase(symbols: Complex2, user: int, expected: tuple[float, float], points: Complex1, anchor: int) -> Real1:
    """One user's phase, which at row ``anchor`` is within a quarter turn of the ``expected`` line: (start, slope)."""
    (start, slope), time, reach = expected, len(symbols), len(_WINDOW) // 2
    squares, phase, square, twice = scratch(time), reals(time, 0.0), 0j, 0.0
    for point in points:
        square += point * point / len(points)
    for row in range(time):
        angle = 2 * (start + slope * row)
        squares[row] = symbols[row, user] * symbols[row, user] * complex(math.cos(angle), -math.sin(angle))
    for row in range(time):
        mean = 0j
        for near in range(max(row - reach, 0), min(row + reach + 1, time)):
            mean += _WINDOW[near - row + reach] * squares[near]
        mean *= square.conjugate()
        step = math.atan2(mean.imag, mean.real) - twice
        twice += step - 2 * math.pi * np.rint(step / (2 * math.pi))
        phase[row] = twice / 2
    turns = np.rint(phase[anchor] / math.pi)
    for row in range(time):
        phase[row] += start + slope * row - math.pi * turns
    return phase
