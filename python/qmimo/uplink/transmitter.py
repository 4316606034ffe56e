"""Payloads to the users' waveforms.

A stream of back-to-back frames, whose pulse tails overlap:

    transmitter, stream = Transmitter(link), OverlapAdd(link.users)
    for payloads in frames:
        stream.add(transmitter.send(payloads).waveform)
        yield stream.take(link.frame_samples)    # the first pilot peaks ``transmitter.lead`` samples in
    yield stream.take(len(stream))
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError
from qmimo.link.link import Link
from qmimo.link.packets import pack, to_labels
from qmimo.link.pulses import pulse_taps


@dataclass(frozen=True, eq=False)
class Transmission:
    """One frame, as sent.

    Attributes:
        payloads: For each user; None if it is silent.
        sequences: Each user's sequence number.
        bits: (users, frame_bits): coded but not scrambled, so what the receiver's LLRs are about.
        labels: (payload_symbols, users): indices into the link's constellation.
        waveform: (lead + frame_samples + lead, users), complex64, with unit energy in each symbol.
    """

    payloads: Sequence[bytes | None]
    sequences: Sequence[int]
    bits: Array
    labels: Array
    waveform: Array

    @property
    def present(self) -> Array:
        """(users,), bool."""
        return np.array([payload is not None for payload in self.payloads])

    def packets(self, frame: int, sample: int) -> list[dict[str, Any]]:
        """A record for each user, with the receiver's keys. The payload is bytes, and is empty for a silent user."""
        return [
            {"frame": frame, "user": user, "sample": sample, "present": payload is not None, "payload": payload or b""}
            for user, payload in enumerate(self.payloads)
        ]


class Transmitter:
    """All the users of a link.

    Attributes:
        lead: Samples of pulse tail before the first pilot's peak, and after the frame. 0 at one sample a symbol.
        pulse_height: The pulse's greatest sample.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        oversampled = link.samples_per_symbol > 1
        self._pulse = pulse_taps(link.pulse, link.rolloff, link.samples_per_symbol) if oversampled else np.ones(1)
        self.lead, self.pulse_height = len(self._pulse) // 2, float(self._pulse.max())
        self._sent = [0] * link.users

    def send(self, payloads: Sequence[bytes | None], sequence: int | None = None) -> Transmission:
        """A frame with one payload, or None for silence, from each user.

        Each user numbers its own packets from 0, unless ``sequence`` gives the number.
        """
        link = self.link
        if len(payloads) != link.users:
            raise QmimoError(f"{len(payloads)} payloads for {link.users} users")
        present = np.array([payload is not None for payload in payloads])
        sequences = [(count if sequence is None else sequence) & 0xFFFF for count in self._sent]
        bits = np.stack([pack(link, payload or b"", number) for payload, number in zip(payloads, sequences)])
        self._sent = [count + int(sends) for count, sends in zip(self._sent, present)]
        labels = to_labels(link, bits)
        symbols = np.zeros((link.frame_symbols, link.users), np.complex64)
        symbols[: link.pilot_length] = link.pilots
        symbols[link.payload_start : link.payload_start + link.payload_symbols] = link.constellation[labels]
        symbols[:, ~present] = 0
        return Transmission(list(payloads), sequences, bits, labels, self._shape(symbols))

    def peak(self) -> float:
        """The largest magnitude that any waveform of this link can reach."""
        link = self.link
        largest = max(np.abs(link.constellation).max(), np.abs(link.pilots).max())
        return float(largest * np.abs(self._phases()).sum(axis=0).max())

    def _phases(self) -> Array:
        """The pulse as (symbols, samples_per_symbol)."""
        rate = self.link.samples_per_symbol
        return np.pad(self._pulse, (0, rate - 1)).reshape(-1, rate).astype(np.float32)

    def _shape(self, symbols: Array) -> Array:
        if not self.lead:
            return symbols
        phases = self._phases()
        padded = np.pad(symbols, ((len(phases) - 1,) * 2, (0, 0))).view(np.float32)
        windows = np.lib.stride_tricks.sliding_window_view(padded, len(phases), axis=0)
        shaped = np.ascontiguousarray(phases[::-1].T) @ windows.transpose(0, 2, 1)
        return shaped.reshape(-1, padded.shape[1]).view(np.complex64)


def random_payloads(link: Link, random: np.random.Generator) -> list[bytes]:
    """A payload of the greatest length for each user."""
    table = random.integers(0, 256, (link.users, link.payload_bytes), np.uint8)
    if link.coding == "none":
        table[:, -1] &= 0xFF << (-link.frame_bits % 8) & 0xFF
    return [row.tobytes() for row in table]
