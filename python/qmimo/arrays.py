"""Names for array types. Wherever an array has a time axis, time comes before antennas and users."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
