"""Pairing received packets with sent ones, when frames may be missed, invented or late."""

from collections import Counter, deque
from typing import Any, NamedTuple

from qmimo import limits
from qmimo.errors import QmimoError
from qmimo.link.link import Link

KEYS = ("user", "sample", "sequence", "present", "crc_ok")
_COUNTS = ("packets", "packet_errors", "lost", "bits", "bit_errors")
# Frames that may be on their way through a flowgraph. A packet further behind is lost, which keeps memory flat.
_IN_FLIGHT = 4096


class _Record(NamedTuple):
    payload: bytes
    present: bool
    crc_ok: bool | None
    sample: int | None
    sequence: int | None


class Tally:
    """Counts for each user, over its last ``window`` packets, or over all if that is 0."""

    def __init__(self, link: Link, window: int) -> None:
        self._link = link
        self._users = [_UserTally(link, window) for _ in range(link.users)]

    def add_sent(self, metadata: dict[str, Any], payload: bytes) -> None:
        user, record = self._read(metadata, payload)
        user.sent.append(record)
        user.pair()

    def add_received(self, metadata: dict[str, Any], payload: bytes) -> None:
        user, record = self._read(metadata, payload)
        user.received.append(record)
        user.pair()

    def finish(self) -> None:
        """No more packets will come, so those not yet received are lost."""
        for user in self._users:
            user.pair(final=True)

    def reset(self) -> None:
        for user in self._users:
            user.totals.clear()
            user.recent.clear()

    def counts(self, user: int | None = None) -> dict[str, Any]:
        chosen = self._users if user is None else [self._users[user]]
        counts: dict[str, Any] = {key: sum(one.totals[key] for one in chosen) for key in _COUNTS}
        counts["ber"] = counts["bit_errors"] / counts["bits"] if counts["bits"] else float("nan")
        counts["per"] = counts["packet_errors"] / counts["packets"] if counts["packets"] else float("nan")
        return counts

    def table(self) -> str:
        lines = ["user  packets  errors  lost       bits  bit errors       BER"]
        for user in (*range(len(self._users)), None):
            row = "{:>4} {packets:8} {packet_errors:7} {lost:5} {bits:10} {bit_errors:11} {ber:9.2e}"
            lines.append(row.format("all" if user is None else user, **self.counts(user)))
        return "\n".join(lines)

    def _read(self, metadata: dict[str, Any], payload: bytes) -> tuple["_UserTally", _Record]:
        user = limits.whole_number("user", metadata.get("user", 0), 0, self._link.users - 1)
        sample, sequence = metadata.get("sample"), metadata.get("sequence")
        if not all(isinstance(value, int | None) for value in (sample, sequence)):
            raise QmimoError("sample and sequence must be whole numbers")
        record = _Record(payload, bool(metadata.get("present", True)), metadata.get("crc_ok"), sample, sequence)
        return self._users[user], record


class _UserTally:
    def __init__(self, link: Link, window: int) -> None:
        self.sent: deque[_Record] = deque()
        self.received: deque[_Record] = deque()
        self.totals: Counter[str] = Counter()
        self.recent: deque[dict[str, int]] = deque()
        self._link, self._window = link, window
        self._delay = 0

    def pair(self, final: bool = False) -> None:
        """Count what can be decided. The two ports have their own threads, so either may be ahead."""
        while self.received:
            place = self._find(self.received[0])
            if place is None and not final and len(self.received) <= _IN_FLIGHT:
                break
            received = self.received.popleft()
            if place is not None and place >= 0:
                for _ in range(place):
                    self._count(self.sent.popleft(), None)
                self._count(self.sent.popleft(), received)
        while len(self.sent) > (0 if final else _IN_FLIGHT):
            self._count(self.sent.popleft(), None)

    def _find(self, received: _Record) -> int | None:
        """The place in ``sent`` of a received packet: -1 if it was never sent, and None if that is not yet known."""
        if not self.sent:
            return None
        first = self.sent[0]
        if received.crc_ok and received.sequence is not None and first.sequence is not None:
            for place, sent in enumerate(self.sent):
                if sent.present and sent.sequence == received.sequence:
                    return place
            return None if (received.sequence - first.sequence) % 2**16 < 2**15 else -1
        if received.sample is not None and first.sample is not None:
            for place, sent in enumerate(self.sent):
                lag = received.sample - self._delay - (sent.sample or 0)
                if 2 * lag < self._link.frame_samples:
                    return place if -2 * lag <= self._link.frame_samples else -1
            return None
        if not received.present:
            return -1
        # With nothing but their order to go by, an exact payload shows that those before it were lost.
        places = [place for place, sent in enumerate(self.sent) if sent.present]
        return next((place for place in places if self.sent[place].payload == received.payload), [*places, None][0])

    def _count(self, sent: _Record, received: _Record | None) -> None:
        if received and received.sample is not None and sent.sample is not None:
            self._delay = received.sample - sent.sample  # follows a delay in the channel, and drifting clocks
        if not sent.present:
            return
        outcome = {"packets": 1, "packet_errors": 1, "lost": 1}
        if received and received.present:
            size = len(sent.payload)
            bits = min(8 * size, self._link.frame_bits)
            decided = received.payload[:size].ljust(size, b"\0")
            difference = int.from_bytes(sent.payload, "big") ^ int.from_bytes(decided, "big")
            errors = (difference >> (8 * size - bits)).bit_count()
            wrong = errors > 0 or received.crc_ok is False
            outcome = {"packets": 1, "packet_errors": int(wrong), "bits": bits, "bit_errors": errors}
        self.totals.update(outcome)
        if self._window:
            self.recent.append(outcome)
            if len(self.recent) > self._window:
                self.totals.subtract(self.recent.popleft())
