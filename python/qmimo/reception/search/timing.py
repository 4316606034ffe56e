"""The instant, between samples, at which to read an oversampled frame's symbols.

Both functions take the rows of several instants side by side, as (time, instants·antennas), and answer in symbols.
"""

import math

import numpy as np

from qmimo.arrays import Array, Complex2
from qmimo.dsp.columns import normalise
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import pure
from qmimo.dsp.space import reals
from qmimo.link.link import Link
from qmimo.reception.estimation.white import first_fit
from qmimo.reception.pilots import Pilots, Training
from qmimo.reception.search.signature import is_regular

# The energy in the taps is a constant and a sinusoid of the instant, so three even steps through a symbol tell it.
PHASES = 3
# The step between the three instants that `refinement` compares, in symbols.
STEP = 1 / 8
# With irregular pilots, or a pulse with less excess band than this, `best_phase` is rough.
_AMPLE_ROLLOFF = 0.2
# Noise of these shares of the power hides the error of a rough phase, and of a good one.
_HIDES_ROUGH, _HIDES_GOOD = 0.3, 0.04


def worth_refining(link: Link) -> float:
    """`refinement` gains something where a fit leaves under this share on some antenna."""
    if link.samples_per_symbol == 1:
        return 0.0
    return _HIDES_GOOD if is_regular(link) and link.pulse == "rrc" and link.rolloff >= _AMPLE_ROLLOFF else _HIDES_ROUGH


@pure
def best_phase(training: Training, rows: Complex2) -> float:
    """Where, from 0 to 1, the taps would hold the most of the pilots. The rows are at the `PHASES`."""
    parts = correlate(training.symbols, rows, len(rows) - len(training.symbols) + 1, 0)
    (delays, users, columns), across, up = parts.shape, 0.0, 0.0
    for phase in range(PHASES):
        summed, most = reals(delays + 1, 0.0), 0.0
        for delay in range(delays):
            energy = np.float32(0)
            for user in range(users):
                for column in range(phase * columns // PHASES, (phase + 1) * columns // PHASES):
                    energy += parts[delay, user, column].real ** 2 + parts[delay, user, column].imag ** 2
            summed[delay + 1] = summed[delay] + energy
            most = max(most, summed[delay + 1] - summed[max(delay + 1 - training.taps, 0)])
        angle = 2 * math.pi * phase / PHASES
        across, up = across + most * math.cos(angle), up + most * math.sin(angle)
    return math.atan2(up, across) / (2 * math.pi) % 1


def refinement(pilots: Pilots, training: Training, early_to_late: list[Array]) -> float:
    """The move to where a fit leaves the least, given the pilots' rows at three instants that are `STEP` apart."""
    rows = np.hstack(early_to_late)
    normalise(rows, False)
    fit = first_fit(training, correlate(training.symbols, rows, training.taps, 0), pilots.cautious_prior)
    left = np.minimum(fit.noise, 1).reshape(3, -1)
    early, now, late = (left @ (1 / left.mean(0))).tolist()
    bend = max(early - 2 * now + late, abs(early - late) / 3, 1e-30)
    return STEP * (early - late) / (2 * bend)
