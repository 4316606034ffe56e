"""One frame's way from the users to the antennas: oscillators, delays and block fading, without noise."""

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.errors import QmimoError, unknown
from qmimo.link.link import Link
from qmimo.link.profiles import PROFILES, tap_powers
from qmimo.uplink.convolution import convolve_spaced
from qmimo.uplink.draws import complex_normal, each, generator
from qmimo.uplink.impairments import Impairments
from qmimo.uplink.measured import MeasuredChannels, steering
from qmimo.uplink.timing import Timing

_SECTOR = np.radians(60)


def user_powers(users: int, impairments: Impairments) -> Array:
    """Each user's mean received power. A spread is laid out evenly in dB from user 0 down, about a mean of 1."""
    imbalance = impairments.power_imbalance
    if not isinstance(imbalance, int | float):
        return 10 ** (np.resize(np.array(imbalance), users) / 10)
    powers = np.logspace(0, -imbalance / 10, users)
    return powers / powers.mean()


class FadingModel:
    """The statistics from which each frame's `Fade` is drawn."""

    def __init__(self, link: Link, antennas: int, impairments: Impairments, seed: int) -> None:
        self.link, self.impairments = link, impairments
        self.antennas = limits.check_antennas(antennas, link.frame_samples)
        self.seed = limits.whole_number("seed", seed, 0)
        impairments.check(users=link.users, antennas=self.antennas)
        self.timing = Timing(link, impairments)
        powers = _true_powers(link, impairments.true_profile)[: self.timing.paths]
        if not powers.any(axis=0).all():
            raise QmimoError(f"the delays leave room for {len(powers)} paths, and the profile has no power in those")
        self._amplitudes = np.sqrt(powers / powers.sum(axis=0)).astype(np.float32)
        self._measured = None
        if impairments.channels:
            self._measured = MeasuredChannels(
                impairments.channels, len(powers), self.antennas, link.users, impairments.ray_symbol_rate, link.rolloff
            )

    def paths(self, frame: int) -> Array:
        """The symbol-spaced paths of a frame: (paths, antennas, users)."""
        random = generator(self.seed, "paths", frame)
        users, impairments = self.link.users, self.impairments
        if self._measured:
            paths = self._measured.draw(frame, random)
        else:
            paths = complex_normal(random, (len(self._amplitudes), self.antennas, users)) * self._amplitudes[:, None]
        if impairments.rician:
            direct = steering(self.antennas, np.sin(random.uniform(-_SECTOR, _SECTOR, users)))
            paths[0] += np.sqrt(impairments.rician) * direct * np.exp(2j * np.pi * random.random(users))
            paths /= np.sqrt(1 + impairments.rician)
        gains = np.ones((self.antennas, 1))
        gains[list(impairments.weak)] = 10 ** (-impairments.weak_db / 20)
        return (paths * (gains * np.sqrt(user_powers(users, impairments))).astype(np.float32)).astype(np.complex64)


class Fade:
    """One draw of the channel, which depends only on the model and on ``frame``.

    ``lead`` samples of the waveform come before the first pilot's peak.

    Attributes:
        carrier_offsets: (users,), in cycles a symbol.
        channel: (taps, antennas, users) at one sample a symbol, as it is in the middle of the pilots.
    """

    def __init__(self, model: FadingModel, frame: int, lead: int = 0) -> None:
        self._model, self._elapsed = model, -lead
        link, impairments = model.link, model.impairments
        random = generator(model.seed, "users", frame)
        self.carrier_offsets = each(impairments.carrier_offset, link.users, random)
        self._delay = each(impairments.delay, link.users, random, low=0)
        self._clock_error = each(impairments.clock_error, link.users, random)
        self._walk, self._phase = generator(model.seed, "phase noise", frame), np.zeros(link.users)
        self._middle = (link.pilot_length - 1) / 2
        self._paths = model.paths(frame)
        self.channel = self.sampled(0, link.taps) if model.timing.active else self._paths

    def sampled(self, first: float, taps: int) -> Array:
        """``channel`` as a receiver sees it whose first of ``taps`` taps lies ``first`` symbols after ours."""
        timing, paths = self._model.timing, len(self._paths)
        delays = timing.delays(self._delay, self._clock_error, np.array([self._middle]))[0]
        pulse = timing.response(delays, first + np.arange(1 - paths, taps)).astype(np.complex64)
        toeplitz = pulse.T[:, np.arange(taps)[:, None] - np.arange(paths) + paths - 1]
        return (toeplitz @ np.ascontiguousarray(self._paths.transpose(2, 0, 1))).transpose(1, 2, 0).copy()

    def respond(self, waveform: Array) -> Array:
        """The antennas' whole response, (longer, antennas), to the next piece of ``waveform``, (time, users)."""
        model, impairments = self._model, self._model.impairments
        rate = model.link.samples_per_symbol
        time = (self._elapsed + np.arange(len(waveform))) / rate
        self._elapsed += len(waveform)
        if impairments.carrier_offset or impairments.phase_noise:
            phase = 2 * np.pi * (time - self._middle)[:, None] * self.carrier_offsets
            if impairments.phase_noise:
                steps = self._walk.normal(0, impairments.phase_noise / np.sqrt(rate), waveform.shape)
                walk = self._phase + steps.cumsum(axis=0)
                phase, self._phase = phase + walk, walk[-1]
            waveform = waveform * np.exp(1j * phase).astype(np.complex64)
        if model.timing.active:
            waveform = model.timing.apply(waveform, model.timing.delays(self._delay, self._clock_error, time))
        response = convolve_spaced(waveform, self._paths.transpose(0, 2, 1), rate)
        if late := list(impairments.late):
            response = np.pad(response, ((0, impairments.late_samples), (0, 0)))
            response[:, late] = np.roll(response[:, late], impairments.late_samples, axis=0)
        return response


def _true_powers(link: Link, profile: str | tuple | None) -> Array:
    if profile is None:
        return link.tap_powers
    if isinstance(profile, str) and profile not in PROFILES:
        raise unknown("true_profile", profile, PROFILES)
    if not isinstance(profile, str) and len({np.shape(row) for row in profile}) > 1:
        raise QmimoError("true_profile must hold lists of equal length")
    try:
        return tap_powers(profile if isinstance(profile, str) else np.array(profile), link.taps, link.users)
    except QmimoError as error:
        raise QmimoError(f"true_{error}") from None
