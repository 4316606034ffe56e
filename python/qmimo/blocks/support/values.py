"""PMTs to and from Python. Vectors are copied as memory: ``pmt.to_pmt`` converts them an element at a time."""

import ctypes
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pmt

from qmimo.arrays import Array
from qmimo.errors import QmimoError

Pmt = Any

_MAKE_VECTOR = {"complex64": pmt.make_c32vector, "float32": pmt.make_f32vector, "uint8": pmt.make_u8vector}
_SCALARS = {
    type(None): lambda _: pmt.PMT_NIL,
    bool: pmt.from_bool,
    int: pmt.from_long,
    float: pmt.from_double,
    str: pmt.intern,
}
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)

symbol = cache(pmt.intern)


def _memory(vector: Pmt, size: int) -> Any:
    """The ``size`` bytes of a uniform vector, valid only while the vector is."""
    if not size:
        return bytearray()
    return (ctypes.c_char * size).from_address(_capsule_address(pmt.uniform_vector_writable_elements(vector, 0), None))


def to_vector(array: Array, dtype: str) -> Pmt:
    """A uniform vector of the array's elements, the last axis running fastest."""
    vector = _MAKE_VECTOR[dtype](array.size, 0)
    np.ndarray(array.shape, dtype, _memory(vector, array.size * np.dtype(dtype).itemsize))[...] = array
    return vector


def from_vector(vector: Pmt, dtype: str, shape: tuple[int, ...], name: str) -> Array:
    """The array in a uniform vector, which must have this shape's size. ``name`` is for the error."""
    array = np.empty(shape, dtype)
    if not pmt.is_uniform_vector(vector) or pmt.length(vector) != array.size:
        raise QmimoError(f"the tag {name!r} must be a vector of {' x '.join(map(str, shape))} numbers")
    if (pmt.is_c32vector if dtype == "complex64" else pmt.is_f32vector)(vector):
        array[...] = np.ndarray(shape, dtype, _memory(vector, array.nbytes))
    else:
        array[...] = pmt.to_python(vector).reshape(shape)
    return array


def to_bytes(vector: Pmt) -> bytes:
    return bytes(_memory(vector, pmt.length(vector)))


def from_bytes(data: bytes) -> Pmt:
    vector = pmt.make_u8vector(len(data), 0)
    _memory(vector, len(data))[:] = data
    return vector


def to_dict(values: Mapping[str, Any], table: Pmt = pmt.PMT_NIL) -> Pmt:
    """The dictionary ``table``, empty by default, with these plain values and PMTs put first."""
    for key, value in reversed(list(values.items())):
        if convert := _SCALARS.get(type(value)):
            value = convert(value)
        elif not isinstance(value, pmt.pmt_base):
            value = pmt.to_pmt(value)
        table = pmt.dict_add(table, symbol(key), value)
    return table


def make_pdu(metadata: Mapping[str, Any], payload: bytes, shared: Pmt = pmt.PMT_NIL) -> Pmt:
    return pmt.cons(to_dict(metadata, shared), from_bytes(payload))


def read_pdu(message: Pmt, keys: tuple[str, ...]) -> tuple[dict[str, Any], bytes]:
    """Those of ``keys`` that a PDU's metadata has, as Python values, and its payload."""
    if not (pmt.is_pair(message) and pmt.is_dict(pmt.car(message)) and pmt.is_u8vector(pmt.cdr(message))):
        raise QmimoError("a message is not a PDU of bytes: a pair of a dictionary and a u8vector")
    table, missing = pmt.car(message), pmt.PMT_EOF
    found = {key: pmt.dict_ref(table, symbol(key), missing) for key in keys}
    metadata = {key: pmt.to_python(value) for key, value in found.items() if not pmt.is_eof_object(value)}
    return metadata, to_bytes(pmt.cdr(message))
