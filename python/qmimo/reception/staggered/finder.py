"""Looking for each user's pilots, alone and at any carrier offset, in rows that may hold other users' payloads."""

import math

import numpy as np
import scipy.linalg
from scipy.special import betainc, gammainccinv

from qmimo.arrays import Array, Complex2, Single2
from qmimo.dsp.columns import normalise, quantile
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import borrowing, helper, pure
from qmimo.dsp.matrices import principal_axes, product
from qmimo.dsp.space import reals, scratch2
from qmimo.link.link import Link
from qmimo.reception.search.offsets import bin_order, delay_spectra
from qmimo.reception.search.scan import Scan
from qmimo.reception.staggered.soft_symbols import new_loop
from qmimo.reception.staggered.track import Belief, Track, wide_taps

_MOST_BEAMS = 16
# Against an antenna's power. Below this, a beam holds only rounding errors.
_FAINTEST_BEAM = 1e-5
# Close looks in vain that one search may cost.
_MOST_MISSES = 4
# A height in the scan that another burst's payload does not reach.
_CLEAR = 4.0
# Offsets on either side of a carrier, in cycles over the pilots, that these raise.
_MAIN_LOBE = 1.5
# The chance that noise passes the close look, at one delay and frequency.
_FALSE_ALARM = 1e-11
# A peak must be so many times the power at other delays, or it may be a tone.
_ABOVE_OTHER_DELAYS = 2.5
# Added to the pilots' own correlation, against their energy, for pilots that leave parts of the band empty.
_RIDGE = 0.02


class Finder:
    """The search's cheap scan, for one user at a time, and a coherent look where that stands out.

    Attributes:
        hop: It tries a multiple of so many starts at a time.
        margin: Rows that it needs before the first of them.
        reach: Rows that it needs after the last.
    """

    def __init__(self, link: Link, antennas: int, carrier_range: float) -> None:
        self._link, self._antennas, self._taps = link, antennas, wide_taps(link)
        self._scan = Scan(link, min(antennas, _MOST_BEAMS), True)
        self.hop, self.margin = self._scan.hop, self._taps + 2
        self.reach = max(link.pilot_length + self.margin + self._taps, self._scan.overlap)
        size = max(1 << (2 * link.pilot_length - 1).bit_length(), 32)
        self._frequencies, self._bins = 2 * np.pi * np.fft.fftfreq(size, 1.0), np.fft.ifftshift(bin_order(size))
        self._lobe = math.ceil(_MAIN_LOBE * size / max(link.pilot_length, 16))
        self._allowed = np.abs(self._frequencies) <= 2 * np.pi * carrier_range + self._frequencies[1]
        # Each row weights the delays of one start. The arch centres a channel that does not fill the taps.
        arch, later = 1 - 0.3 * np.linspace(-1, 1, self._taps) ** 2, np.zeros(2 * self.margin)
        self._arches = scipy.linalg.toeplitz(np.append(arch[0], later), np.append(arch, later)).astype(np.float32)

    def find(self, rows: Array, first: int, known: list[Track]) -> list[Track]:
        """The bursts, but for the ``known``, that start well inside ``rows``, which begin at row ``first``."""
        beams, length = _beams(rows, self._antennas), self._link.pilot_length
        tried = [(track.user, track.start - first, self._taps) for track in known]
        found: list[Track] = []
        misses = 0
        for height, user, near in self._candidates(beams):
            # What is weak beside a new burst is looked at again once that is cancelled.
            if misses == _MOST_MISSES or (found and height < _CLEAR):
                break
            if any(user == other and abs(near - at) < within for other, at, within in tried):
                continue
            sighting = self._look(beams, user, near)
            tried.append((user, near, length if sighting else self._taps))
            if sighting:
                start, loop = sighting
                found.append(Track.found(self._link, user, first + start, self._belief(rows[start:], user, *loop)))
            misses += not sighting
        return found

    def _candidates(self, beams: Array) -> list[tuple[float, int, int]]:
        """The height, the user and the row of each peak of the scan, from the highest down."""
        peaks = self._scan.peaks(beams[self.margin : len(beams) - self.reach + self._scan.overlap, None])
        return sorted(((peak.height, peak.user, self.margin + int(peak.delay)) for peak in peaks), reverse=True)

    def _look(self, beams: Array, user: int, near: int) -> tuple[int, tuple[float, float]] | None:
        """The start, and the frequency with its variance, if the user's pilots do start ``near`` this row."""
        pilots, taps, size = self._link.pilots[:, user], self._taps, len(self._frequencies)
        stretch = beams[near - self.margin :][: self._arches.shape[1] + len(pilots) - 1]
        power = delay_spectra(pilots, stretch, self._arches.shape[1], size)[:, self._bins]
        sums = self._arches @ power
        start, best = divmod(int((sums * self._allowed).argmax()), size)
        if start in (0, len(sums) - 1):  # the pilots, if any, lie further off
            return None
        below, peak, above = np.log(sums[start, [best - 1, best, (best + 1) % size]])
        between = min(max(0.5 * (below - above) / min(below - 2 * peak + above, -1e-9), -0.5), 0.5)
        frequency = self._frequencies[best] + between * self._frequencies[1]
        if not any(_stands_out(power, range(start, start + taps), width, best, self._lobe) for width in (taps, 4, 1)):
            tap = start + int(power[start : start + taps, best].argmax())
            rotated = pilots * np.exp(1j * frequency * np.arange(len(pilots)))
            steady = power[tap, best] < _ABOVE_OTHER_DELAYS * np.median(power[:, best])
            if steady or not _holds(stretch, tap, rotated):
                return None
        snr = max((sums[start, best] / sums[start].mean() - 1) * taps * beams.shape[1], 1.0)
        # Cramér and Rao's bound, and the error of the parabola.
        variance = (6 / snr + 0.1) / len(pilots) ** 2
        return near - self.margin + start, (frequency, variance)

    def _belief(self, rows: Array, user: int, frequency: float, variance: float) -> Belief:
        """The least-squares channel of the pilots that start on the first of the ``rows``."""
        length, taps = self._link.pilot_length, self._taps
        middle = (length - 1) / 2
        pilots = self._link.pilots[:, [user]] * np.exp(1j * frequency * (np.arange(length) - middle))[:, None]
        lags = correlate(pilots, pilots, taps, 0)[:, 0, 0]
        energy = lags[0].real
        lags[0] *= 1 + _RIDGE
        channel = np.linalg.solve(scipy.linalg.toeplitz(lags), correlate(pilots, rows[: length + taps], taps, 0)[:, 0])
        # The separation fits these pilots once more, with less in their way, so this fit should count for little.
        return Belief(channel, energy / 4, new_loop(frequency, variance, middle))


