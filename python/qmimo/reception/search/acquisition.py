"""The second stage of the search: whether a frame starts near some instant, and if so, its timing and its carriers."""

import math
from bisect import bisect_left
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.link.link import Link
from qmimo.reception.front_end.reader import Reader, mixed
from qmimo.reception.pilots import Pilots, pilots_of, rotated, turned
from qmimo.reception.search import timing
from qmimo.reception.search.alignment import margin
from qmimo.reception.search.carrier import SIGNIFICANT
from qmimo.reception.search.cleaning import Cleaner
from qmimo.reception.search.excerpt import Excerpt
from qmimo.reception.search.look import Demand, Look, look
from qmimo.reception.search.offsets import OffsetFinder
from qmimo.reception.search.scan import spread
from qmimo.reception.search.score import CERTAIN, scoring_of
from qmimo.reception.search.signature import doubt, is_regular
from qmimo.reception.search.sync_words import LEAD, SyncWords

# Offsets that turn the pilots by fewer cycles than this need no search.
_NARROW_TURN = 0.5
# Irregular pilots need so many rows to tell their own mean from a DC offset.
_DC_ROWS = 256
# A start is worth a fit if it holds this share of the energy of the best one.
_RIVAL_SHARE = 0.5
# An antenna hears a frame if the pilots explain this much of the share that they explain on the best one.
_HEARING = 0.25
# A user is heard if its strength is so many standard deviations over chance.
_DEVIATIONS_HEARD = 5.0
# A user who keeps this share of its strength has kept its offset.
_KEPT_STRENGTH = 0.3
# A frame is like the last if it has this share of that one's score over the noise's.
_KEPT_SCORE = 0.6
# The filters are centred on the users only if that moves them by this much, in radians per symbol.
_LEAST_CENTRE = 2 * math.pi * 0.01
# After a frame with so many taps of all users, whose fit left under this share, a few antennas will do for the next.
_MANY_TAPS, _STRONG, _FEW = 64, 0.7, 8
# A fit is clearly worse than another if it leaves this many times as much, and this share more.
_WORSE_BY, _WORSE_BY_SHARE = 2.0, 0.05


class Sighting(NamedTuple):
    """Attributes:
    time: Where the first pilot peaks on the first tap, in samples.
    guess: (users,): the offsets, in radians per symbol, from which ``look`` set out.
    centre: The offset on which the pulse's filter was centred.
    cleaner: That through which it was seen, under interference.
    rises: Whether irregular pilots were seen to rise out of silence.
    """

    time: float
    guess: Array
    centre: float
    look: Look
    cleaner: Cleaner | None
    rises: bool = False

    @property
    def offsets(self) -> Array:
        return self.guess + self.look.carrier[0]

    @property
    def residual(self) -> Array:
        """What the fit leaves, with ``centre`` put back, so that it shows each user at its own offset."""
        return mixed(self.look.residual, -self.centre / (2 * math.pi), 0.0)

    @property
    def hearing(self) -> float:
        """The share of the antennas that hear the pilots."""
        noise = sorted(self.look.noise.tolist())
        return bisect_left(noise, 1 - _HEARING * (1 - noise[0])) / len(noise)


def clearly_worse(seen: Sighting, other: Sighting) -> bool:
    return seen.look.unexplained > _WORSE_BY * other.look.unexplained + _WORSE_BY_SHARE


def search_antennas(link: Link, antennas: int) -> Array:
    """Enough antennas, spread over the array, to confirm frames some 5 dB weaker than any that could be decoded."""
    unknowns = link.users * link.taps
    weakest = link.users * max(0.5 / antennas, math.sqrt(0.5 * link.taps / (antennas * link.pilot_length)))  # SNR
    excess = weakest / (1 + weakest) / 3 * link.pilot_length / unknowns
    return spread(max(16, 8 * math.ceil((9 / excess) ** 2 / unknowns / 8)), antennas)


class _Guess(NamedTuple):
    """A ``start`` in symbols from the place looked at, ``offsets``, and the users whose own were ``clear``."""

    start: int
    offsets: Array
    clear: Array | bool = False


