"""PDUs to the users' waveforms."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pmt

from qmimo import limits
from qmimo.arrays import Array
from qmimo.blocks.support.base import DONE, Source, buffer_items, vectors
from qmimo.blocks.support.messages import Publisher
from qmimo.blocks.support.packets import Outbox, Tag, packet
from qmimo.blocks.support.pdus import make_pdu, read_pdu
from qmimo.blocks.support.values import Pmt, symbol
from qmimo.errors import QmimoError
from qmimo.link.link import Link, check_link
from qmimo.uplink.transmitter import Transmitter

# Seconds without a PDU, once a publisher has finished, before the others are taken to have finished too.
_LINGER = 0.5


class _Waiting(NamedTuple):
    payload: bytes
    arrived: float
    tx_time: Pmt


class transmitter(Source):
    """Sends each PDU from ``pdus`` as the user that its metadata names (0 if none), in a stream of K-vectors.

    A frame takes one packet from each user that has one. It is a burst with ``packet_len``, ``tx_sob`` and ``tx_eob``
    tags, and the ``tx_time`` of its PDUs if they have one. The packets sent are published on ``sent``.

    Args:
        gap: Silent samples at the end of each burst.
        peak: The largest magnitude that a sample may reach; 0 leaves the symbols at unit energy.
        wait: Seconds that a packet waits for the other users' before they are left silent.
        idle: Whether to send zeros when there is nothing to send, as a simulated channel may need.
    """

    def __init__(self, link: Link, *, gap: int = 0, peak: float = 0.0, wait: float = 0.02, idle: bool = False) -> None:
        check_link(link)
        gap = limits.whole_number("gap", gap, 0, limits.FRAME_VALUES // link.users)
        peak, wait = limits.real_number("peak", peak, 0, 1e9), limits.real_number("wait", wait, 0, 1e6)
        item = vectors(link.users)
        super().__init__("transmitter", [item])
        self.set_min_output_buffer(0, buffer_items(item, link.frame_samples))
        self._link, self._transmitter = link, Transmitter(link)
        self._gap, self._wait, self._idle = gap, wait, idle
        self._scale = np.float32(peak / self._transmitter.peak() if peak else 1)
        self._queues: list[deque[_Waiting]] = [deque() for _ in range(link.users)]
        self._outbox, self._frames = Outbox(), 0
        self._ends_at: float | None = None
        self._sent = Publisher(self, "sent")
        self.message_port_register_in(symbol("pdus"))
        self.set_msg_handler(symbol("pdus"), self.receive)
        # The scheduler's own handler would end this block with its first publisher, and cut off the other users.
        self.set_msg_handler(symbol("system"), self.publisher_finished)

    def receive(self, message: Pmt) -> None:
        self.take_message(self._enqueue, message)

    def publisher_finished(self, message: Pmt) -> None:
        self._ends_at = time.monotonic() + _LINGER

    def _enqueue(self, message: Pmt) -> None:
        metadata, payload = read_pdu(message, ("user",))
        user = limits.whole_number("user", metadata.get("user", 0), 0, self._link.users - 1)
        if len(payload) > self._link.payload_bytes:
            raise QmimoError(
                f"user {user}'s payload of {len(payload)} bytes is over the {self._link.payload_bytes} that a packet "
                "of this link carries"
            )
        tx_time = pmt.dict_ref(pmt.car(message), symbol("tx_time"), pmt.PMT_NIL)
        self._queues[user].append(_Waiting(payload, time.monotonic(), tx_time))
        if self._ends_at:
            self._ends_at = time.monotonic() + _LINGER

    def begin(self) -> None:
        self._sent.forget_readers()
        self._ends_at = None

    def step(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> int:
        output = outputs[0]
        filled = self._outbox.write(self, output)
        while filled < len(output) and self._frame_is_due() and not self._sent.congested():
            self._send(self.nitems_written(0) + filled)
            filled = self._outbox.write(self, output, filled)
        if filled:
            return filled
        if any(self._queues) or self._ends_at:
            if not any(self._queues) and time.monotonic() > (self._ends_at or 0):
                return DONE
            return self.pause(0.002)
        if self._idle:
            filled = min(len(output), self._link.frame_samples)
            output[:filled] = 0
        return filled

    def _frame_is_due(self) -> bool:
        arrivals = [queue[0].arrived for queue in self._queues if queue]
        if len(arrivals) == len(self._queues):
            return True
        # Packets that the scheduler still holds may complete the frame.
        return bool(arrivals) and time.monotonic() - min(arrivals) >= self._wait and self.empty_p(symbol("pdus"))

    def _send(self, position: int) -> None:
        waiting = [queue.popleft() if queue else None for queue in self._queues]
        sent = self._transmitter.send([None if entry is None else entry.payload for entry in waiting])
        burst = np.pad(sent.waveform * self._scale, ((0, self._gap), (0, 0)))
        first = {"tx_sob": pmt.PMT_T}
        if times := [entry.tx_time for entry in waiting if entry and not pmt.is_null(entry.tx_time)]:
            first["tx_time"] = times[0]
        self._outbox.append(packet(burst, first, [Tag(len(burst) - 1, "tx_eob", pmt.PMT_T)]))
        for user, (payload, sequence) in enumerate(zip(sent.payloads, sent.sequences)):
            metadata = {
                "frame": self._frames,
                "user": user,
                "sample": position + self._transmitter.lead,
                "present": payload is not None,
                "sequence": None if self._link.coding == "none" else sequence,
            }
            self._sent.publish(make_pdu(metadata, payload or b""))
        self._frames += 1
