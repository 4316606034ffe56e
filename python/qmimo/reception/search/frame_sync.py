"""Cutting a stream of samples into frames."""

import math
from collections import Counter

from qmimo import limits
from qmimo.arrays import Array
from qmimo.link.link import Link
from qmimo.reception.burst import Burst, Pending, warn_of_cut_frame
from qmimo.reception.front_end.reader import Reader, by_antenna
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.model import Users
from qmimo.reception.search.acquisition import Acquisition, Sighting
from qmimo.reception.search.candidates import Candidates
from qmimo.reception.search.rivals import Found, Rivals
from qmimo.reception.search.scan import Peak, Scan
from qmimo.reception.search.skew import Skew, Suspicion
from qmimo.reception.search.sync_words import LEAD

# Inside a frame, a peak needs this share of that frame's height to be worth a look. Payloads come nearer to a word.
_HEIGHT_INSIDE, _WORD_HEIGHT_INSIDE = 0.2, 0.5
# If a fit leaves under this share of the power, no strong interferer is there.
_CLEAR_AIR = 0.4


class FrameSync:
    """Finds frames by their pilots. What it finds does not depend on how the stream is cut into chunks.

    The scan goes on inside frames too: after dropped samples, the next one starts before the last has ended. But if
    frames come at a steady pace and the next one is on time, nothing was dropped, and the scan skips to it.
    """

    def __init__(self, link: Link, antennas: int, tuning: Tuning | None = None) -> None:
        limits.check_antennas(antennas, link.frame_samples)
        tuning = tuning or Tuning()
        self._link, self._period, self._reader = link, link.samples_per_symbol, Reader(link, antennas, tuning)
        self._acquisition = Acquisition(link, self._reader, antennas, tuning.carrier_range)
        self._scan = Scan(link, antennas, self._acquisition.wide)
        self._candidates = Candidates(link, self._reader, self._scan)
        self._rivals, self._skew = Rivals(link, self._reader), Skew(link, self._reader, antennas)
        self._expected: int | None = None  # in symbols
        self._suspicion: Suspicion | None = None
        # In symbols: the pause before the last frame, and by how much a start can seem to move from frame to frame.
        self._pause, self._jitter = 0.0, 1.5 + link.taps // 4
        self._least_inside, self._clear_until, self._count = 0.0, -math.inf, 0

    @property
    def oldest(self) -> int:
        """No later burst starts before this sample."""
        return math.floor(min([self._settled(), *(found.time for found in self._rivals.waiting)]))

    def push(self, chunk: Array) -> list[Pending]:
        """Take the next (time, antennas) samples, and give the frames that they complete."""
        self._reader.append(chunk)
        bursts = self._advance(ended=False)
        before = self._acquisition.before + LEAD + (self._skew.reach and self._skew.reach + self._scan.hop)
        self._reader.keep_from(self.oldest - math.ceil(before * self._period))
        return bursts

    def flush(self) -> list[Pending]:
        """Give the frames that remain at the end of the stream."""
        return self._advance(ended=True)

    def _advance(self, ended: bool) -> list[Pending]:
        while self._step(ended):
            pass
        bursts, waiting = [], self._rivals.waiting
        while waiting and (ended or self._complete(waiting[0])):
            found = self._rivals.release()
            if found and (burst := self._cut(found)):
                bursts.append(burst)
        return bursts

    def _step(self, ended: bool) -> bool:
        """Do the next thing in the order of the stream, if the samples for it are there."""
        link, reader, candidates = self._link, self._reader, self._candidates
        available = math.inf if ended else (reader.end - reader.reach) // self._period - 2
        if self._suspicion:
            if ready := self._suspicion.seen.time / self._period + link.frame_symbols + self._skew.reach <= available:
                self._realign(self._suspicion)
            return ready
        if self._expected is not None:
            if ready := self._expected + self._acquisition.after <= available:
                self._try_expected(self._expected)
            return ready

        last = int(reader.history.end // self._period) + self._scan.hop + self._scan.overlap - link.pilot_length
        blocks = candidates.blocks_before(last if ended else int(available))
        known = (math.inf if ended and blocks < 1 else candidates.scanned) - link.pilot_length
        peaks, murky = candidates.peaks, candidates.murky
        while murky and murky[0] < self._clear_until:
            murky.pop(0)
        murky_end = murky[0] + self._scan.hop + self._scan.overlap if murky else math.inf
        if peaks and peaks[0].delay <= min(known, murky_end):
            if ready := peaks[0].delay + self._acquisition.after <= available:
                self._try_peak(peaks[0], bool(murky) and murky[0] < peaks[0].delay + link.pilot_length)
            return ready
        if murky and murky_end <= known:
            candidates.clean()
        elif blocks > 0:
            candidates.scan_on(blocks)
        else:
            return False
        return True

    def _try_peak(self, peak: Peak, murky: bool) -> None:
        """In ``murky`` air, only a frame that explains most of the power will do. Otherwise cleaning comes first."""
        time = peak.delay * self._period
        faint = peak.height < self._least_inside and self._rivals.host(time) is not None
        faint = faint or (peak.height < self._scan.telling and not self._rivals.may_begin(time))
        seen = None if faint or (murky and peak.cleaner) else self._acquisition.sight(time, peak.cleaner)
        if murky and not (seen and _in_clear_air(seen)):
            self._candidates.clean()
            return
        self._candidates.peaks.pop(0)
        if seen and self._accept(seen):
            self._least_inside = peak.height * (_WORD_HEIGHT_INSIDE if self._rivals.forgeable else _HEIGHT_INSIDE)

    def _try_expected(self, delay: int) -> None:
        self._expected = None
        seen = self._acquisition.sight_again(delay * self._period)
        if seen and abs(seen.time / self._period - delay) <= self._jitter and self._accept(seen):
            self._candidates.skip_to(round(seen.time / self._period) + self._link.pilot_length)

    def _accept(self, seen: Sighting) -> bool:
        last = self._rivals.newest
        if not self._rivals.admit(seen):
            return False
        self._acquisition.remember(seen)
        start, length = seen.time / self._period, self._link.frame_symbols
        if _in_clear_air(seen):
            self._clear_until = start + length
        pause = start - last.time / self._period - length if last else 0.0
        steady, self._pause = abs(pause - self._pause) <= 2 * self._jitter, pause
        # With a longer pause, a whole frame could hide in it, or be kept waiting.
        short = pause < length - self._acquisition.before - self._acquisition.after
        if steady and short and not (self._rivals.forgeable or seen.cleaner):
            self._expected = round(start + length + pause * (pause > self._jitter))
        self._suspicion = self._skew.watch(seen)
        return True

    def _realign(self, suspicion: Suspicion) -> None:
        """Measure the antennas' delays against the newest frame. If they have changed, look at it again."""
        self._suspicion, reader, before, time = None, self._reader, suspicion.seen, suspicion.seen.time
        changes = self._skew.measure(suspicion)
        if not changes.any():
            return
        # Places in the stream are those of the largest group of antennas, unless that would go back on `oldest`.
        delays = reader.delays + changes
        common = max(Counter(delays.tolist()).most_common(1)[0][0], 0)
        reader.realign(delays - common)
        seen = self._acquisition.sight(time + common, before.cleaner) or before._replace(time=time + common)
        self._rivals.revise(seen)
        self._acquisition.remember(seen)
        self._candidates.return_to(round(seen.time / self._period) + self._link.pilot_length)
        self._expected = None

    def _complete(self, found: Found) -> bool:
        if self._suspicion and found is self._rivals.newest:
            return False
        end = found.time + self._link.frame_samples + self._reader.reach + 1 - self._period + max(found.delays.tolist())
        return end <= self._reader.history.end and found.contested <= self._settled()

    def _settled(self) -> float:
        """Every frame that starts before this sample has been found."""
        return (self._candidates.first - self._acquisition.before - 2) * self._period

    def _cut(self, found: Found) -> Pending | None:
        seen, sample = found.seen, max(round(found.time), 0)
        if (read := self._reader.frame(found.time, seen.centre, found.delays)) is None:
            warn_of_cut_frame(sample)
            return None

        def finish(index: int, sample: int) -> Burst:
            (rows, raw), users = read(), Users(seen.offsets - seen.centre, seen.look.carrier[1])
            return Burst(rows, index, sample, users, raw, seen.centre, by_antenna(found.delays))

        self._count += 1
        return Pending(self._count - 1, sample, None, finish)


def _in_clear_air(seen: Sighting) -> bool:
    return not seen.cleaner and seen.look.unexplained < _CLEAR_AIR
