"""PDUs to the users' waveforms."""

import time
from collections.abc import Sequence

import numpy as np
import pmt

from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import DONE, Source, buffer_items, vectors
from qmimo.blocks.support.carried_tags import time_value
from qmimo.blocks.support.continuity import Output
from qmimo.blocks.support.messages import Publisher
from qmimo.blocks.support.packets import Piece, Tag, packet
from qmimo.blocks.support.pdus import make_pdu
from qmimo.blocks.support.sending import PacketQueues, Waiting
from qmimo.blocks.support.values import Pmt
from qmimo.errors import QmimoError
from qmimo.link.link import Link, check_link, sampled
from qmimo.uplink.transmitter import Transmitter

# Seconds between two looks at packets that wait for other users'.
_POLL = 0.002
# Seconds between timed bursts that would otherwise touch. A radio takes a burst that starts as the last ends for late.
_BURST_SPACING = 1e-3


class transmitter(Source):
    """Sends each PDU from ``pdus`` as the user that its metadata names (0 if none), in a stream of K-vectors.

    A frame takes one packet from each user that has one. It is a burst with ``packet_len``, ``tx_sob`` and ``tx_eob``
    tags, and its PDUs' ``tx_time``, ``tx_freq`` and ``tx_command``. The packets sent are published on ``sent``.

    Args:
        gap: Silent samples at the end of each burst.
        peak: The largest magnitude that a sample may reach; 0 leaves the symbols at unit energy.
        wait: Seconds that a packet waits for the other users' before they are left silent.
        idle: Whether to send zeros when there is nothing to send, as a simulated channel may need.
        user: The one user to send as. The stream then has that user's samples alone.
        lead: Silent samples at the start of each burst, during which a radio's amplifier can ramp up.
        ahead: If above 0, each burst without a ``tx_time`` is timed so many seconds ahead of the host's clock.
        sample_rate: In Hz; 0 is not known. A link with only a symbol rate needs it, and ``ahead`` uses it.
    """

    def __init__(
        self,
        link: Link,
        *,
        gap: int = 0,
        peak: float = 0.0,
        wait: float = 0.02,
        idle: bool = False,
        user: int | None = None,
        lead: int = 0,
        ahead: float = 0.0,
        sample_rate: float = 0.0,
    ) -> None:
        check_link(link)
        sample_rate = limits.real_number("sample_rate", sample_rate or 0, 0, limits.HERTZ)
        try:
            link = sampled(link, sample_rate or None)
        except QmimoError as error:
            raise QmimoError(str(error).replace("by --sample-rate", "sample_rate")) from None
        gap = limits.whole_number("gap", gap, 0, limits.FRAME_VALUES // link.users)
        peak, wait = limits.real_number("peak", peak, 0, 1e9), limits.real_number("wait", wait, 0, 1e6)
        ahead, sender = limits.real_number("ahead", ahead, 0, 1e6), Transmitter(link, user, lead)
        item = vectors(sender.columns)
        super().__init__("transmitter", [item])
        self.set_min_output_buffer(0, buffer_items(item, sender.lead + link.frame_samples + gap))
        self._link, self._transmitter, self._gap, self._idle = link, sender, gap, idle
        self._scale = np.float32(peak / sender.peak() if peak else 1)
        self._ahead, self._rate = ahead, sample_rate or (link.symbol_rate or 0) * link.samples_per_symbol
        self._packets, self._output = PacketQueues(self, link, wait, sender.user), Output(self)
        self._sent, self._frames = Publisher(self, "sent"), 0
        self._free_from, self._timed, self._warned = 0.0, False, False

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        output = outputs[0]
        filled = self._output.write(self, output)
        while filled < len(output) and not self._sent.congested() and (frame := self._packets.next_frame()):
            self._send(frame)
            filled = self._output.write(self, output, filled)
        if filled:
            return filled
        if self._packets.held():
            return self.pause(_POLL)
        if self._packets.closed:
            return DONE
        if self._idle:
            self._output.append(Piece(np.zeros_like(output[: self._link.frame_samples]), []))
        return self._output.write(self, output)

    def _send(self, frame: list[Waiting | None]) -> None:
        sent = self._transmitter.send([entry and entry.payload for entry in frame])
        burst = np.pad(sent.waveform * self._scale, ((0, self._gap), (0, 0)))
        radio = {key: value for entry in frame if entry for key, value in entry.radio.items()}
        first = {"tx_sob": pmt.PMT_T, **self._with_time(radio, len(burst))}
        records = sent.packets(self._frames, self._output.position + self._transmitter.lead)
        self._output.append(packet(burst, first, [Tag(len(burst) - 1, "tx_eob", pmt.PMT_T)]))
        for record, sequence in zip(records, sent.sequences):
            if self._sent.subscribed and self._transmitter.user in (None, record["user"]):
                payload, record["sequence"] = record.pop("payload"), None if self._link.coding == "none" else sequence
                self._sent.publish(make_pdu(record, payload))
        self._frames += 1

    def _with_time(self, radio: dict[str, Pmt], samples: int) -> dict[str, Pmt]:
        if "tx_time" in radio:
            self._timed = True
        elif self._ahead:
            start = max(time.time() + self._ahead, self._free_from)
            self._free_from = start + (samples / self._rate if self._rate else 0) + _BURST_SPACING
            return radio | {"tx_time": time_value(0, start)}
        elif self._timed and not self._warned:
            self._warned = True
            self.log.warn(
                "a burst without tx_time follows one with it, and a USRP Sink would send it at that past time; "
                "time all PDUs or none, or set ahead"
            )
        return radio
