"""Cutting a stream into the bursts of staggered users."""

import math
from itertools import takewhile

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.link.link import Link
from qmimo.reception.burst import Burst, Pending, warn_of_cut_frame
from qmimo.reception.front_end.reader import Reader, by_antenna
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.model import Users
from qmimo.reception.staggered.echoes import Sighting, is_echo, lateness
from qmimo.reception.staggered.finder import Finder
from qmimo.reception.staggered.grid import Grid
from qmimo.reception.staggered.separation import CERTAIN, look_ahead
from qmimo.reception.staggered.soft_symbols import FREQUENCY, FREQUENCY_VARIANCE
from qmimo.reception.staggered.timeline import Timeline
from qmimo.reception.staggered.track import Track, wide_taps

# Rows over which a channel is taken to hold, unless it has too many taps to be fitted from so few.
_BLOCK, _ROWS_PER_TAP = 640, 4
# Every so many rows tell whether an antenna has any samples.
_SPARSELY = 8


class BurstSync:
    """Finds and separates bursts. What it finds does not depend on how the stream is cut into chunks.

    It goes back when it finds a burst, when a packet that was in doubt passes its CRC or fails it, and when antennas
    turn out to be late. A burst is handed on once nothing more can be learnt of it, which is a frame after its end at
    the latest; so memory and delay are bounded.

    Attributes:
        block_rows: The length of a block. Streams that begin a multiple of this apart have their blocks in common.
    """

    def __init__(self, link: Link, antennas: int, tuning: Tuning) -> None:
        limits.check_antennas(antennas, link.frame_samples)
        self._link, self._taps = link, wide_taps(link)
        self._reader, self._finder = Reader(link, antennas, tuning), Finder(link, antennas, tuning.carrier_range)
        hop = self._finder.hop
        self.block_rows = hop * max(round(_BLOCK / hop), math.ceil(_ROWS_PER_TAP * link.users * self._taps / hop))
        # The grid begins before the stream, so that a burst may start on the first sample.
        self._grid = Grid(link, self._reader, antennas, self._finder.margin + 2 * self._taps, self.block_rows)
        self._timeline = Timeline(link, self._grid, self.block_rows)
        # Both in order of their starts. Those handed on are kept while they are in the way of others.
        self._waiting: list[Track] = []
        self._handed_on: list[Track] = []
        self._earliest = 0  # the row at which a burst can still start and be handed on in order
        self._aligned_until = self._count = 0

    @property
    def oldest(self) -> int:
        """No later burst starts before this sample."""
        return math.floor(self._grid.time(self._earliest))

    def push(self, chunk: Array) -> list[Pending]:
        """Take the next (time, antennas) samples, and give the bursts that they complete."""
        self._reader.append(chunk)
        bursts, needed = [], self.block_rows + self._link.pilot_length + look_ahead(self._link)
        while self._timeline.frontier + needed <= self._grid.complete:
            bursts += self._step()
        return bursts

    def flush(self) -> list[Pending]:
        """Give the bursts that remain at the end of the stream."""
        bursts = []
        while self._waiting or self._timeline.frontier < self._grid.end + self._finder.reach:
            bursts += self._step()
        return bursts

    def _step(self) -> list[Pending]:
        """Separate the next block. If that brings news of earlier ones, go back; or else hand on what is finished."""
        self._timeline.advance(self._handed_on + self._waiting)
        if news := self._new_tracks() or self._decoded_tracks() or self._better_known_tracks():
            self._timeline.go_back(min(track.start for track in news))
            return []
        if self._realigned():
            return []
        bursts = [burst for burst in map(self._burst, self._finished_tracks()) if burst]
        self._forget()
        return bursts

    def _new_tracks(self) -> list[Track]:
        """Look for bursts whose pilots end in the newest block."""
        count = self.block_rows + self._finder.margin + self._finder.reach
        first = self._timeline.frontier - count
        found = self._finder.find(self._timeline.residual(first, count), first, self._handed_on + self._waiting)
        found = [track for track in found if track.start >= self._earliest]
        self._waiting = sorted(self._waiting + found, key=lambda track: track.start)
        return found

    def _decoded_tracks(self) -> list[Track]:
        """Settle the bursts that have ended, and give those that were in doubt until they passed their CRC."""
        decoded: list[Track] = []
        for track in self._waiting:
            if not track.settled and track.stop <= self._timeline.frontier:
                track.settled = self._timeline.payload(track, "variances").mean() < CERTAIN
                if not track.settled:
                    symbols, noise = self._timeline.payload(track, "aligned"), self._timeline.payload(track, "noise")
                    track.decode(self._link, symbols, noise)
                    decoded += [track] if track.settled else []
        return decoded

    def _better_known_tracks(self) -> list[Track]:
        """Give the bursts around one that is still in doubt a second start, with the channels that they showed later.

        A channel from pilots alone leaks into the others. Their errors then confirm it, if the constellation is dense.
        """
        failed = [track for track in self._waiting if not track.settled and track.stop <= self._timeline.frontier]
        around = [track for track in self._waiting if any(track.start < other.stop for other in failed)]
        better = [track for track in around if not track.restarted and len(self._timeline.beliefs(track)) > 1]
        for track in better:
            track.restart(self._timeline.beliefs(track)[1])
        return better

    def _repeats(self, track: Track) -> list[Track]:
        """The same user's bursts that start inside this one."""
        return [other for other in self._waiting if other.user == track.user and track.start < other.start < track.stop]

    def _is_complete(self, track: Track) -> bool:
        """A burst waits for those whose pilots it may end in; and for their ends, if it is in doubt or repeated."""
        frames = 1 if track.settled and not self._repeats(track) else 2
        end = track.start + frames * (self._link.frame_symbols + self._taps)
        return self._timeline.frontier >= end + self._finder.reach

    def _realigned(self) -> bool:
        """Look for bursts that were found twice. If late antennas are the cause, realign them and start again."""
        for track in self._waiting:
            if track.echo or not self._repeats(track) or not self._is_complete(track):
                continue
            first, *later = map(self._sighting, [track, *self._repeats(track)])
            sightings = [first, *(other for other in later if is_echo(first, other, self._link.pilot_length))]
            # Users who each see other delays would otherwise undo each other's alignment without end.
            if len(sightings) > 1 and track.start >= self._aligned_until and (rows := lateness(sightings)) is not None:
                self._timeline.go_back(min(other.start for other in self._waiting))
                self._grid.realign(rows, self._timeline.frontier)
                self._waiting, self._aligned_until = [], track.stop
                return True
            for weaker in sorted(sightings, key=lambda sighting: sighting.powers.sum())[:-1]:
                weaker.track.echo = True
        return False

    def _sighting(self, track: Track) -> Sighting:
        powers = np.abs(self._timeline.beliefs(track)[0].channel[:, : len(self._reader.delays)]).astype(float) ** 2
        return Sighting(track, self._timeline.payload(track, "aligned"), powers)

    def _finished_tracks(self) -> list[Track]:
        finished = list(takewhile(self._is_complete, self._waiting))
        self._waiting, self._handed_on = self._waiting[len(finished) :], self._handed_on + finished
        self._earliest = max([self._earliest, *(track.start for track in finished)])
        return [track for track in finished if not track.echo]

    def _forget(self) -> None:
        open_from = min([self._timeline.frontier, *(track.start for track in self._waiting)])
        self._earliest = max(self._earliest, open_from - self._finder.reach - self._finder.margin)
        self._timeline.keep_from(self._earliest - self._finder.reach)
        self._handed_on = [track for track in self._handed_on if track.stop > self._timeline.first]

    def _burst(self, track: Track) -> Pending | None:
        """The burst on the link's own taps. All that is predicted beyond those counts as background."""
        belief = self._timeline.beliefs(track)[0]
        skipped = belief.first_tap(self._link.tap_powers[:, track.user])
        time = self._grid.time(track.start + skipped)
        if (read := self._reader.frame(time, 0.0, self._reader.delays)) is None:
            warn_of_cut_frame(round(time), track.user)
            return None
        delays = by_antenna(self._reader.delays)
        predict, gain = self._timeline.background(track, skipped), self._timeline.gain(track)

        def finish(index: int, sample: int) -> Burst:
            (rows, raw), users = read(), Users(belief.loop[[FREQUENCY]], belief.loop[[FREQUENCY_VARIANCE]])
            background = predict()
            background[:, ~rows[::_SPARSELY].any(0)] = 0  # antennas whose samples end inside the frame
            return Burst(
                rows, index, sample, users, raw, delays=delays, user=track.user, background=background, gain=gain
            )

        self._count += 1
        return Pending(self._count - 1, max(round(time), 0), track.user, finish)
