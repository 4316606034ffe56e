"""What the receiver needs to know about a link's pilots, worked out once."""

from functools import cached_property, lru_cache

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.filters import correlate, plain
from qmimo.link.link import Link


class Training:
    """Known symbols, (time, users), as a regressor for ``taps`` taps from the first ``rows`` rows that they reach."""

    def __init__(self, symbols: Array, taps: int, rows: int) -> None:
        self.symbols, self.taps, self.rows = plain(symbols), taps, rows
        self.gram = correlate(self.symbols, self.symbols, 2 * taps - 1, 1 - taps)
        self.energy = self.gram[taps - 1].diagonal().real.astype(float)


class Pilots:
    """Attributes:
    rows: Rows at the start of a frame that hold pilots and their tail, and no payload.
    centre: (users,): the time about which each user's pilot energy is balanced.
    spread: (users,): Σ (time − centre)²·|pilot|².
    cautious_profile: (taps, users): the link's profile, with some power on every tap in case it is wrong.
    offset_range: The largest carrier offset that the air format allows, in radians a symbol.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.rows = link.pilot_length + min(link.guard, link.taps - 1)
        self.still = Training(link.pilots, link.taps, self.rows)
        time, power = np.arange(link.pilot_length)[:, None], np.abs(link.pilots) ** 2
        self.middle = (link.pilot_length - 1) / 2
        self.centre = (time * power).sum(0) / power.sum(0)
        self.spread = ((time - self.centre) ** 2 * power).sum(0)
        self.cautious_profile = 0.8 * link.tap_powers + 0.2 / link.taps
        self.offset_range = 2 * np.pi * min(2.5e-3, 0.5 / link.pilot_length)

    @cached_property
    def ramp(self) -> Array:
        """Time from each user's centre: (pilot_length, users)."""
        return (np.arange(self.link.pilot_length)[:, None] - self.centre).astype(np.float32)

    def rotated(self, offsets: Array) -> Training:
        """The pilots as they arrive with these offsets, in radians a symbol, and no rotation at their middle."""
        if not offsets.any():
            return self.still
        angle = ((np.arange(self.link.pilot_length) - self.middle)[:, None] * offsets).astype(np.float32)
        return Training(self.link.pilots * (np.cos(angle) + 1j * np.sin(angle)), self.link.taps, self.rows)


@lru_cache(maxsize=8)
def pilots_of(link: Link) -> Pilots:
    return Pilots(link)
