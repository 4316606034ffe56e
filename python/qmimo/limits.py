"""The sizes that the package accepts, and the checks that refuse the rest before anything is allocated."""

import math
import numbers
from typing import Any

from qmimo.errors import QmimoError

ANTENNAS = 1024
USERS = 128
TAPS = 512
USER_TAPS = 16384
FRAME_VALUES = 2**27
ADC_BITS = 16
HERTZ = 1e15  # of a sample rate or a frequency
# Between 1 and this, the samples would be too few for the pulse's band, and too many to be symbols.
LEAST_OVERSAMPLING = 1.5


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """``value`` as an int within its limits. A float with no fraction will do."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise QmimoError(f"{name} must be a whole number, not {value!r}")
    number = int(math.floor(value))
    if number < low:
        raise QmimoError(f"{name} must be at least {low}, not {number}")
    if high is not None and number > high:
        raise QmimoError(f"{name} is {number}, over the limit of {high}")
    return number


def real_number(name: str, value: object, low: float, high: float) -> float:
    """``value`` as a float within its limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise QmimoError(f"{name} must be a number, not {value!r}")
    if value < low or not value <= high:
        raise QmimoError(f"{name} must be between {low:.3g} and {high:.3g}, not {value}")
    return float(value)


def check_antennas(antennas: object, frame_samples: int = 1) -> int:
    """The number of antennas, if frames of ``frame_samples`` on so many are within the limits."""
    count = whole_number("antennas", antennas, 1, ANTENNAS)
    if count * frame_samples > FRAME_VALUES:
        raise QmimoError(f"{frame_samples} samples in a frame x {count} antennas is over the limit of 2^27")
    return count


def check_adc_bits(bits: object) -> int | None:
    """ADC bits from 1 to 16, or None for unquantized, which may also be given as 0 or infinity."""
    if bits is None or bits in (0, math.inf):
        return None
    return whole_number("ADC bits", bits, 1, ADC_BITS)


def samples_per_symbol(value: object) -> Any:
    """The samples per symbol, as an int if they are whole."""
    period = real_number("samples_per_symbol", value, 1, 1024)
    if 1 < period < LEAST_OVERSAMPLING:
        raise QmimoError(f"samples_per_symbol must be 1, or at least {LEAST_OVERSAMPLING}, not {period:.6g}")
    return int(period) if period % 1 == 0 else period
