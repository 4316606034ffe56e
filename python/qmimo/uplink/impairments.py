"""Everything that the simulator can do to a signal beyond Rayleigh fading and noise.

The commands' flags, the keys of a sweep file and the blocks' parameters are the fields of `Impairments`.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from qmimo import limits
from qmimo.errors import QmimoError, unknown

if TYPE_CHECKING:
    from qmimo.arrays import Array

Values = float | Sequence[float]
INTERFERERS = ("tone", "noise", "bursts")
_LONGEST = 2**24
_USER_VALUES = ("carrier_offset", "carrier_drift", "delay", "clock_error", "stagger", "power_imbalance")


def _field(kind: str, text: str, low: float = 0, high: float = math.inf, default: Any = 0.0) -> Any:
    return field(default=default, metadata={"kind": kind, "help": text, "range": (low, high)})


def _indices(text: str) -> Any:
    return _field("indices", text, default=())


def _flag(text: str) -> Any:
    return _field("flag", text, default=False)


@dataclass(frozen=True)
class Impairments:
    """The defaults are the paper's uplink: back-to-back frames and a perfect front end.

    A field of type ``Values`` is either one number, a bound within which each user or antenna draws its own value,
    or a list of exact values, which repeats if it is short. Users draw anew in each frame, and antennas once.

    >>> Impairments(carrier_offset=[1e-3, -1e-3], dead=[3]).to_dict()
    {'carrier_offset': [0.001, -0.001], 'dead': [3]}
    """

    carrier_offset: Values = _field("values", "carrier offset, in cycles per symbol", -0.5, 0.5)
    carrier_drift: Values = _field("values", "change of the carrier offset over one frame", -0.5, 0.5)
    phase_noise: float = _field("number", "each user's random phase step, in rms radians per symbol", 0, 1)
    delay: Values = _field("values", "fractional delay, in symbols", 0, limits.TAPS)
    clock_error: Values = _field("values", "symbol clock error, in ppm", -1e4, 1e4)
    steady: bool = _flag("users keep their carrier offsets and clock errors from frame to frame")
    stagger: Values | None = _field(
        "values", "start of a user's burst, in symbols (default: up to a frame on a staggered link)", 0, _LONGEST, None
    )
    power_imbalance: Values = _field("values", "dB from the strongest user to the weakest, or each one's dB", -100, 100)
    silence: float = _field("number", "probability that a user is silent in a frame", 0, 1)
    silent: Sequence[int] = _indices("users that never send")

    true_profile: Any = _field("profile", "the channel's power-delay profile, if not the link's", default=None)
    rician: float = _field("number", "line-of-sight power over scattered power (linear)", 0, 1e9)
    channels: Sequence[str] = _field("files", "measured channels to use in place of random fading", default=())
    ray_symbol_rate: float = _field("number", "symbols per second, for ray-traced channels", 1, 1e12, 1e8)
    doppler: float = _field("number", "Doppler spread: the greatest Doppler shift, in cycles per symbol", 0, 0.1)

    interferer: str | None = _field("interferer", "an interferer: tone, noise or bursts", default=None)
    interferer_db: float = _field("number", "its power over a user's, in dB", -100, 100, 10.0)
    interferer_taps: int = _field("count", "its paths, one symbol apart and equally strong", 1, limits.TAPS, 1)
    tone_frequency: float = _field("number", "the tone's frequency, in cycles per symbol", -512, 512, 0.1)
    burst_share: float = _field("number", "the share of the time that the bursts are on", 0, 1, 0.25)

    gain: Values = _field("values", "antenna gain, in dB", -100, 100)
    dc: Values = _field("values", "DC offset, as a share of the ADC's full scale", -10, 10)
    iq_gain: Values = _field("values", "gain of Q over I, in dB", -20, 20)
    iq_phase: Values = _field("values", "phase error of Q, in degrees", -45, 45)
    clipping: Sequence[int] = _indices("antennas that are driven into clipping")
    clipping_db: float = _field("number", "how far they are overdriven", 0, 100, 12.0)
    dead: Sequence[int] = _indices("antennas that give a constant")
    noise_only: Sequence[int] = _indices("antennas that give noise at the others' power")
    weak: Sequence[int] = _indices("antennas whose signal is weak")
    weak_db: float = _field("number", "how weak", 0, 200, 20.0)
    late: Sequence[int] = _indices("antennas whose samples come late")
    late_samples: int | Sequence[int] = _field(
        "counts", "how late: one number, or one for each; negative is early", -_LONGEST, _LONGEST, 1
    )
    overdrive: float = _field("number", "dB by which all antennas are driven above the ADC's best level", 0, 100)

    sample_rate: float | None = _field(
        "number", "samples per second (default: the link's, or 1e6)", 1e-3, limits.HERTZ, None
    )
    shift: float = _field(
        "number", "where the signal lies, in Hz from the recording's centre", -limits.HERTZ, limits.HERTZ
    )
    conjugate: bool = _flag("invert the spectrum")
    real: bool = _flag("real samples, with the signal at the intermediate frequency that shift gives")
    noise_bandwidth: float = _field(
        "number", "width of the noise ahead of the ADC, in symbol rates (0: white)", 0, 1024
    )

    gap: int | Sequence[int] = _field("range", "samples between frames: a number, or least and most", 0, _LONGEST, 0)
    drop: float = _field("number", "probability that a run of samples is dropped from a frame", 0, 1)
    nan: float = _field("number", "probability that a run of samples in a frame is NaN", 0, 1)
    damage_samples: int = _field("count", "length of those runs", 1, _LONGEST, 100)
    cut_end: int = _field("count", "samples cut from the end of the last frame", 0, limits.FRAME_VALUES, 0)

    def __post_init__(self) -> None:
        for spec in fields(self):
            if (value := getattr(self, spec.name)) is not spec.default:
                value = _checked(spec.name, value, spec.metadata["kind"], *spec.metadata["range"])
                object.__setattr__(self, spec.name, value)
        if 0 < self.noise_bandwidth < 1:
            raise QmimoError("noise_bandwidth must be at least 1, the signal's own width, or 0 for white noise")
        if isinstance(self.late_samples, tuple) and len(self.late_samples) != len(self.late):
            raise QmimoError(f"late_samples has {len(self.late_samples)} values for {len(self.late)} late antennas")
        if self.real and self.conjugate:
            raise QmimoError("real samples have no spectrum to invert; for an inverted one, give a negative shift")
        if self.channels and (self.rician or self.true_profile is not None):
            raise QmimoError("measured channels have a profile of their own; drop rician and true_profile")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Impairments":
        """The impairments with these fields. A misspelt one is named."""
        known = [spec.name for spec in fields(cls)]
        for key in values:
            if key not in known:
                raise unknown("impairment", key, known)
        return cls(**values)

    def changed(self, changes: Mapping[str, Any]) -> "Impairments":
        """The same, but for these fields."""
        return self.from_dict(self.to_dict() | dict(changes))

    def to_dict(self) -> dict[str, Any]:
        """The fields that differ from their defaults, as plain values."""
        return {spec.name: _plain(v) for spec in fields(self) if (v := getattr(self, spec.name)) != spec.default}

    def antenna_delays(self, antennas: int) -> "Array":
        """The samples by which each antenna is late: (antennas,), int."""
        import numpy as np

        delays = np.zeros(antennas, int)
        delays[list(self.late)] = self.late_samples
        return delays

    def check(self, *, users: int | None = None, antennas: int | None = None) -> None:
        """Refuse the fields that name a user or an antenna that is not there."""
        groups = (
            ("users", users, ("silent",), _USER_VALUES),
            (
                "antennas",
                antennas,
                ("clipping", "dead", "noise_only", "weak", "late"),
                ("gain", "dc", "iq_gain", "iq_phase"),
            ),
        )
        for what, count, index_fields, value_fields in groups:
            if count is None:
                continue
            for name in index_fields:
                if (last := max(getattr(self, name), default=0)) >= count:
                    raise QmimoError(f"{name} names {last}, but the {what} are numbered 0 to {count - 1}")
            for name in value_fields:
                if isinstance(values := getattr(self, name), tuple) and len(values) > max(count, 2):
                    raise QmimoError(f"{name} has {len(values)} values for {count} {what}")


def _plain(value: Any) -> Any:
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _checked(name: str, value: Any, kind: str, low: Any, high: Any) -> Any:
    """``value`` in the one form that its kind is kept in, with tuples for lists."""
    value = value.tolist() if hasattr(value, "tolist") else value
    listed = isinstance(value, list | tuple | range)
    items = tuple(value) if listed else (value,)
    if kind == "flag":
        if value not in (True, False):
            raise QmimoError(f"{name} must be true or false, not {value!r}")
        return bool(value)
    if kind == "interferer":
        choice = str(value).strip().lower() or "none"
        if choice not in (*INTERFERERS, "none"):
            raise unknown(name, value, INTERFERERS)
        return None if choice == "none" else choice
    if kind == "count" or (kind in ("range", "counts") and not listed):
        return limits.whole_number(name, value, low, high)
    if kind == "counts":
        return tuple(limits.whole_number(name, item, low, high) for item in items)
    if kind == "range":
        if len(items) != 2:
            raise QmimoError(f"{name} must be one number, or two: the least and the most")
        least = limits.whole_number(name, items[0], low, high)
        return least, limits.whole_number(f"the most of {name}", items[1], least, high)
    if kind == "indices":
        indices = dict.fromkeys(limits.whole_number(name, item, 0) for item in items)
        return tuple(indices if name == "late" else sorted(indices))  # late_samples follows the order of late
    if kind == "files":
        if not all(isinstance(item, str | os.PathLike) for item in items):
            raise QmimoError(f"{name} must be file names, not {value!r}")
        return tuple(os.fspath(item) for item in items if item != "")
    if kind == "profile":
        if value is None or isinstance(value, str):
            return value.strip().lower() or None if value else None
        return tuple(_checked(name, item, "values", low, high) for item in items)
    if kind == "values" and listed:
        return tuple(limits.real_number(name, item, low, high) for item in items) or 0.0
    if kind == "values" and isinstance(value, int | float) and value < 0 and low < 0:
        raise QmimoError(f"{name}: one number is a bound, so not negative; for exactly {value}, give a list of it")
    return limits.real_number(name, value, max(low, 0) if kind == "values" else low, high)
