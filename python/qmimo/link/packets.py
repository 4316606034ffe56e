"""Payloads to bits on the air, and LLRs back to payloads."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError
from qmimo.link.link import PACKET_OVERHEAD, Link

_HEADER = struct.Struct(">HI")


class Unpacked(NamedTuple):
    """What a packet held. Without a CRC, the last two are None."""

    payload: bytes
    crc_ok: bool | None
    sequence: int | None


def pack(link: Link, payload: bytes, sequence: int = 0) -> Array:
    """The ``frame_bits`` bits of one packet, coded but not yet scrambled: what the receiver's LLRs are about."""
    if len(payload) > link.payload_bytes:
        raise QmimoError(f"a payload of {len(payload)} bytes is over the {link.payload_bytes} that this link carries")
    packet = payload.ljust(link.payload_bytes, b"\0")
    if link.coding != "none":
        packet = _HEADER.pack(sequence & 0xFFFF, len(payload)) + packet
        packet += zlib.crc32(packet).to_bytes(4, "little")
    if link.coding == "ldpc":
        from qmimo.link.ldpc import transport_code

        code = transport_code(8 * len(packet), link.frame_bits, link.code_rate, link.bits_per_symbol)
        return code.encode(np.unpackbits(np.frombuffer(packet, np.uint8)))
    return np.unpackbits(np.frombuffer(packet, np.uint8), count=link.frame_bits)


def to_labels(link: Link, bits: Array) -> Array:
    """The constellation labels, (payload_symbols, users), that carry ``bits``, (users, frame_bits), once scrambled."""
    groups = (bits ^ link.scrambler).reshape(link.users, link.payload_symbols, link.bits_per_symbol)
    return np.ascontiguousarray((groups @ (1 << np.arange(link.bits_per_symbol - 1, -1, -1))).T)


def unpack(link: Link, llrs: Array, signs: Array | None = None) -> Unpacked:
    """The packet that one user's descrambled LLRs stand for. A failed CRC gives the whole payload field.

    ``signs`` is ``np.packbits(llrs > 0)``, where the caller has it already.
    """
    size = link.payload_bytes + PACKET_OVERHEAD
    if link.coding == "ldpc":
        from qmimo.link.ldpc import transport_code

        signs = np.packbits(
            transport_code(8 * size, link.frame_bits, link.code_rate, link.bits_per_symbol).decode(llrs)
        )
    packet = (np.packbits(llrs > 0) if signs is None else signs).tobytes()
    if link.coding == "none":
        return Unpacked(packet, None, None)
    packet = packet[:size]
    sequence, length = _HEADER.unpack_from(packet)
    field = packet[_HEADER.size : -4]
    crc_ok = zlib.crc32(packet[:-4]) == int.from_bytes(packet[-4:], "little") and length <= len(field)
    return Unpacked(field[:length] if crc_ok else field, crc_ok, sequence)
