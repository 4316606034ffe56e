"""Learning interference from what known symbols leave. On clean air, `colour_of` shows at once that there is none."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array, Complex2, Complex3
from qmimo.dsp.columns import column_powers, copy_finite, normalise, subtract_scaled
from qmimo.dsp.filters import convolve, correlate
from qmimo.dsp.jit import as_complex64, pure, routine, seldom
from qmimo.dsp.lanes import load, splat, store, times_conjugate
from qmimo.dsp.space import cleared3, reals, reals2, scratch, scratch2
from qmimo.reception.estimation.directions import factorise, whitened
from qmimo.reception.estimation.tones import confirmed_tones, find_tones, tone_signal
from qmimo.reception.estimation.white import fit_taps
from qmimo.reception.pilots import Training, training_on, with_slopes

# The quick test looks at one vector of antennas, over at most so many rows, and asks for so many standard deviations.
_TESTED_ANTENNAS, _TESTED_ROWS, _DEVIATIONS = 8, 512, 5.0
_LEAST_FREEDOM = 8
# The noise share that the pilots' fit assumes here. It is so low that the fit leaves none of the users' signal.
_RIDGE = 1e-4


class Interference(NamedTuple):
    """Attributes:
    tones: Their frequencies, in radians per symbol.
    tone_power: Their power on an antenna, on average.
    dc: (antennas,): the constant that is in the rows besides.
    noise: (antennas,): the power that is independent between antennas.
    columns: (antennas, interferers), as in `directions`.
    known: The pilots' rows without tones and ``dc``.
    """

    tones: Array
    tone_power: float
    dc: Array
    noise: Array
    columns: Array
    known: Array

    @property
    def weights(self) -> Array:
        """What scales each antenna to unit noise."""
        return np.where(self.noise > 0, self.noise, np.inf) ** -0.5

    @property
    def unit_columns(self) -> Array:
        return self.columns * self.weights[:, None]


class Floor(NamedTuple):
    """Interference matters if it has more than these shares of the users' power and of all power together."""

    of_users: float
    of_all: float


class Colour(NamedTuple):
    """Whether noise is correlated between antennas, and from row to row."""

    in_space: bool
    in_time: bool


@routine
def colour_of(training: Training, rows: Complex2, taps: Complex3, floor: float) -> Colour:
    """That of what ``taps`` leave of unit-power ``rows``. A share of the power under ``floor`` does not count."""
    length, users, antennas = taps.shape
    count, time = min(antennas, _TESTED_ANTENNAS), min(len(rows), _TESTED_ROWS)
    some, stride, sums = cleared3(length, users, 8), antennas // count, scratch(8 * 9)
    for tap in range(length):
        for user in range(users):
            for lane in range(count):
                some[tap, user, lane] = taps[tap, user, lane * stride]
    residual = convolve(training.symbols, some, 0, time)
    for row in range(time):
        for lane in range(count):
            residual[row, lane] -= rows[row, lane * stride]
    for lane in range(count + 1):  # each antenna against all, and then all against the row before
        summed = splat(0)
        for row in range(1, time):
            if lane < count:
                summed += times_conjugate(load(residual, 8 * row), residual[row, lane])
            else:
                summed += times_conjugate(load(residual, 8 * row), load(residual, 8 * row - 8))
        store(sums, 8 * lane, summed)

    freedom, pairs = time * max(1 - length * users / len(rows), 0.25), count * (count - 1) / 2
    coherence = shared = power = 0.0
    lagged = 0j
    for lane in range(count):
        power, lagged = power + sums[9 * lane].real, lagged + sums[8 * count + lane]
        for other in range(lane):
            product = abs(sums[8 * lane + other]) ** 2
            coherence += product / (sums[9 * lane].real * sums[9 * other].real + 1e-30)
            shared += product
    return Colour(
        coherence * freedom > pairs + _DEVIATIONS * (pairs**0.5 + 1) and shared > pairs * (floor * time) ** 2,
        abs(lagged) > max(floor * time * count, power * _DEVIATIONS / (2 * freedom * count) ** 0.5),
    )


def foreign_tones(training: Training, rows: Array) -> Array:
    """The frequencies of the tones in a frame's finite ``rows`` that the users did not send."""
    tones = find_tones(rows)
    return confirmed_tones(rows, _left_by(training, rows[: training.rows]), tones) if len(tones) else tones


def learn_interference(training: Training, rows: Array, tones: Array, floor: Floor) -> Interference | None:
    """The interference in a frame's finite ``rows``, with these ``tones``; or None if there is none that matters."""
    unknowns = training.taps * training.symbols.shape[1]
    if training.rows < unknowns + _LEAST_FREEDOM:
        return None
    if training.rows >= 4 * unknowns:  # a channel that moves during the pilots is then not taken for interference
        training = training_on(with_slopes(training.symbols), training.taps, training.rows)
    known, tone_power = rows[: training.rows], 0.0
    if len(tones):
        heard = tone_signal(rows, tones)
        known, tone_power = known - heard[: training.rows], float(column_powers(heard).mean())
    residual, freedom = _left_by(training, known), len(known) - training.taps * training.symbols.shape[1]
    least = floor.of_users * column_powers(known - residual) + floor.of_all * column_powers(known)
    summed = residual.sum(0)
    noise, columns = factorise(residual - summed / len(residual), freedom - 1, least)
    if not columns.size and tone_power <= least.mean():
        return None
    dc = as_complex64(summed / freedom)
    return Interference(tones, tone_power, dc, noise, columns, known - dc)


@pure
@seldom
def _left_by(training: Training, rows: Complex2) -> Complex2:
    """The residual of a least-squares fit."""
    (time, antennas), (length, users), taps = rows.shape, training.symbols.shape, training.taps
    unit, prior = scratch2(time, antennas), reals2(taps, users)
    copy_finite(rows, unit)
    powers = normalise(unit, False)
    for tap in range(taps):
        for user in range(users):
            prior[tap, user] = length / (taps * users * training.energy[user])
    correlated, guess = correlate(training.symbols, unit, taps, 0), cleared3(taps, users, antennas)
    fit = fit_taps(training, correlated, prior, reals(antennas, 1.0), reals(antennas, _RIDGE), guess)
    subtract_scaled(unit, 0, convolve(training.symbols, fit.taps, 0, time), 1)
    for row in range(time):
        for antenna in range(antennas):
            unit[row, antenna] *= np.float32(powers[antenna] ** 0.5)
    return unit


def whitened_pilots(found: Interference) -> Array:
    """The pilots' rows with the interference taken out, and white noise of unit power."""
    return as_complex64(whitened(found.known * found.weights, found.unit_columns))
