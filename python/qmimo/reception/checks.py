"""The one check that an array passes before compiled code, which checks nothing, may see it."""

from typing import Any

import numpy as np

from qmimo.arrays import Array
from qmimo.errors import QmimoError

# The default of a record's field that is filled in from its other fields.
DERIVED: Any = None


def checked_array(name: str, value: Any, dtype: Any, shape: tuple[int | str, ...]) -> Array:
    """``value`` as a contiguous, writable array of this type. In ``shape``, a word names an axis of any length."""
    try:
        array = np.asarray(value)
        if array.dtype != dtype:
            array = array.astype(dtype, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise QmimoError(f"{name} must be an array of {np.dtype(dtype).name} values") from None
    if array.shape != shape and not _fits(array.shape, shape):
        wanted = ", ".join(map(str, shape)) + "," * (len(shape) == 1)
        raise QmimoError(f"{name} must have shape ({wanted}), not {array.shape}")
    return array if array.flags.carray else array.copy()


def _fits(actual: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    for have, want in zip(actual, wanted):
        if have != want and not (have and isinstance(want, str)):
            return False
    return len(actual) == len(wanted)


def check_field(record: Any, name: str, dtype: Any, shape: tuple[int | str, ...], default: Any = None) -> Array:
    """Put a frozen record's field through `checked_array`. One that is None is filled with ``default``, if given."""
    value = getattr(record, name)
    if type(value) is np.ndarray and value.shape == shape and value.dtype == dtype and value.flags.carray:
        return value
    if value is None and default is not None:
        array = np.empty(shape, dtype)  # type: ignore[arg-type]
        array.fill(default)  # several times as quick as np.full
    else:
        array = checked_array(name, value, dtype, shape)
    vars(record)[name] = array
    return array
