"""PDUs to and from Python.

They are written in PMT's serial form, which is fixed because files and sockets carry it, and made in one call. A call
for each value would cost as much as decoding a small frame.
"""

import struct
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import pmt

from qmimo.blocks.support.values import Pmt, symbol, to_bytes
from qmimo.errors import QmimoError

_NIL, _PAIR, _ENTRY = b"\x06", b"\x07", b"\x09\x07"
_SERIAL: dict[type, Callable[[Any], bytes]] = {
    type(None): lambda _: _NIL,
    bool: lambda value: b"\x00" if value else b"\x01",
    int: lambda value: struct.pack(">Bq", 0x0D, value),
    float: lambda value: struct.pack(">Bd", 0x04, value),
    str: lambda value: struct.pack(">BH", 0x02, len(value.encode())) + value.encode(),
    dict: lambda value: entries(value) + _NIL,
}


def _serial(value: Any) -> bytes:
    if convert := _SERIAL.get(type(value)):
        return convert(value)
    if not isinstance(value, pmt.pmt_base):
        return _serial(value.item())
    try:
        return pmt.serialize_str(value)
    except (RuntimeError, ValueError):  # a wrapped C++ object
        return _serial(pmt.write_string(value))


def _entry(key: Any, value: Any) -> bytes:
    return _ENTRY + _serial(key) + _serial(value)


# Most of a packet's entries are those of the packet before.
_plain_entry = lru_cache(maxsize=1024, typed=True)(_entry)


def entries(values: Mapping[Any, Any]) -> bytes:
    """Part of a dictionary, of plain values, dictionaries and PMTs. Parts with different keys can be joined."""
    return b"".join([_entry(key, value) for key, value in values.items()])


def to_dict(values: Mapping[str, Any]) -> Pmt:
    return pmt.deserialize_str(_serial(values))


def make_pdu(metadata: Mapping[str, Any], payload: bytes, further: bytes = b"") -> Pmt:
    """A PDU with plain ``metadata``, and ``further`` `entries`."""
    vector = struct.pack(">BBIBx", 0x0A, 0x00, len(payload), 1)
    own = map(_plain_entry, metadata, metadata.values())
    return pmt.deserialize_str(b"".join((_PAIR, *own, further, _NIL, vector, payload)))


def read_pdu(message: Pmt, keys: tuple[str, ...]) -> tuple[dict[str, Any], bytes]:
    """Those of ``keys`` that a PDU's metadata has, as Python values, and its payload."""
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message)) and pmt.is_u8vector(pmt.cdr(message))):
        raise QmimoError("a message is not a PDU of bytes: a pair of a dictionary and a u8vector")
    table, missing = pmt.car(message), pmt.PMT_EOF
    found = {key: pmt.dict_ref(table, symbol(key), missing) for key in keys}
    metadata = {key: pmt.to_python(value) for key, value in found.items() if not pmt.is_eof_object(value)}
    return metadata, to_bytes(pmt.cdr(message))
