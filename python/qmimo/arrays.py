"""Names for array types. Wherever an array has a time axis, time comes before antennas and users."""

from typing import Annotated, Any

from numpy.typing import NDArray

Array = NDArray[Any]

# The arguments of compiled routines: C-contiguous and writable, with this element type and number of axes.
Complex1 = Annotated[Array, "complex64", 1]
Complex2 = Annotated[Array, "complex64", 2]
Complex3 = Annotated[Array, "complex64", 3]
Double2 = Annotated[Array, "complex128", 2]
Single1 = Annotated[Array, "float32", 1]
Single2 = Annotated[Array, "float32", 2]
Single3 = Annotated[Array, "float32", 3]
Real1 = Annotated[Array, "float64", 1]
Real2 = Annotated[Array, "float64", 2]
Bytes1 = Annotated[Array, "uint8", 1]
Bytes2 = Annotated[Array, "uint8", 2]
Whole1 = Annotated[Array, "int64", 1]
Flags = Annotated[Array, "boolean", 1]
