"""Untagged samples to tagged frames."""

from collections.abc import Sequence

from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import Hierarchy, buffer_items, vectors
from qmimo.blocks.support.continuity import Output
from qmimo.blocks.support.packets import Piece
from qmimo.blocks.support.search import Found, FrameSource, SearchSettings, tuning_from
from qmimo.blocks.support.tags import frame_packet
from qmimo.link.link import Link, check_link
from qmimo.reception.front_end.tuning import CARRIER_RANGE


class frame_sync(Hierarchy):
    """Finds the frames in a stream of ``antennas``-vectors, and gives each as a packet at one sample per symbol.

    With ``live``, frames that the blocks downstream have no room for are dropped and counted in ``dropped``. The other
    arguments describe the samples, as for `qmimo.Receiver`. Without ``sample_rate``, an ``rx_rate`` tag gives the rate.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        *,
        live: bool = False,
        sample_rate: float = 0.0,
        samples_per_symbol: float | None = None,
        shift: float = 0.0,
        conjugate: bool = False,
        carrier_range: float = CARRIER_RANGE,
    ) -> None:
        check_link(link)
        rates = {"sample_rate": sample_rate, "samples_per_symbol": samples_per_symbol}
        tuning = tuning_from(rates | {"shift": shift, "conjugate": conjugate, "carrier_range": carrier_range})
        writer = _Writer(SearchSettings(link, limits.check_antennas(antennas), tuning, live))
        size = vectors(int(antennas)).itemsize
        super().__init__("frame_sync", [writer.search, writer], [size], [size])
        writer.feed(self)
        self.connect(writer, self)


class _Writer(FrameSource):
    def __init__(self, settings: SearchSettings) -> None:
        item = vectors(settings.antennas)
        super().__init__("frame_sync", settings, [item], least_room=4)
        self.set_min_output_buffer(0, buffer_items(item, settings.link.frame_symbols))
        self._output = Output(self)

    def prepare(self, frames: list[Found]) -> list[Piece]:
        self.search.doctor.dismiss()
        direct = self._output.direct
        return [frame_packet(pending.burst(), {"dropped": lost}, tags, direct) for pending, tags, lost in frames]

    def hand_on(self, outputs: Sequence[Array]) -> list[int] | None:
        filled = self._output.write(self, outputs[0])
        while self.queue and filled < len(outputs[0]):
            self._output.append(self.pop())
            filled = self._output.write(self, outputs[0], filled)
        return [filled] if filled else None
