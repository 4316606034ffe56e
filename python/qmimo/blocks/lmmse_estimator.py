"""Tagged frames to the same frames with a channel estimate in their tags."""

from qmimo import limits
from qmimo.blocks.support.base import vectors
from qmimo.blocks.support.cutting import in_symbols
from qmimo.blocks.support.frames import TaggedBlock
from qmimo.blocks.support.packets import Piece, Tag
from qmimo.blocks.support.reporting import Health
from qmimo.blocks.support.tags import foreign, frame_packet, read_burst, read_private
from qmimo.errors import QmimoError
from qmimo.link.link import Link
from qmimo.reception.burst import Burst
from qmimo.reception.estimation.estimate import estimate_channel
from qmimo.reception.options import checked_options
from qmimo.reception.receiver import for_burst
from qmimo.reception.stream import FrameStream


class lmmse_estimator(TaggedBlock):
    """Estimates each frame's channel from its pilots, and names faulty antennas in the log.

    A packet that is not from `frame_sync` is taken as one frame with known timing. If it is longer than a frame, or
    the link is oversampled, its frame is searched for inside it.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        estimator: str = "white",
        *,
        adc_bits: int | None = None,
        workers: int | None = None,
    ) -> None:
        options = checked_options(link, {"estimator": estimator, "adc_bits": adc_bits})
        antennas = limits.check_antennas(antennas, link.frame_samples)
        item, lengths = vectors(antennas), range(link.frame_symbols, 2 * link.frame_samples)
        super().__init__("lmmse_estimator", item, lengths, [item], link.frame_symbols, workers)
        self.ask_input_buffer(self.buffer_for(item, link.frame_symbols))
        self.set_min_output_buffer(0, self.buffer_for(item, link.frame_symbols))
        self._link, self._options = link, options
        self._health = Health(self.log)

    def process(self, index: int, piece: Piece) -> tuple[Piece, dict[int, str]]:
        table, tags = read_private(piece), foreign(piece.tags)
        burst = read_burst(piece.items, table) if len(piece.items) == self._link.frame_symbols else None
        if burst is None:
            burst, tags = self._uncut(index, piece, tags)
        link, options = for_burst(self._link, burst, self._options)
        estimate = estimate_channel(link, burst, options)
        passed = {"dropped": table.get("dropped", 0), "estimate": estimate}
        return frame_packet(burst, passed, tags, self.direct), estimate.array.faults

    def _uncut(self, index: int, piece: Piece, tags: list[Tag]) -> tuple[Burst, list[Tag]]:
        """The frame in a packet that `frame_sync` did not cut."""
        if self._link.staggered:
            raise QmimoError("the bursts of a staggered link overlap; put frame_sync ahead of lmmse_estimator")
        if self._link.samples_per_symbol == 1 and len(piece.items) == self._link.frame_symbols:
            return Burst(piece.items.copy(), index, piece.start), tags
        stream = FrameStream(self._link, piece.items.shape[1])
        bursts = [*stream.push(piece.items), *stream.flush()]
        if not bursts:
            raise QmimoError(f"its {len(piece.items)} items hold no whole frame of {self._link.frame_samples}")
        tags = in_symbols(self._link, [tag._replace(offset=tag.offset - bursts[0].sample) for tag in tags])
        return bursts[0].finish(index, bursts[0].sample + piece.start), tags

    def deliver(self, result: tuple[Piece, dict[int, str]]) -> None:
        piece, faults = result
        self.outboxes[0].append(piece)
        self._health.note_faults(faults)

    def end(self) -> None:
        super().end()
        self._health.conclude()
