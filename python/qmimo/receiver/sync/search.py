"""The search for pilots at every delay.

The score of a delay is the energy of the correlation with each user's pilots, over some antennas and the link's
profile, each divided by that antenna's power under the pilots. Its mean is 1 without pilots, at any scale.
"""

import math

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.fft import analyse, forward, inverse, pitch, scratch, twiddles
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import (
    exp,
    if_less,
    largest,
    load,
    load_some,
    log,
    maximum,
    splat,
    squared_magnitude,
    store,
    times_conjugate,
    total,
)
from qmimo.link.link import Link

# −ln of the chance that noise passes at one delay: for a look where pilots are short, and for a frame.
_WORTH_A_LOOK = 12.0
CERTAIN = 22.0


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
        self._weights = (0.6 * link.tap_powers.mean(1) + 0.4 / link.taps).astype(np.float32)
        self._overlaps = np.correlate(self._weights, self._weights, "full")[link.taps - 1 :].astype(float)
        self._variance = self._overlaps[0] / link.users  # of the score of one antenna's noise
        # No window can score more than one that is all pilots, so short pilots can have a lower threshold.
        unknowns, length = link.users * link.taps, link.pilot_length
        ceiling = length / link.users * float(self._weights.max()) * (1 + math.sqrt((unknowns - 1) / length)) ** 2
        self._top = max(ceiling, 1.001)
        self.short = length < max(64, 3 * unknowns)

    def peaks(self, symbols: Array) -> list[list[float]]:
        """[delay, score] of each peak worth a look in (whole hops + overlap, antennas) ``symbols``."""
        least = _WORTH_A_LOOK if self.short else CERTAIN
        shape = self._link.pilot_length, self._link.users, self.size
        return _peaks(
            symbols, self._spectra, self._weights, *shape, self._variance, self._top, least, self._table
        ).tolist()

    def confirms(self, window: Array, score: float) -> bool:
        """Whether ``score`` is too high to be chance, in a ``window`` that was centred and scaled to unit power.

        Other signals are neither white nor independent between antennas, which widens the score's spread. The
        window's own correlations tell by how much.
        """
        link = self._link
        if _surprise(score, min(4 * self._variance, 1 / link.users) * (1 + self._real), self._top) > CERTAIN:
            return True
        live = np.flatnonzero(window.any(0))
        if not len(live):
            return False
        some, time = window.take(live[:: -(-len(live) // 16)], 1), len(window)
        shared = correlate(some, some, link.taps)
        own, between = _mean_squares(shared, self._overlaps, time)
        variance = (max(own, self._overlaps[0]) + (len(live) - 1) * max(between, 0)) / (len(live) * link.users)
        if self._real > 0.1:
            variance *= 1 + self._real * np.abs((some**2).mean(0)).mean() ** 2
        return bool(_surprise(score, variance, self._top) > CERTAIN)


@kernel
def _mean_squares(shared: Array, overlaps: Array, time: int) -> tuple[float, float]:
    """An antenna's squared correlation with itself, and with another, summed over lags and cleared of bias."""
    lags, antennas, _ = shared.shape
    own = between = 0.0
    for lag in range(lags):
        for one in range(antennas):
            for other in range(antennas):
                value = shared[lag, one, other]
                square = ((value.real**2 + value.imag**2) / time - 1) / time * overlaps[lag] * (2 if lag else 1)
                own, between = (own + square, between) if one == other else (own, between + square)
    return own / antennas, between / max(antennas * (antennas - 1), 1)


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
    symbols: Array, spectra: Array, weights: Array, length: int, users: int, size: int, variance: float, top: float,
    least: float, table: Array,
) -> Array:  # fmt: skip
    (time, antennas), taps = symbols.shape, len(weights)
    lags = size - length + 1
    hop = lags - taps + 1
    block, work, scale, summed = scratch(8 * size), scratch(8 * size), scratch(8 * lags), scratch(8 * lags)
    energy, scores = np.empty(lags + 16, np.float32), np.empty(16, np.float32)
    peaks, count = np.empty((time // length + 2, 2)), 0
    for start in range(0, time - size + 1, hop):
        live = 0.0
        for lag in range(lags + 16):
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
                    store(work, bin_, times_conjugate(load(block, bin_), spectra[np.uint64(at + bin_)]))
                inverse(work, np.int64(0), size, table)
                for lag in range(0, 8 * lags, 8):
                    store(summed, lag, load(summed, lag) + load(work, lag) * load(work, lag))
            for lag in range(lags):
                energy[lag] += 2 * total(load(summed, 8 * lag) * load(scale, 8 * lag))

        live = max(live, 1.0)
        for base in range(0, hop, 16):
            weighted = splat(0)
            for tap in range(taps):
                weighted += load(energy, base + tap) * weights[tap]
            weighted /= live * users
            if largest(weighted) < 1 + 3 * (variance / live) ** 0.5:
                continue
            store(scores, 0, weighted)
            for lane in range(min(16, hop - base)):
                score, delay = np.float64(scores[lane]), start + base + lane
                if _surprise(score, variance / live, top) > least:
                    # Within a pilot length of a peak lie only its side lobes.
                    if count == 0 or delay - peaks[count - 1, 0] >= length:
                        count += 1
                    elif score <= peaks[count - 1, 1]:
                        continue
                    peaks[count - 1, 0], peaks[count - 1, 1] = delay, score
    return peaks[:count]
