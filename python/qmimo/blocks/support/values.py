"""PMTs to and from Python. Vectors are copied as memory: ``pmt.to_pmt`` converts them an element at a time."""

import ctypes
import struct
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pmt

from qmimo.arrays import Array
from qmimo.errors import QmimoError

Pmt = Any

_MAKE_VECTOR = {"complex64": pmt.make_c32vector, "float32": pmt.make_f32vector}
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# ctypes.memmove lets go of the GIL, and getting it back takes far longer than these copies.
_copy = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    ctypes.cast(ctypes.memmove, ctypes.c_void_p).value or 0
)

symbol = cache(pmt.intern)


def _address(vector: Pmt) -> int:
    """Of the first element of a uniform vector that is not empty."""
    return _capsule_address(pmt.uniform_vector_writable_elements(vector, 0), None)


def to_vector(array: Array, dtype: str) -> Pmt:
    """A uniform vector of the array's elements, the last axis running fastest."""
    array = np.ascontiguousarray(array, dtype)
    vector = _MAKE_VECTOR[dtype](array.size, 0)
    _copy(_address(vector), array.ctypes.data, array.nbytes)
    return vector


def from_vector(vector: Pmt, dtype: str, shape: tuple[int, ...], name: str) -> Array:
    """The array in a uniform vector, which must have this shape's size. ``name`` is for the error."""
    array = np.empty(shape, dtype)
    if not pmt.is_uniform_vector(vector) or pmt.length(vector) != array.size:
        raise QmimoError(f"the tag {name!r} must be a vector of {' x '.join(map(str, shape))} numbers")
    if (pmt.is_c32vector if dtype == "complex64" else pmt.is_f32vector)(vector):
        _copy(array.ctypes.data, _address(vector), array.nbytes)
    else:
        array[...] = pmt.to_python(vector).reshape(shape)
    return array


def to_bytes(vector: Pmt) -> bytes:
    size = pmt.length(vector)
    return ctypes.string_at(_address(vector), size) if size else b""


def from_bytes(data: bytes) -> Pmt:
    vector = pmt.make_u8vector(len(data), 0)
    if data:
        _copy(_address(vector), data, len(data))
    return vector


@lru_cache(maxsize=256)
def _serial_name(name: str) -> bytes:
    text = name.encode()
    return struct.pack(">BH", 0x02, len(text)) + text


def _serial_table(values: Mapping[Any, Any]) -> bytes:
    return b"".join([b"\x09\x07" + _serial(key) + _serial(value) for key, value in values.items()]) + b"\x06"


# PMT's serial form, which is fixed because files and sockets carry it.
_SERIAL: dict[type, Callable[[Any], bytes]] = {
    type(None): lambda _: b"\x06",
    bool: lambda value: b"\x00" if value else b"\x01",
    int: lambda value: struct.pack(">Bq", 0x0D, value),
    float: lambda value: struct.pack(">Bd", 0x04, value),
    str: _serial_name,
    dict: _serial_table,
}


def _serial(value: Any) -> bytes:
    convert = _SERIAL.get(type(value))
    return convert(value) if convert else _serial(value.item())


def to_dict(values: Mapping[str, Any]) -> Pmt:
    """A dictionary of plain values, made in one call: a call for each would cost as much as decoding a small frame."""
    return pmt.deserialize_str(_serial_table(values))


def make_pdu(metadata: Mapping[str, Any], payload: bytes, further: Mapping[str, Pmt] | None = None) -> Pmt:
    """A PDU whose metadata has these plain values, and those of the ``further`` PMTs that have another key."""
    table = to_dict(metadata)
    for key, value in (further or {}).items():
        if key not in metadata:
            table = pmt.dict_add(table, symbol(key), value)
    return pmt.cons(table, from_bytes(payload))


def read_pdu(message: Pmt, keys: tuple[str, ...]) -> tuple[dict[str, Any], bytes]:
    """Those of ``keys`` that a PDU's metadata has, as Python values, and its payload."""
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message)) and pmt.is_u8vector(pmt.cdr(message))):
        raise QmimoError("a message is not a PDU of bytes: a pair of a dictionary and a u8vector")
    table, missing = pmt.car(message), pmt.PMT_EOF
    found = {key: pmt.dict_ref(table, symbol(key), missing) for key in keys}
    metadata = {key: pmt.to_python(value) for key, value in found.items() if not pmt.is_eof_object(value)}
    return metadata, to_bytes(pmt.cdr(message))
