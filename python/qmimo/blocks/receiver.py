"""The whole receiver as one block."""

from typing import Any

from gnuradio import gr

from qmimo.blocks.frame_sync import frame_sync
from qmimo.blocks.lmmse_estimator import lmmse_estimator
from qmimo.blocks.packet_decoder import packet_decoder
from qmimo.blocks.packet_detector import ESTIMATOR_OPTIONS, packet_detector
from qmimo.blocks.support.base import Hierarchy
from qmimo.link.link import Link


class receiver(Hierarchy):
    """`frame_sync`, `lmmse_estimator`, `packet_detector` and `packet_decoder`, with all their parameters.

    Packets come out on the message port ``pdus``. The stream of equalised symbols need not be connected.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        detector: str = "umpa",
        *,
        live: bool = False,
        sample_rate: float = 0.0,
        only_good: bool = False,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        estimation = {key: options.pop(key) for key in ESTIMATOR_OPTIONS if key in options}
        sync = frame_sync(link, antennas, live=live, sample_rate=sample_rate)
        estimator = lmmse_estimator(link, antennas, workers=workers, **estimation)
        self._detector = packet_detector(link, antennas, detector, workers=workers, **options)
        decoder = packet_decoder(link, only_good=only_good, workers=workers)
        parts = [sync, estimator, self._detector, decoder]
        super().__init__("receiver", parts, [int(antennas) * gr.sizeof_gr_complex], [gr.sizeof_gr_complex])
        self.message_port_register_hier_out("pdus")
        self.connect(self, *parts)
        self.connect((self._detector, 1), self)
        self.msg_connect(decoder, "pdus", self, "pdus")

    def set_detector(self, detector: str) -> None:
        """Use another detector from the next frame on."""
        self._detector.set_detector(detector)
