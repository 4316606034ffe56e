"""One frame, cut from the stream: what the search hands on."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError, QmimoWarning
from qmimo.link.link import Link
from qmimo.reception.checks import check_field
from qmimo.reception.model import Users


@dataclass(frozen=True, eq=False)
class Raw:
    """A frame as the ADCs gave it, but for a mirrored spectrum and the antennas' delays, which are undone.

    The rows were filtered from  (samples[m] − dc)·exp(−2πj·shift·(m − first)),  at the instants first + n·period.

    Attributes:
        samples: (time, antennas), complex64, with the pulse's reach on both sides of the frame.
        first: Where in them the first pilot peaks on the first tap.
        period: Samples per symbol.
        shift: In cycles per sample.
        dc: (antennas,), or None. A DC offset that a shift would turn into a tone, and so is taken out first.
    """

    samples: Array
    first: float
    period: float
    shift: float = 0.0
    dc: Array | None = None

    def __post_init__(self) -> None:
        antennas = check_field(self, "samples", np.complex64, ("time", "antennas")).shape[1]
        if self.dc is not None:
            check_field(self, "dc", np.complex64, (antennas,))


@dataclass(frozen=True, eq=False)
class Burst:
    """Attributes:
    samples: (frame_symbols, rows), complex64. At one sample per symbol the rows are the antennas. An oversampled
        link has two sample phases' worth for each antenna, in an orthonormal basis: first the pulse's matched filter
        on every antenna, then its complement.
    index: Frames found before this one.
    sample: Where the first pilot peaks on the first tap, in samples of the stream.
    users: Their carriers, or None if those are not yet measured.
    raw: What the rows were made from, or None if they are the ADC's own samples.
    centre: A carrier offset, in radians per symbol, that all users have beyond what is left in the rows.
    delays: As in `Antennas`.
    user: On a staggered link, whose burst this is. It is then decoded as a frame of a link with that user alone.
    background: Shaped like ``samples``: the part of them that other bursts are predicted to have caused.
    gain: (frame_symbols,), float32, or None if it is steady: the ADCs' gain for this burst, over that in its pilots.
        A coarse ADC turns every user down when another one starts.
    """

    samples: Array
    index: int = 0
    sample: int = 0
    users: Users | None = None
    raw: Raw | None = None
    centre: float = 0.0
    delays: dict[int, int] = field(default_factory=dict)
    user: int | None = None
    background: Array | None = None
    gain: Array | None = None

    def __post_init__(self) -> None:
        shape = check_field(self, "samples", np.complex64, ("time", "antennas")).shape
        if self.background is not None:
            check_field(self, "background", np.complex64, shape)
        if self.gain is not None:
            check_field(self, "gain", np.float32, shape[:1])
        if shape[1] not in (self.antennas, 2 * self.antennas):
            raise QmimoError(f"a burst of {self.antennas} antennas cannot have rows of {shape[1]} values")

    @property
    def antennas(self) -> int:
        return (self.raw or self).samples.shape[1]

    def check(self, link: Link) -> None:
        """Refuse a burst that was cut for another link."""
        if len(self.samples) != link.frame_symbols:
            raise QmimoError(f"the frame has {len(self.samples)} symbols, but the link's have {link.frame_symbols}")
        if self.users is not None and len(self.users.carrier) != link.users:
            raise QmimoError(f"the frame is from a link of {len(self.users.carrier)} users, but this has {link.users}")


class Pending(NamedTuple):
    """A burst that the search has placed. To filter its rows needs nothing more of the search, so any thread may.

    Attributes:
        index, sample, user: As in `Burst`.
        finish: Makes the burst, given the first two.
    """

    index: int  # type: ignore[assignment]
    sample: int
    user: int | None
    finish: Callable[[int, int], Burst]

    def burst(self) -> Burst:
        return self.finish(self.index, self.sample)


def warn_of_cut_frame(sample: int, user: int | None = None) -> None:
    """Say that the frame which starts at this ``sample`` gives no burst. On a staggered link it is one ``user``'s."""
    whose = "" if user is None else f" of user {user}"
    message = f"the samples end inside the frame{whose} at sample {sample}, which is lost"
    warnings.warn(message, QmimoWarning, stacklevel=3)
