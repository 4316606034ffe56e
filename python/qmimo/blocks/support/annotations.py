"""PDUs gathered back into the frames that SigMF annotations describe."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from qmimo.blocks.support.pdus import read_pdu
from qmimo.blocks.support.values import Pmt
from qmimo.errors import QmimoError

_KEYS = ("frame", "sample", "user", "present", "crc_ok", "sequence", "snr_db")


class FrameGatherer:
    """Calls ``annotate`` with each frame's index, sample and packets, once its last PDU has come."""

    def __init__(self, annotate: Callable[[Any], None]) -> None:
        self._annotate = annotate
        self._packets: list[SimpleNamespace] = []

    def add(self, message: Pmt) -> None:
        packet = SimpleNamespace(**{**dict.fromkeys(_KEYS), "present": True, **read_pdu(message, _KEYS)[0]})
        if not isinstance(packet.frame, int) or not isinstance(packet.sample, int):
            raise QmimoError("a PDU needs 'frame' and 'sample' in its metadata to be an annotation")
        if self._packets and self._packets[0].frame != packet.frame:
            self.flush()
        self._packets.append(packet)

    def flush(self) -> None:
        packets, self._packets = self._packets, []
        if packets:
            self._annotate(SimpleNamespace(index=packets[0].frame, sample=packets[0].sample, packets=packets))