class Acquisition:
    """Looks closely at the places that it is given. Crystals are steady, so it tries the last frame's offsets first.

    Attributes:
        wide: Whether offsets may be too large for a plain correlation with the pilots.
        before, after: How many symbols it reads on either side of a place.
    """

    def __init__(self, link: Link, reader: Reader, antennas: int, carrier_range: float) -> None:
        self._link, self._reader, self._antennas = link, reader, search_antennas(link, antennas)
        self._pilots, self._scoring, self._regular = pilots_of(link), scoring_of(link), is_regular(link)
        self._finder = OffsetFinder(link.pilots, self._scoring.weights, carrier_range)
        self._words = SyncWords(link, self._scoring.weights)
        self.wide = carrier_range * link.pilot_length > _NARROW_TURN
        self._margin, self._period = margin(link.taps), link.samples_per_symbol
        self._worth_refining = timing.worth_refining(link)
        self._window = self._pilots.still.rows + 2 * self._margin
        self._doubt = doubt(link)
        slack = self._doubt * (not self._regular) + (self._margin + 2) * (self._period > 1 or not self._regular)
        self.before, self.after = self._margin + slack + LEAD, self._window - self._margin + slack
        if not self._regular:
            self.after = max(self.after, min(link.frame_symbols, _DC_ROWS))
        self._offsets, self._strength = np.zeros(link.users), [math.inf] * link.users
        self._last: Sighting | None = None
        self._enough, self._few = self._antennas, self._antennas[:: max(len(self._antennas) // _FEW, 1)].copy()
        self._turned = (self._offsets.tolist(), 0.0), self._pilots

    def sight(self, time: float, cleaner: Cleaner | None) -> Sighting | None:
        """The frame that starts near the instant ``time``, if there is one."""
        if cleaner is None:
            seen = self.sight_again(time) if self._regular and self._enough is not self._antennas else None
            return seen or self._sight(self._excerpt(time, self._antennas), time)
        # What the cleaner turns down may be the users themselves.
        views = (cleaner, cleaner.of_tones() if len(cleaner.tones) else self._antennas)
        sightings = filter(None, (self._sight(self._excerpt(time, view), time) for view in views))
        return max(sightings, key=lambda seen: seen.look.score, default=None)

    def sight_again(self, time: float) -> Sighting | None:
        """The frame near ``time``, if it is much like the last one. That is quick to tell."""
        excerpt, last = self._excerpt(time, self._enough), self._last
        seen = self._as_before(excerpt, time)
        if seen and last and not self._regular and clearly_worse(seen, last):
            return None
        return seen and self._with_other_users(excerpt, seen)

    def remember(self, seen: Sighting) -> None:
        """Take ``seen`` as the last frame."""
        self._last, self._offsets = seen, self._offsets.copy()
        audible = self._audible(seen)
        users = zip(seen.look.strength.tolist(), seen.guess.tolist(), *seen.look.carrier.tolist())
        for user, (strength, guess, change, variance) in enumerate(users):
            if strength > audible:
                offset = guess + change * (change**2 > SIGNIFICANT * variance)
                self._offsets[user], self._strength[user] = offset * (offset**2 > SIGNIFICANT * variance), strength
        plenty = self._link.users * self._link.taps >= _MANY_TAPS and seen.look.unexplained < _STRONG
        self._enough = self._few if plenty and len(self._antennas) >= 2 * _FEW else self._antennas

    def _sight(self, excerpt: Excerpt, time: float) -> Sighting | None:
        if self._regular and (seen := self._as_before(excerpt, time)):
            return self._with_other_users(excerpt, seen)
        seen, settled = None, []
        for start, offsets, clear in self._guesses(excerpt, time):
            rival = self._try(excerpt, time + start * self._period, offsets)
            if rival and (seen is None or self._gain(seen, rival) > self._cost(rival.guess)):
                seen, settled = rival, np.flatnonzero(clear & (rival.look.strength > self._audible(rival))).tolist()
        return seen and self._with_other_users(excerpt, seen, settled)

    def _audible(self, seen: Sighting) -> float:
        return _DEVIATIONS_HEARD * math.sqrt(self._link.taps / len(seen.look.noise))

    def _excerpt(self, time: float, antennas: Array | Cleaner) -> Excerpt:
        return Excerpt(self._reader, antennas, time - self.before * self._period, self.before + self.after)

    def _as_before(self, excerpt: Excerpt, time: float) -> Sighting | None:
        if self._last is None:
            return None
        excerpt.tune(self._last.centre)
        return self._fit(excerpt, time, self._offsets, 1 + _KEPT_SCORE * (self._last.look.score - 1))

    def _guesses(self, excerpt: Excerpt, time: float) -> list[_Guess]:
        """Those that are worth a try. The smaller offsets come first."""
        link, finder, none = self._link, self._finder, np.zeros(self._link.users)
        if not self.wide:
            return [_Guess(0, none)]
        excerpt.tune(0.0)
        starts = 2 * self._doubt + 1
        rows = excerpt.rows(time - self._doubt * self._period, starts + link.taps + link.pilot_length - 2)
        spectra = [finder.spectra(rows, user, starts) for user in range(link.users)]
        energies = np.array([finder.best_energy(spectrum) for spectrum in spectra])
        start = int(energies.sum(0).argmax())
        offsets, clear = map(np.array, zip(*(finder.best_offset(spectrum[start]) for spectrum in spectra)))
        if self._regular:
            return [_Guess(0, np.where(clear, offsets, self._offsets), clear)]
        clear[energies[:, start].argmax()] = True
        at_zero = np.sum([spectrum[:, spectrum.shape[1] // 2] for spectrum in spectra], axis=0)
        modest, bold = _Guess(int(at_zero.argmax()) - self._doubt, none), _Guess(start - self._doubt, offsets * clear)
        if not bold.offsets.any():
            return [modest]
        return [modest, bold] if at_zero.max() > _RIVAL_SHARE * energies[:, start].sum() / link.users else [bold]

    def _try(self, excerpt: Excerpt, time: float, guess: Array) -> Sighting | None:
        excerpt.tune(self._centre(guess))
        return self._fit(excerpt, time, guess, 0.0)

    def _fit(self, excerpt: Excerpt, time: float, guess: Array, least: float) -> Sighting | None:
        """The frame near ``time`` with about these offsets, if it scores at least ``least`` and cannot be chance."""
        link, period, pilots = self._link, self._period, self._pilots_at(guess, excerpt.centre)
        if period > 1:
            rows = excerpt.rows(time - (self._margin + 0.5) * period, self._window, timing.PHASES)
            time += (timing.best_phase(pilots.still, rows) - 0.5) * period
        demand = Demand(least, CERTAIN + self._cost(guess), self._words.fair_score)
        found = look(pilots, self._scoring, excerpt.rows(time - self._margin * period, self._window), demand)
        if not len(found.noise):
            return None
        time += found.start * period
        if self._worth_refining and min(found.noise.tolist()) < self._worth_refining:
            training = rotated(pilots.still, found.carrier[0])
            trio = [excerpt.rows(time + step * timing.STEP * period, training.rows) for step in (-1, 0, 1)]
            time += timing.refinement(pilots, training, trio) * period
        seen = Sighting(time, guess, excerpt.centre, found, excerpt.cleaner)
        if found.confirmed and (self._regular or least):
            return seen
        rows = excerpt.rows(time - LEAD * period, LEAD + link.pilot_length + link.taps - 1)
        if not self._words.vouch(turned(pilots.still.symbols, found.carrier[0]), rows, found, demand.surprise):
            return None
        return seen._replace(rises=self._words.rises(rows))

    def _with_other_users(self, excerpt: Excerpt, seen: Sighting, settled: Container[int] = ()) -> Sighting:
        """Look, in what the fit leaves, for the users who are silent, have moved, or are hidden by stronger ones."""
        for _ in range(self._link.users if self.wide else 0):
            strengths = (each for each in enumerate(seen.look.strength.tolist()) if each[0] not in settled)
            lost = [user for user, strength in strengths if strength < _KEPT_STRENGTH * self._strength[user]]
            if not lost or (moved := self._finder.moved(seen.residual, seen.guess, lost)) is None:
                break
            rival = self._try(excerpt, seen.time, moved)
            if not rival or self._gain(seen, rival) < self._finder.cost:
                break
            seen = rival
        return seen

    def _gain(self, seen: Sighting, rival: Sighting) -> float:
        """The log-likelihood of ``rival`` over that of ``seen``."""
        return self._link.pilot_length * float(np.sum(np.log(seen.look.noise / rival.look.noise)))

    def _cost(self, guess: Array) -> float:
        """What the choice of these offsets adds to a log-likelihood by chance."""
        return self._finder.cost * sum(map(bool, guess.tolist()))

    def _centre(self, offsets: Array) -> float:
        """The offset on which to centre the pulse's filter."""
        middle = float(offsets.max() + offsets.min()) / 2
        return middle if self._period > 1 and abs(middle) >= _LEAST_CENTRE else 0.0

    def _pilots_at(self, offsets: Array, centre: float) -> Pilots:
        if (key := (offsets.tolist(), centre)) != self._turned[0]:
            self._turned = key, self._pilots._replace(still=rotated(self._pilots.still, offsets - centre))
        return self._turned[1]
