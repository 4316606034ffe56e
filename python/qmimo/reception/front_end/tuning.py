"""What the user says about the recording: its rate, and where and which way round the signal lies in it."""

from dataclasses import dataclass, fields
from typing import Any

from qmimo import limits
from qmimo.errors import QmimoError

# In cycles per symbol: 25 ppm at 2.45 GHz and 250 kBd.
CARRIER_RANGE = 0.25


@dataclass(frozen=True)
class Tuning:
    """Attributes:
    sample_rate: In Hz, or None if it is not known.
    samples_per_symbol: Overrides the link's.
    shift: Where the signal lies, in Hz from the recording's centre.
    conjugate: Whether the spectrum is inverted. That is undone before the shift.
    carrier_range: Each user's greatest carrier offset, in cycles per symbol.
    """

    sample_rate: float | None = None
    samples_per_symbol: float | None = None
    shift: float = 0.0
    conjugate: bool = False
    carrier_range: float = CARRIER_RANGE

    def __post_init__(self) -> None:
        if self.sample_rate is not None:
            limits.real_number("sample_rate", self.sample_rate, 1e-9, limits.HERTZ)
        if self.samples_per_symbol is not None:
            limits.samples_per_symbol(self.samples_per_symbol)
        limits.real_number("shift", self.shift, -limits.HERTZ, limits.HERTZ)
        limits.real_number("carrier_range", self.carrier_range, 0, 0.5)
        if self.conjugate not in (False, True):
            raise QmimoError(f"conjugate must be true or false, not {self.conjugate!r}")

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> "Tuning":
        """The tuning among these ``keywords``, which lose it. None stands for a default."""
        given = {spec.name: keywords.pop(spec.name, None) for spec in fields(cls)}
        return cls(**{key: value for key, value in given.items() if value is not None})

    def cycles_per_sample(self, link_rate: float | None) -> float:
        """The shift. ``link_rate`` is the sample rate that the link implies, if it does."""
        rate = self.sample_rate or link_rate
        if not self.shift:
            return 0.0
        if not rate:
            raise QmimoError("a shift in Hz needs the sample rate, which is not known; give it, as by --sample-rate")
        if abs(self.shift) > rate / 2:
            raise QmimoError(f"a shift of {self.shift:g} Hz lies outside the recording's band of ±{rate / 2:g} Hz")
        return self.shift / rate
