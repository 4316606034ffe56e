"""Measured and ray-traced channels from files.

- ``.npy`` of shape (taps, antennas, users) or (frames, taps, antennas, users): symbol-spaced taps, used in turn.
- ``.npy`` of shape (antennas, subcarriers): one position's frequency response over a band as wide as the symbol rate.
- JSON Lines from NIST's Q-D ray tracer: one position a line, received on a half-wavelength linear array.

Positions are dealt to the users at random in each frame.
"""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.errors import QmimoError, QmimoWarning
from qmimo.uplink.timing import raised_cosine, tail_taps

_RAY_KEYS = ("Delay", "Gain", "Phase", "AOAAZ", "AOAEL")


def steering(antennas: int, cosines: Array) -> Array:
    """A half-wavelength linear array's response, (antennas, waves), to waves with these cosines to its axis."""
    return np.exp(1j * np.pi * np.arange(antennas)[:, None] * cosines)


def channel_files(paths: Sequence[str]) -> list[Path]:
    """The files named, with each folder replaced by the channel files in it."""
    files: list[Path] = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
        elif found := sorted(file for file in path.iterdir() if file.suffix.lower() in (".npy", ".json", ".jsonl")):
            files += found
        else:
            raise QmimoError(f"{path}: no .npy or .json channel files in this folder")
    return files


class MeasuredChannels:
    """The channels in some files, cut to ``taps`` and the first ``antennas``, at unit mean power for each user."""

    def __init__(
        self, paths: Sequence[str], taps: int, antennas: int, users: int, symbol_rate: float, rolloff: float
    ) -> None:
        self._shape = (taps, antennas, users)
        self._frames: list[Array] = []
        self._positions: list[Array] = []
        for path in channel_files(paths):
            try:
                self._read(path, symbol_rate, rolloff)
            except OSError as error:
                raise QmimoError(f"{path}: {error.strerror}") from None
            except QmimoError as error:
                raise QmimoError(f"{path}: {error}") from None
        if self._frames and self._positions:
            raise QmimoError("channels: give files of taps or files of positions, not both")
        if 0 < len(self._positions) < users:
            warnings.warn(
                f"the channel files hold {len(self._positions)} positions for {users} users; "
                "the others reuse them with the antennas shuffled",
                QmimoWarning,
                stacklevel=2,
            )

    def draw(self, frame: int, random: np.random.Generator) -> Array:
        """The channel of a frame: (taps, antennas, users)."""
        if self._frames:
            return self._frames[frame % len(self._frames)]
        _, antennas, users = self._shape
        order = random.permutation(len(self._positions))
        chosen = [self._positions[index] for index in np.resize(order, users)]
        chosen[len(order) :] = [taps[:, random.permutation(antennas)] for taps in chosen[len(order) :]]
        return np.stack(chosen, axis=-1) * np.exp(2j * np.pi * random.random(users))

    def _read(self, path: Path, symbol_rate: float, rolloff: float) -> None:
        taps, antennas, users = self._shape
        if path.suffix.lower() != ".npy":
            for rays in _read_rays(path):
                self._positions.append(_unit_power(_ray_taps(rays, taps, antennas, symbol_rate, rolloff), antennas))
            return
        table = _read_array(path)
        if (held := table.shape[-2]) < antennas:
            raise QmimoError(f"holds {held} antennas, not {antennas}")
        if table.ndim == 2:
            self._positions.append(_unit_power(_response_taps(table[:antennas], taps), antennas))
            return
        table = table.reshape(-1, *table.shape[-3:])[:, :, :antennas]
        if table.shape[3] < users:
            raise QmimoError(f"holds {table.shape[3]} users, not {users}")
        if table.shape[1] > taps:
            raise QmimoError(f"holds {table.shape[1]} taps, and the link has room for {taps}")
        table = np.pad(table[..., :users], ((0, 0), (0, taps - table.shape[1]), (0, 0), (0, 0)))
        self._frames += list(_unit_power(table, len(table) * antennas * users))


def _unit_power(taps: Array, links: int) -> Array:
    if not (peak := np.abs(taps).max()) > 0:
        raise QmimoError("a channel is zero within the link's taps")
    taps = taps / peak
    return (taps * np.sqrt(links / np.sum(np.abs(taps) ** 2))).astype(np.complex64)


def _read_array(path: Path) -> Array:
    try:
        table = np.lib.format.open_memmap(path, mode="r")
    except OSError:
        raise
    except Exception:  # NumPy's header parser lets several kinds of error through
        raise QmimoError("not a .npy file of numbers") from None
    if table.ndim not in (2, 3, 4) or not table.size:
        raise QmimoError(
            f"shape {table.shape} is not (antennas, subcarriers), (taps, antennas, users) or frames of the latter"
        )
    if table.size > limits.FRAME_VALUES:
        raise QmimoError(f"holds {table.size} values, over the limit of 2^27")
    if table.dtype.kind not in "iufc" or not np.isfinite(table).all():
        raise QmimoError("must hold finite numbers only")
    return np.array(table, complex)


def _response_taps(response: Array, taps: int) -> Array:
    """The ``taps`` consecutive taps, (taps, antennas), that hold the most of a frequency response's energy."""
    impulse = np.fft.ifft(response / max(np.abs(response).max(), 1e-300), axis=1).T
    power = np.sum(np.abs(impulse) ** 2, axis=1)
    width = min(taps, len(impulse))
    # The peak stays near the first tap, where a receiver's timing would put it.
    starts = int(power.argmax()) - np.arange(min(width // 2, 4) + 1)
    windows = (starts[:, None] + np.arange(width)) % len(impulse)
    return np.pad(impulse[windows[power[windows].sum(axis=1).argmax()]], ((0, taps - width), (0, 0)))


def _read_rays(path: Path) -> list[Array]:
    """For each link and time step, `_RAY_KEYS` as (5, rays)."""
    positions = []
    with open(path, "rb") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
                columns = [record[key] for key in _RAY_KEYS]
                nested = isinstance(columns[0], list) and any(isinstance(step, list) for step in columns[0])
                steps = [np.array(step, float).reshape(5, -1) for step in (zip(*columns) if nested else [columns])]
            except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
                raise QmimoError(f"line {number} is not JSON with equal lists {', '.join(_RAY_KEYS)}") from None
            if not all(np.isfinite(step).all() for step in steps):
                raise QmimoError(f"line {number} must hold finite numbers only")
            positions += [step for step in steps if step.size]
    if not positions:
        raise QmimoError("holds no rays")
    return positions


def _ray_taps(rays: Array, taps: int, antennas: int, symbol_rate: float, rolloff: float) -> Array:
    delay, gain_db, phase, azimuth, elevation = rays
    amplitude = 10 ** ((gain_db - gain_db.max()) / 20) * np.exp(1j * phase)
    time = np.arange(taps)[:, None] - tail_taps(taps) - (delay - delay.min()) * symbol_rate
    cosines = np.sin(np.radians(elevation)) * np.cos(np.radians(azimuth))
    return (raised_cosine(time, rolloff) * amplitude) @ steering(antennas, cosines).T