def _stands_out(power: Array, taps: range, width: int, frequency: int, lobe: int) -> bool:
    """Whether (delays, frequencies) ``power`` is beyond chance at this frequency, on ``width`` of the ``taps``.

    Another user's payload is neither white nor steady, so the law of chance is fitted to the other frequencies: those
    beyond the main ``lobe``.
    """
    height, shape = _against_chance(power, (taps.start, taps.stop), width, frequency, lobe)
    return bool(height * shape > gammainccinv(shape, _FALSE_ALARM))


@pure
def _against_chance(
    power: Single2, taps: tuple[int, int], width: int, frequency: int, lobe: int
) -> tuple[float, float]:
    """For `_stands_out`: the best sum of ``width`` taps over the mean that chance gives, and its gamma law's shape."""
    (delays, size), start, top = power.shape, taps[0], -1.0
    for first in range(taps[0], min(taps[1], delays) - width + 1):
        summed = _sum_of_delays(power, first, width, frequency)
        if summed > top:
            start, top = first, summed
    mean, square, count = 0.0, 0.0, 3 * (size - 2 * lobe - 1)
    for first in (max(start - 1, 0), start, start + 1):
        for other in range(frequency + lobe + 1, frequency + size - lobe):
            summed = _sum_of_delays(power, first, width, other if other < size else other - size)
            mean, square = mean + summed / count, square + summed * summed / count
    own = reals(delays, 0.0)
    for delay in range(delays):
        own[delay] = power[delay, frequency]
    # A tone raises every delay at its own frequency.
    level = max(mean, width * quantile(own, np.zeros(delays, np.bool_), 0.5))
    return top / level, max(mean**2 / (square - mean**2) if square > mean**2 else mean**2, 1.0)


@helper
@borrowing
def _sum_of_delays(power: Single2, first: int, width: int, frequency: int) -> float:
    summed = 0.0
    for delay in range(first, min(first + width, len(power))):
        summed += power[delay, frequency]
    return summed


def _holds(beams: Array, tap: int, pilots: Array) -> bool:
    """Whether some combination of the ``beams`` around ``tap`` gives these ``pilots`` more nearly than chance would.

    Short pilots cannot stand out by their power, however strong they are. The share of them that a fit leaves has the
    beta law, whatever else the beams hold.
    """
    length = len(pilots)
    for lags in ((0,), (0, 1), (-1, 0), (-1, 0, 1)):
        count = max(min(beams.shape[1], length // (2 * len(lags))), 1)
        columns = np.hstack([beams[tap + lag : tap + lag + length, -count:] for lag in lags])
        left = pilots - columns @ np.linalg.lstsq(columns, pilots, None)[0]
        share = np.vdot(left, left).real / np.vdot(pilots, pilots).real
        if betainc(length - columns.shape[1], columns.shape[1], share) < _FALSE_ALARM:
            return True
    return False


@pure
def _beams(rows: Complex2, antennas: int) -> Complex2:
    """The strongest uncorrelated combinations of the first columns, from the weakest up.

    Each has unit power, so that no interferer stands out.
    """
    time, antennas = len(rows), min(antennas, rows.shape[1])
    unit = scratch2(time, antennas)
    for row in range(time):
        for antenna in range(antennas):
            unit[row, antenna] = rows[row, antenna]
    normalise(unit, True)
    values, axes = principal_axes(unit, reals(antennas, time**-0.5))
    count = min(len(values), _MOST_BEAMS)
    weights = scratch2(antennas, count)
    for beam in range(count):
        for antenna in range(antennas):
            weights[antenna, count - 1 - beam] = (
                axes[beam, antenna].conjugate() * max(values[beam], _FAINTEST_BEAM) ** -0.5
            )
    return product(unit, weights)
