"""What is known of one burst."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.link.alone import alone
from qmimo.link.link import Link
from qmimo.link.packets import pack, to_labels, unpack
from qmimo.reception.detectors.posterior import bit_llrs

# Taps beyond the link's on either side. A burst falls anywhere on the grid of rows, and is found to within a tap or so.
SPARE_TAPS = 2


def wide_taps(link: Link) -> int:
    return link.taps + 2 * SPARE_TAPS


class Belief(NamedTuple):
    """A burst's channel and carrier at one moment.

    Attributes:
        channel: (`wide_taps`, rows).
        weight: The number of known symbols that would measure the channel as well.
        loop: The state of its carrier loop: see `soft_symbols`.
    """

    channel: Array
    weight: float
    loop: Array

    def first_tap(self, profile: Array) -> int:
        """Where the link's own taps hold the most power. Where the paths leave a choice, the ``profile`` makes it."""
        preference = 1 + 0.1 * len(profile) * profile
        return int(np.correlate(np.sum(np.abs(self.channel) ** 2, 1), preference).argmax())


@dataclass(eq=False)
class Track:
    """One burst, from when it is found until it is handed on.

    Attributes:
        start: The row at which its first pilot reaches the first of the `wide_taps`.
        initial: What its pilots told when it was found.
        known: (symbols,): its pilots, its payload once that has passed the CRC, and zero elsewhere.
        unknown: (symbols,): True for the symbols that are still to be detected.
        settled: Whether its payload is beyond doubt, so that it need not wait for the bursts that overlap it.
        restarted: Whether ``initial`` has been replaced by what came later.
        echo: Whether it is a weaker copy of another burst. It is then cancelled, but not handed on.
    """

    user: int
    start: int
    initial: Belief
    known: Array
    unknown: Array
    settled: bool = False
    restarted: bool = False
    echo: bool = False

    @classmethod
    def found(cls, link: Link, user: int, start: int, initial: Belief) -> "Track":
        known = np.zeros(link.payload_start + link.payload_symbols, np.complex64)
        known[: link.pilot_length] = link.pilots[:, user]
        return cls(user, start, initial, known, np.arange(len(known)) >= link.payload_start)

    @property
    def stop(self) -> int:
        """The row after that of its last symbol."""
        return self.start + len(self.known)

    def restart(self, later: Belief) -> None:
        """Start with the channel of a ``later`` belief, at the phase and the gain that the pilots had."""
        match = np.vdot(later.channel, self.initial.channel) / (np.vdot(later.channel, later.channel).real or 1)
        self.initial, self.restarted = Belief(later.channel * match, later.weight, self.initial.loop), True

    def decode(self, link: Link, symbols: Array, noise: Array) -> None:
        """If its payload ``symbols``, seen in this ``noise``, pass the CRC, it is known and settled from now on."""
        link = alone(link, self.user)
        llrs = bit_llrs((-(np.abs(symbols - link.constellation[:, None]) ** 2) / noise)[..., None])[0]
        packet = unpack(link, np.where(link.scrambler[0], -llrs, llrs))
        if packet.crc_ok:
            labels = to_labels(link, pack(link, packet.payload, packet.sequence or 0)[None])[:, 0]
            self.known[link.payload_start :], self.unknown[:], self.settled = link.constellation[labels], False, True
