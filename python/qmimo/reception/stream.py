"""From a stream of samples to bursts, for the library, the commands and the blocks alike."""

from qmimo.arrays import Array
from qmimo.link.link import Link, sampled
from qmimo.reception.burst import Pending
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.search import FrameSync


class FrameStream:
    """Cuts the bursts out of a stream. What it finds does not depend on how the stream is cut into chunks.

    Attributes:
        link: The link, with its samples per symbol settled.
    """

    def __init__(self, link: Link, antennas: int, tuning: Tuning | None = None) -> None:
        tuning = tuning or Tuning()
        self.link = sampled(link, tuning.sample_rate, tuning.samples_per_symbol)
        if link.staggered:  # only those who need it wait for its code to compile
            from qmimo.reception.staggered.sync import BurstSync
        self._search = (BurstSync if link.staggered else FrameSync)(self.link, antennas, tuning)

    @property
    def oldest(self) -> int:
        """No later burst starts before this sample."""
        return self._search.oldest

    def push(self, chunk: Array) -> list[Pending]:
        """Take the next (time, antennas) samples, and give the bursts that they complete, in order."""
        return self._search.push(chunk)

    def flush(self) -> list[Pending]:
        """Give the bursts that remain at the end of the stream."""
        return self._search.flush()
