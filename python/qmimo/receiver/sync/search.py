"""The search for pilots at every delay.

The score of a delay is the energy of the correlation with each user's pilots, over the link's taps and some antennas,
each divided by that antenna's power under the pilots. Its mean is 1 where there are no pilots, at any scale.
"""

import math

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import analyse, forward, inverse, pitch, scratch, twiddles
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import exp, if_less, load, load_some, log, maximum, splat, squared_magnitude, store, times, total
from qmimo.link.link import Link

# −ln of the chance that noise passes at one delay: for a first look, and for a frame.
_WORTH_A_LOOK = 12.0
_CERTAIN = 22.0


def search_antennas(link: Link, antennas: int) -> Array:
    """Enough antennas, spread over the array, to find frames some 5 dB weaker than any that could be decoded."""
    unknowns = link.users * link.taps
    weakest = link.users * max(0.5 / antennas, math.sqrt(0.5 * link.taps / (antennas * link.pilot_length)))
    excess = weakest / (1 + weakest) / 3 * link.pilot_length / unknowns
    count = min(antennas, max(16, 8 * math.ceil((9 / excess) ** 2 / unknowns / 8)))
    return np.arange(count) * antennas // count


class Search:
    """Scores ``hop`` delays at a time, from ``size`` symbols."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.overlap = link.pilot_length + link.taps - 2
        self.size = max(512, 1 << (2 * self.overlap).bit_length())
        self.hop = self.size - self.overlap
        self._table = twiddles(self.size)
        unit = link.pilots / np.linalg.norm(link.pilots, axis=0)
        self._spectra = _spectra(np.ascontiguousarray(unit, np.complex64), self.size, self._table)
        self._real = float(np.mean(np.abs((unit**2).sum(0)) ** 2))
        unknowns = link.users * link.taps
        # No window can score more than one that is all pilots, so short pilots can have a lower threshold.
        self._top = link.pilot_length / unknowns * (1 + math.sqrt((unknowns - 1) / link.pilot_length)) ** 2 + 1e-3

    def peaks(self, symbols: Array) -> list[list[float]]:
        """[delay, score] of each peak worth a look in (whole hops + overlap, antennas) ``symbols``."""
        link = self._link
        found = _peaks(
            symbols, self._spectra, link.pilot_length, link.taps, link.users, self.size, self._top, self._table
        )
        return found.tolist()

    def confirms(self, window: Array, score: float) -> bool:
        """Whether ``score`` is too high to be chance, in a ``window`` that was centred and scaled to unit power.

        Other signals are neither white nor independent between antennas, which widens the score's spread. The
        window's own correlations tell by how much.
        """
        link = self._link
        if _surprise(score, 4 * (1 + self._real) / link.users, self._top) > _CERTAIN:
            return True
        window = window[:, window.any(0)]
        time, antennas = window.shape
        if not antennas:
            return False
        some = window[:, :: -(-antennas // 16)]
        count, lags = some.shape[1], min(link.taps, time)
        weights = 2 - 2 * np.arange(lags) / link.taps
        weights[0] = 1
        shared = np.tensordot(weights, np.abs(correlate(some, some, lags) / time) ** 2, 1)
        own = np.trace(shared) / count - (weights.sum() - 1) / time
        between = (shared.sum() - np.trace(shared)) / max(count * (count - 1), 1) - weights.sum() / time
        widening = (max(own, 1) + (antennas - 1) * max(between, 0)) * (
            1 + self._real * np.abs((some**2).mean(0)).mean() ** 2
        )
        return bool(_surprise(score, widening / (antennas * link.users * link.taps), self._top) > _CERTAIN)


@kernel
def _surprise(score: float, variance: float, top: float) -> float:
    """Chernoff's bound, as −ln p, on reaching ``score``, for a beta law on 0..``top`` with mean 1 and this variance."""
    if score <= 1:
        return 0.0
    room = max(top - score, 1e-4 * top)
    return (math.log(1 / score) + (top - 1) * math.log((top - 1) / room)) / variance * (top - 1) / top


@kernel
def _spectra(pilots: Array, size: int, table: Array) -> Array:
    length, users = pilots.shape
    bank, zero = scratch(((users + 7) >> 3) * pitch(size)), np.int64(0)
    analyse(pilots.ravel(), zero, users, users, zero, zero, length, bank, zero, size, table)
    return bank


@kernel
def _peaks(
    symbols: Array, spectra: Array, length: int, taps: int, users: int, size: int, top: float, table: Array
) -> Array:
    time, antennas = symbols.shape
    lags = size - length + 1
    hop = lags - taps + 1
    block, work, scale, summed = scratch(8 * size), scratch(8 * size), scratch(8 * lags), scratch(8 * lags)
    energy, peaks, count = np.empty(lags), np.empty((time // length + 2, 2)), 0
    for start in range(0, time - size + 1, hop):
        live = 0.0
        for lag in range(lags):
            energy[lag] = 0
        for first in range(0, antennas, 8):
            mean = power = splat(0)
            for row in range(size):
                store(block, 8 * row, load_some(symbols, (start + row) * antennas + first, antennas - first))
                mean += load(block, 8 * row)
            mean /= size
            for row in range(size):
                power += squared_magnitude(load(block, 8 * row) - mean)
            # Bring each antenna to unit energy. A constant one leaves only rounding, and counts as dead.
            power = if_less(1e-9 * size * squared_magnitude(mean) + 1e-36, power, power, np.inf)
            gain, running = exp(-0.5 * log(power)) * if_less(power, np.inf, 1, 0), splat(0)
            live += total(if_less(power, np.inf, 0.5, 0))
            for row in range(size):
                value = (load(block, 8 * row) - mean) * gain
                store(block, 8 * row, value)
                running += squared_magnitude(value)
                if row >= length - 1:
                    lag = row - length + 1
                    # The floor keeps rounding from scoring in silence next to a burst.
                    store(scale, 8 * lag, 0.5 * length / size**2 / maximum(running, 1e-6))
                    store(summed, 8 * lag, splat(0))
                    running -= squared_magnitude(load(block, 8 * lag))
            forward(block, np.int64(0), size, table)
            for user in range(users):
                at = (user >> 3) * pitch(size) + (user & 7)
                for bin_ in range(0, 8 * size, 8):
                    store(work, bin_, times(load(block, bin_), spectra[np.uint64(at + bin_)].conjugate()))
                inverse(work, np.int64(0), size, table)
                for lag in range(0, 8 * lags, 8):
                    store(summed, lag, load(summed, lag) + load(work, lag) * load(work, lag))
            for lag in range(lags):
                energy[lag] += 2 * total(load(summed, 8 * lag) * load(scale, 8 * lag))

        looks, window = max(live, 1.0) * users * taps, 0.0
        for lag in range(lags):
            window += energy[lag]
            delay = lag - taps + 1
            if delay < 0:
                continue
            score = window / looks
            window -= energy[delay]
            if (score - 1) * looks**0.5 > 3 and _surprise(score, 1 / looks, top) > _WORTH_A_LOOK:
                # Within a pilot length of a peak lie only its side lobes.
                if count == 0 or start + delay - peaks[count - 1, 0] >= length:
                    count += 1
                elif score <= peaks[count - 1, 1]:
                    continue
                peaks[count - 1, 0], peaks[count - 1, 1] = start + delay, score
    return peaks[:count]
