"""Cutting a stream of samples into frames."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from qmimo import limits
from qmimo.adc.survey import survey
from qmimo.arrays import Array
from qmimo.dsp.columns import normalise
from qmimo.dsp.filters import plain
from qmimo.errors import QmimoWarning
from qmimo.link.link import Link
from qmimo.receiver.faults import adc_faults
from qmimo.receiver.pilots import pilots_of
from qmimo.receiver.stages import Burst
from qmimo.receiver.sync.alignment import align, margin, surprise_of_fit
from qmimo.receiver.sync.carrier import Lock
from qmimo.receiver.sync.history import History
from qmimo.receiver.sync.search import CERTAIN, Search, search_antennas
from qmimo.receiver.sync.symbols import SymbolReader


@dataclass
class _Found:
    """A frame whose start is known. ``few`` is set if under half of the antennas hear it."""

    time: float
    score: float
    carrier: Array
    few: bool


class FrameSync:
    """Finds frames by their pilots. What it finds does not depend on how the stream is cut into chunks.

    The search goes on inside frames too: after dropped samples, the next one starts before the last has ended.
    """

    def __init__(self, link: Link, antennas: int) -> None:
        limits.check_antennas(antennas, link.frame_samples)
        self._link, self._pilots, self._search = link, pilots_of(link), Search(link)
        self._history = History(antennas)
        self._reader = SymbolReader(link, self._history)
        some = search_antennas(link, antennas)
        self._antennas = some if len(some) < antennas else None
        self._period, self._margin = link.samples_per_symbol, margin(self._pilots)
        self._searched = -link.taps  # in symbols, as are the peaks
        self._peaks: list[list[float]] = []
        self._found: list[_Found] = []
        self._last: _Found | None = None
        self._count = 0

    @property
    def oldest(self) -> int:
        """No later burst starts before this sample."""
        return math.floor(min([self._settled(), *(found.time for found in self._found)]))

    def push(self, chunk: Array) -> list[Burst]:
        """Take the next (time, antennas) samples, and give the frames that they complete."""
        self._history.borrow(plain(chunk))
        bursts = self._advance(ended=False)
        self._history.keep_from(self.oldest - self._reader.reach - (self._margin + 2) * self._period)
        return bursts

    def flush(self) -> list[Burst]:
        """Give the frames that remain at the end of the stream."""
        return self._advance(ended=True)

    def _advance(self, ended: bool) -> list[Burst]:
        link, search = self._link, self._search
        available = (self._history.end - self._reader.reach) // self._period - self._margin - 2
        if ended:
            available = self._history.end // self._period + search.hop - 1 + link.taps
        if (hops := (available - self._searched - search.overlap) // search.hop) > 0:
            symbols = self._reader.read(
                self._searched * self._period, hops * search.hop + search.overlap, self._antennas
            )
            for delay, score in search.peaks(symbols):
                self._add_peak(self._searched + delay, score)
            self._searched += hops * search.hop
        while self._peaks and (ended or self._peaks[0][0] + link.pilot_length <= self._searched):
            self._acquire(*self._peaks.pop(0))

        bursts = []
        while self._found and (ended or self._complete(self._found[0])):
            found = self._found.pop(0)
            if not self._is_echo(found) and (burst := self._cut(found)):
                self._last = found
                bursts.append(burst)
        return bursts

    def _add_peak(self, delay: float, score: float) -> None:
        if not self._peaks or delay - self._peaks[-1][0] >= self._link.pilot_length:
            self._peaks.append([delay, score])
        elif score > self._peaks[-1][1]:
            self._peaks[-1] = [delay, score]

    def _acquire(self, delay: float, score: float) -> None:
        time = delay * self._period
        window = self._window(time)
        confirmed = self._search.confirms(window[self._margin : -self._margin], score)
        if not confirmed and not self._search.short:
            return
        start, lock = align(self._pilots, window)
        if not confirmed and surprise_of_fit(self._pilots, lock) < CERTAIN:
            return
        time += start * self._period
        if self._period > 1:
            time, lock = self._best_timing(time)
        heard = 1 - lock.fit.noise[window.any(0)]
        few = 2 * np.count_nonzero(heard > 0.25 * heard.max(initial=0)) < len(heard)
        self._found.append(_Found(time, score, lock.carrier, few))

    def _window(self, time: float) -> Array:
        window = self._reader.read(
            time - self._margin * self._period, self._pilots.rows + 2 * self._margin, self._antennas
        )
        normalise(window, True)
        return window

    def _best_timing(self, time: float) -> tuple[float, Lock]:
        """The instant near ``time`` at which the taps leave the least unexplained, by two rounds of parabolas."""

        def attempt(at: float) -> tuple[float, float, Lock]:
            start, lock = align(self._pilots, self._window(at))
            return float(np.minimum(lock.fit.noise, 1).mean()), at + start * self._period, lock

        tries = [attempt(time + quarter * self._period / 4) for quarter in (-2, -1, 0, 1)]
        best = min(tries, key=lambda result: result[0])
        for spacing in (self._period / 8, self._period / 24):
            before, after = attempt(best[1] - spacing), attempt(best[1] + spacing)
            tries = [before, best, after]
            if (bend := before[0] - 2 * best[0] + after[0]) > abs(before[0] - after[0]) / 2:
                tries.append(attempt(best[1] + spacing * (before[0] - after[0]) / (2 * bend)))
            best = min(tries, key=lambda result: result[0])
        return best[1], best[2]

    def _complete(self, found: _Found) -> bool:
        end = found.time + self._link.frame_samples
        if found.few and self._settled() < end:
            return False
        return end + self._reader.reach + 1 - self._period <= self._history.end

    def _settled(self) -> float:
        """Every frame that starts before this sample has been found."""
        return ((self._peaks[0][0] if self._peaks else self._searched) - 2 * self._margin - 2) * self._period

    def _is_echo(self, found: _Found) -> bool:
        """Whether this is a better frame again, as heard by antennas that are late or early."""
        others = [other for other in (self._last, *self._found) if other]
        span = self._link.frame_samples - (2 * self._margin + 2) * self._period
        return found.few and any(abs(o.time - found.time) < span and o.score > found.score for o in others)

    def _cut(self, found: _Found) -> Burst | None:
        link, sample = self._link, max(round(found.time), 0)
        missing = (found.time + link.frame_samples - self._history.end) / self._period
        if missing > link.taps + 1:
            warnings.warn(
                f"the samples end inside the frame at sample {sample}, which is lost", QmimoWarning, stacklevel=2
            )
            return None
        burst = Burst(self._reader.read(found.time, link.frame_symbols), self._count, sample, found.carrier)
        if self._period > 1:
            seen = survey(self._history.take(sample, min(link.frame_samples, 4096)))
            burst.adc_bits, burst.faults = seen.bits, adc_faults(seen)
        self._count += 1
        return burst
