"""What transmitter and receiver agree on."""

import inspect
import math
import os
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.errors import QmimoError, unknown
from qmimo.link.constellations import custom_constellation, modulation_name, named_constellation
from qmimo.link.file import read_link_file
from qmimo.link.gold import gold_sequence
from qmimo.link.profiles import PROFILES, tap_powers
from qmimo.link.pulses import PULSES

FORMAT = 1
CODINGS = ("none", "crc32", "ldpc")
PACKET_OVERHEAD = 10
_SCRAMBLER_SEED = 987654321
_UNQUOTED = (
    *("users", "taps", "payload_symbols", "pilot_length", "pilot_seed", "guard", "code_rate"),
    *("samples_per_symbol", "symbol_rate", "rolloff", "staggered"),
)
_TOML_LITERAL = r"true|false|[+-]?\d+(\.\d+)?(e[+-]?\d+)?"


class Link:
    """A link. The arguments are the keys of a link file, and each is also an attribute, with its default filled in.

    ``pilots`` is (pilot_length, users), ``constellation`` is indexed by label, and ``modulation`` is None where a
    constellation was given.

    >>> Link(users=2, taps=8, payload_symbols=1024).frame_symbols
    1118
    """

    def __init__(
        self,
        *,
        users: int,
        taps: int,
        payload_symbols: int,
        modulation: str | None = None,
        constellation: Any = None,
        pilot_length: int | None = None,
        pilot_seed: int | None = None,
        pilots: Any = None,
        guard: int | None = None,
        profile: Any = "cost207",
        coding: str = "crc32",
        code_rate: float | str = 0.5,
        samples_per_symbol: float | None = None,
        symbol_rate: float | None = None,
        pulse: str = "rrc",
        rolloff: float = 0.35,
        staggered: bool = False,
        format: int = FORMAT,
    ) -> None:
        self.format = _known_format(format)
        self.users = limits.whole_number("users", users, 1, limits.USERS)
        self.taps = limits.whole_number("taps", taps, 1, limits.TAPS)
        limits.whole_number("users x taps", self.users * self.taps, 1, limits.USER_TAPS)
        self.payload_symbols = limits.whole_number("payload_symbols", payload_symbols, 1)
        self.guard = self.taps - 1 if guard is None else limits.whole_number("guard", guard, 0)
        self.profile = (
            _choice("profile", profile, PROFILES) if isinstance(profile, str) else _numbers("profile", profile)
        )
        self.tap_powers = tap_powers(self.profile, self.taps, self.users)
        self.coding = _choice("coding", coding, CODINGS)
        self.code_rate = limits.real_number("code_rate", _fraction(code_rate), 0.33, 0.926)
        self.samples_per_symbol = limits.samples_per_symbol(1 if samples_per_symbol is None else samples_per_symbol)
        self.symbol_rate = None if symbol_rate is None else limits.real_number("symbol_rate", symbol_rate, 1e-3, 1e12)
        self._needs_sample_rate = samples_per_symbol is None and symbol_rate is not None
        if not isinstance(staggered, bool | np.bool_):
            raise QmimoError(f"staggered must be true or false, not {staggered!r}")
        self.staggered = bool(staggered)
        self.pulse = _choice("pulse", pulse, PULSES)
        self.rolloff = limits.real_number("rolloff", rolloff, 0, 1)
        self._set_constellation(modulation, constellation)
        self._set_pilots(pilot_length, pilot_seed, pilots)
        if self.coding != "none" and self.payload_bytes < 1:
            raise QmimoError(
                f"payload_symbols = {self.payload_symbols} holds a packet of {self.payload_bytes + PACKET_OVERHEAD} "
                f"bytes; coding {self.coding!r} needs at least {PACKET_OVERHEAD + 1}"
            )

    def _set_constellation(self, modulation: str | None, constellation: Any) -> None:
        if modulation is not None and constellation is not None:
            raise QmimoError("give modulation or constellation, not both")
        self.modulation: str | None = None
        if constellation is None:
            self.modulation = modulation_name("qpsk" if modulation is None else modulation)
            self.constellation = named_constellation(self.modulation)
        else:
            self.constellation = custom_constellation(_numbers("constellation", constellation))

    def _set_pilots(self, length: int | None, seed: int | None, pilots: Any) -> None:
        self.pilot_seed: int | None = None
        if pilots is None:
            length = max(64, 5 * self.users * self.taps) if length is None else length
            self._set_pilot_length(limits.whole_number("pilot_length", length, 1))
            self.pilot_seed = limits.whole_number("pilot_seed", 1234567 if seed is None else seed, 0, 2**31 - 1)
            return
        if length is not None or seed is not None:
            raise QmimoError("give pilots, or pilot_length and pilot_seed, not both")
        if isinstance(pilots, str | os.PathLike):
            raise QmimoError("pilots must be an array here; only a link file can name a file")
        # The shape comes first, because a file's values have not been read yet.
        table = _array("pilots", pilots)
        if table.ndim == 1:
            table = table[:, None]
        if table.shape[1:] not in ((self.users,), (self.users, 2)):
            raise QmimoError(f"pilots must have shape (pilot_length, {self.users}), not {table.shape}")
        self._set_pilot_length(len(table))
        table = _numbers("pilots", table)
        if table.ndim == 3:
            table = table[..., 0] + 1j * table[..., 1]
        for user, peak in enumerate(np.abs(table).max(axis=0, initial=0)):
            if not 1e-6 <= peak <= 1e6:
                raise QmimoError(f"pilots of user {user} peak at {peak:.3g}; data symbols have unit energy")
        self.__dict__["pilots"] = np.ascontiguousarray(table, np.complex64)

    def _set_pilot_length(self, length: int) -> None:
        self.pilot_length = length
        if self.frame_samples > limits.FRAME_VALUES:
            raise QmimoError(f"a frame of {self.frame_samples} samples is over the limit of 2^27 samples x antennas")

    @cached_property
    def pilots(self) -> Array:
        """What each user sends first: (pilot_length, users)."""
        bits = gold_sequence(self.pilot_seed or 0, 2 * self.pilot_length * self.users).reshape(self.users, -1, 2)
        return np.ascontiguousarray(named_constellation("qpsk")[2 * bits[..., 0] + bits[..., 1]].T)

    @cached_property
    def scrambler(self) -> Array:
        """The bits with which each user's frame is xored: (users, frame_bits)."""
        if self.coding == "none":
            return np.zeros((self.users, self.frame_bits), np.uint8)
        return gold_sequence(_SCRAMBLER_SEED, self.users * self.frame_bits).reshape(self.users, -1)

    @cached_property
    def bits_per_symbol(self) -> int:
        return len(self.constellation).bit_length() - 1

    @cached_property
    def frame_bits(self) -> int:
        """Bits that one user sends in a frame."""
        return self.payload_symbols * self.bits_per_symbol

    @cached_property
    def payload_bytes(self) -> int:
        """The longest payload of a packet."""
        if self.coding == "none":
            return -(-self.frame_bits // 8)
        rate = self.code_rate if self.coding == "ldpc" else 1
        return int(self.frame_bits * rate / 8 + 1e-9) - PACKET_OVERHEAD

    @cached_property
    def payload_start(self) -> int:
        """Symbols in a frame before its payload."""
        return self.pilot_length + self.guard

    @cached_property
    def frame_symbols(self) -> int:
        """Symbols in a frame, with its silent tail."""
        return self.payload_start + self.payload_symbols + self.taps - 1

    @cached_property
    def frame_samples(self) -> int:
        return math.ceil(self.frame_symbols * self.samples_per_symbol)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Link":
        """Read a link file, or the link that a SigMF recording embeds."""
        return cls.from_dict(load_keys(path))

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Link":
        """The link with these keys, as `to_dict` gives them."""
        if not isinstance(fields, Mapping):
            raise QmimoError("a link must be a table of keys and values")
        _known_format(fields.get("format", FORMAT))
        keys = inspect.signature(cls).parameters
        for key, value in fields.items():
            if key in ("antennas", "adc_bits", "sample_rate"):
                raise QmimoError(f"{key!r} belongs to the recording, not to the link")
            if key == "link" and isinstance(value, Mapping):
                raise QmimoError("the keys stand at the top level; remove the line [link]")
            if key in _UNQUOTED and isinstance(value, str) and re.fullmatch(_TOML_LITERAL, value.strip().lower()):
                raise QmimoError(f'{key} = "{value}" is text; remove the quotes: {key} = {value.strip().lower()}')
            if key not in keys:
                raise unknown("key", key, keys)
        for key, parameter in keys.items():
            if parameter.default is parameter.empty and key not in fields:
                raise QmimoError(f"the key {key!r} is missing")
        return cls(**fields)

    def to_dict(self) -> dict[str, Any]:
        """Every key, as plain values that JSON and TOML can hold. Complex numbers are [re, im] pairs."""
        fields = {key: getattr(self, key) for key in inspect.signature(Link).parameters}
        del fields["constellation" if self.modulation else "modulation"]
        for key in ("pilot_length", "pilot_seed") if self.pilot_seed is None else ("pilots",):
            del fields[key]
        if self._needs_sample_rate:
            del fields["samples_per_symbol"]
        # Left out where they are not used, so that every release can read what it could before.
        for key in ("symbol_rate", "staggered"):
            if not fields[key]:
                del fields[key]
        for key, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[key] = (np.stack([value.real, value.imag], -1) if np.iscomplexobj(value) else value).tolist()
        return fields

    def __repr__(self) -> str:
        return (
            f"<Link: {self.users} users, {self.taps} taps, {self.pilot_length} pilots, "
            f"{self.payload_symbols} {self.modulation or 'custom'} symbols, coding {self.coding}>"
        )


def check_link(link: object) -> None:
    if not isinstance(link, Link):
        raise QmimoError(f"link must be a qmimo.Link, not {type(link).__name__}; Link.load reads a link file")


def load_keys(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys that a link file states, if they make a link. Errors name the file."""
    try:
        keys = read_link_file(path)
        Link.from_dict(keys)
    except QmimoError as error:
        raise QmimoError(f"{os.fspath(path)}: {error}") from None
    return keys


def sampled(link: Link, sample_rate: float | None = None, samples_per_symbol: float | None = None) -> Link:
    """The link with its samples per symbol settled: as given, or else from both rates, or else as it states them."""
    if samples_per_symbol is None and link.symbol_rate and sample_rate:
        samples_per_symbol = round(sample_rate / link.symbol_rate, 9)
    if samples_per_symbol is None and link._needs_sample_rate:
        raise QmimoError("the link has a symbol_rate, but the sample rate is not known; give it, as by --sample-rate")
    if samples_per_symbol is None or (samples_per_symbol == link.samples_per_symbol and not link._needs_sample_rate):
        return link
    return Link.from_dict(link.to_dict() | {"samples_per_symbol": samples_per_symbol})


def implied_sample_rate(link: Link) -> float | None:
    """The sample rate, if the link states both its symbol rate and its samples per symbol."""
    return link.symbol_rate * link.samples_per_symbol if link.symbol_rate and not link._needs_sample_rate else None


def _known_format(value: object) -> int:
    number = limits.whole_number("format", value, 1)
    if number > FORMAT:
        raise QmimoError(f"format {number} needs a newer gr-qmimo; this one reads format {FORMAT}")
    return number


def _choice(key: str, value: object, known: Iterable[str]) -> str:
    name = str(value).strip().lower().replace("-", "").replace(" ", "").replace("_", "")
    if name not in known:
        raise unknown(key, value, known)
    return name


def _fraction(value: object) -> object:
    """The number in text such as ``2/3``, or else the value itself."""
    parts = re.fullmatch(r" *(\d{1,9}) */ *([1-9]\d{0,8}) *", value) if isinstance(value, str) else None
    return int(parts[1]) / int(parts[2]) if parts else value


def _array(key: str, value: Any) -> Array:
    try:
        return np.asarray(value)
    except ValueError:
        raise QmimoError(f"{key} must hold lists of equal length") from None


def _numbers(key: str, value: Any) -> Array:
    array = _array(key, value)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise QmimoError(f"{key} must hold finite numbers only")
    return array.astype(complex if array.dtype.kind == "c" else float)
