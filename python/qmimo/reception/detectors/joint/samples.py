"""Which samples of a burst the detector works on: the ADC's own wherever their cells can tell more than the rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qmimo.arrays import Array
from qmimo.reception.burst import Raw
from qmimo.reception.detectors.joint.waveform import PulsedWaveform, Waveform
from qmimo.reception.detectors.registry import MOST_BYTES
from qmimo.reception.estimation.tones import find_tones, tone_signal
from qmimo.reception.observation import Observation
from qmimo.reception.tracking.spanning import CLICK

_MOST_BITS = 4  # finer cells are as good as added noise, which the pulse's filter serves at less cost
_MOST_OTHERS = 0.1  # of a staggered burst's power, and of its noise's
_MOST_PERIOD = 8  # samples per symbol that are used; of more, every second or third, and so on
_BYTES_PER_SAMPLE = 64  # at the peak, as measured
_COLUMNS_PER_USER = 2  # a user's wave takes as much memory as so many antennas


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples of the antennas in use, and what is known of them, in their own units.

    Attributes:
        users, rows: Which of the link's users are heard, and on which of the burst's rows.
        values: (time, antennas), complex64. Those that are lost are exactly zero.
        waveform: How symbols become samples.
        quantized: Whether the values are the ADC's own, so that each names a cell.
        dc, iq: (antennas,): as in `Antennas`.
        shift: A carrier offset of all users, in radians per symbol, that the rows no longer have.
        channel: (taps, users, antennas), or None if the estimate's is for other samples than these.
        noise_power: (antennas,), or None likewise.
        background: Like ``values``: what tones and other bursts are predicted to have added, if any.
        tones: The frequencies of those tones, in radians per sample.
    """

    users: Array
    rows: Array
    values: Array
    waveform: Waveform
    quantized: bool
    dc: Array
    iq: Array
    shift: float = 0.0
    channel: Array | None = None
    noise_power: Array | None = None
    background: Array | None = None
    tones: Array | None = None


def is_coarse(observation: Observation) -> bool:
    """Whether the ADCs' cells tell more than added noise would."""
    return 0 < observation.estimate.array.adc_bits <= _MOST_BITS


def candidates(observation: Observation, users: Array, rows: Array) -> Iterator[Samples]:
    """The samples to try, the most promising first, for these ``users`` as heard on these ``rows``.

    Samples that are too many to fit in memory are left out.
    """
    burst, raw = observation.burst, observation.burst.raw
    # The likelihood is for ADCs on both I and Q.
    if raw is not None and is_coarse(observation) and raw.samples.imag.any() and not is_overlapped(observation):
        stride = math.ceil(raw.period / _MOST_PERIOD)
        if _fit_in_memory(len(raw.samples) // stride, burst.antennas + _COLUMNS_PER_USER * len(users)):
            yield _raw(observation, raw, stride, users, rows[rows < burst.antennas])
    if _fit_in_memory(len(burst.samples), len(rows)):
        yield _rows(observation, users, rows)


def is_overlapped(observation: Observation) -> bool:
    """Whether other users' bursts matter. What they add is known on the rows alone."""
    burst = observation.burst
    if burst.user is None or burst.background is None:
        return False
    own = min(observation.estimate.noise_power.sum(), np.sum(np.abs(observation.estimate.channel) ** 2))
    return bool(burst.background.var(axis=0).sum() > _MOST_OTHERS * own)


def _fit_in_memory(time: int, columns: int) -> bool:
    return time * columns * _BYTES_PER_SAMPLE <= MOST_BYTES


def _raw(observation: Observation, raw: Raw, stride: int, users: Array, antennas: Array) -> Samples:
    link, shift = observation.link, 2 * np.pi * raw.shift * raw.period
    if raw.period == 1:
        values, waveform = raw.samples[int(raw.first) :][: link.frame_symbols], Waveform(link)
    else:
        values, carriers = raw.samples[::stride], observation.offsets[users] + shift
        waveform = PulsedWaveform(link, len(values), raw.first / stride, raw.period / stride, carriers)
    values = np.take(values, antennas, axis=1)
    dc, heard = values.mean(axis=0), observation.estimate.array.tones
    samples = Samples(users, antennas, values, waveform, True, dc, np.zeros_like(dc), shift)
    # The rows tell only that there are tones: their frequencies there are aliases.
    if heard is None or not len(tones := find_tones(values - dc)):
        return samples
    return replace(samples, background=tone_signal(values - dc, tones), tones=tones)


def _rows(observation: Observation, users: Array, rows: Array) -> Samples:
    link, burst, estimate = observation.link, observation.burst, observation.estimate
    values, dc = np.take(burst.samples, rows, axis=1), estimate.array.dc[rows]
    background = None if burst.background is None else np.take(burst.background, rows, axis=1)
    channel = estimate.channel[:, rows][:, :, users].transpose(0, 2, 1)
    if background is not None and burst.gain is not None:  # the likelihood wants both at the ADCs' mean gain
        levelling = burst.gain.mean() / burst.gain[:, None]
        background *= levelling
        channel *= burst.gain.mean()
        if burst.raw is not None:  # filtered samples have no cells that would explain the change
            values *= levelling
    power = estimate.noise_power + np.sum(np.abs(estimate.channel) ** 2, axis=(0, 2))
    if estimate.array.interference is not None:
        power += np.sum(np.abs(estimate.array.interference) ** 2, axis=1)
    loudest = 0 if background is None else np.abs(background).max(axis=0)
    _blank_clicks(values[link.payload_start :], dc, np.sqrt(CLICK * power[rows]) + loudest)
    return Samples(
        users,
        rows,
        values,
        Waveform(link),
        quantized=burst.raw is None,
        dc=dc,
        iq=estimate.array.iq[rows],
        channel=channel,
        noise_power=estimate.noise_power[rows],
        background=background,
        tones=estimate.array.tones,
    )


def _blank_clicks(values: Array, dc: Array, ceiling: Array) -> None:
    """Mark as lost the samples that are too loud to be believed."""
    parts = values.view(np.float32)
    if math.sqrt(2) * max(parts.max(), -parts.min()) >= np.min(ceiling - np.abs(dc)):
        values[np.abs(values - dc) > ceiling] = 0
