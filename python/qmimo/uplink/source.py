"""The whole uplink from a seed, with the truth about each frame.

>>> link = Link(users=2, taps=4, payload_symbols=64)
>>> source = UplinkSource(link, antennas=8, ebn0=10, adc_bits=1, impairments=Impairments(gap=20))
>>> [(frame.sample, frame.samples.shape) for frame in source.stream(2)]
[(10, (154, 8)), (164, (154, 8))]
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.errors import QmimoError
from qmimo.link.link import Link
from qmimo.uplink.channel import noise_power, signal_power
from qmimo.uplink.convolution import OverlapAdd
from qmimo.uplink.draws import complex_normal, generator
from qmimo.uplink.fading import Fade, FadingModel
from qmimo.uplink.front_end import FrontEnd
from qmimo.uplink.impairments import Impairments
from qmimo.uplink.transmitter import Transmission, Transmitter, random_payloads


@dataclass(frozen=True, eq=False)
class SimulatedFrame:
    """A frame as received, and the truth about it.

    Attributes:
        index: Frames before this one.
        samples: (time, antennas), complex64: half a gap, the frame, and half a gap. Odd integers if quantized.
        start: Where in ``samples`` the first pilot peaks on the first tap.
        sample: The same place, counted from the start of the stream.
        sent: The payloads, bits and labels.
        channel: (taps, antennas, users) on the air, in the middle of the pilots. Zero for a silent user.
        scale: (antennas,): ``channel * scale[:, None]`` is in the units of the samples, at the pulse's peak.
        nominal_scale: (antennas,): the same with the Bussgang gain of the mean power, as the paper takes it.
        noise_power: (antennas,): thermal noise and quantization distortion, in the units of the samples.
        fade: The draw of the channel, with the users' carrier offsets.
        damaged: Whether samples of the frame were dropped, made NaN or cut off.
    """

    index: int
    samples: Array
    start: int
    sample: int
    sent: Transmission
    channel: Array
    scale: Array
    nominal_scale: Array
    noise_power: Array
    fade: Fade
    damaged: bool

    def packets(self) -> list[dict[str, Any]]:
        """`Transmission.packets`, each with ``damaged`` too."""
        return [record | {"damaged": self.damaged} for record in self.sent.packets(self.index, self.sample)]


@dataclass(frozen=True, eq=False)
class _Arrival:
    """A frame at the antennas, before noise, between ``before`` and ``after`` samples of silence."""

    index: int
    sent: Transmission
    fade: Fade
    response: Array
    before: int
    after: int


class UplinkSource:
    """Random packets through fading, noise, the front end and the ADCs.

    Frame i's packets, channel and noise depend only on ``seed`` and i. Its sequence number is i.

    Attributes:
        ebn0: In dB. It may be changed between frames.
        adc_bits: None, 0 or infinity for no quantizer. It may be changed between frames.
    """

    def __init__(
        self,
        link: Link,
        antennas: int,
        ebn0: float = 10.0,
        adc_bits: float | None = None,
        impairments: Impairments | None = None,
        seed: int = 0,
    ) -> None:
        self.link, self.impairments = link, impairments or Impairments()
        self._model = FadingModel(link, antennas, self.impairments, seed)
        self.antennas, self.seed = self._model.antennas, self._model.seed
        limits.check_antennas(antennas, link.frame_samples + int(np.max(self.impairments.gap)))
        if self.impairments.cut_end >= link.frame_samples:
            raise QmimoError(f"cut_end must be less than the frame's {link.frame_samples} samples")
        noise_power(link, ebn0)
        self.ebn0 = ebn0
        self.adc_bits: float | None = limits.check_adc_bits(adc_bits)
        self._transmitter = Transmitter(link)
        self._front_end = FrontEnd(self.antennas, self.impairments, self.seed)

    def frame(self, index: int) -> SimulatedFrame:
        """One frame alone, without its neighbours' pulse tails."""
        return next(self.stream(1, first=index))

    def stream(self, frames: int | None = None, first: int = 0) -> Iterator[SimulatedFrame]:
        """``frames`` frames, or no end of them. Their ``samples``, joined, are the recording."""
        indices = itertools.count(first) if frames is None else range(first, first + frames)
        lead = self._transmitter.lead + self._model.timing.latency
        air, position = OverlapAdd(self.antennas), 0
        waiting: _Arrival | None = None
        # A frame's samples are final only once the next frame's leading pulse tail has been added.
        for arrival in itertools.chain(map(self._arrive, indices), [None]):
            length = waiting.before + self.link.frame_samples + waiting.after if waiting else 0
            if arrival:
                air.add(arrival.response, length + arrival.before - lead)
            if waiting:
                frame = self._receive(waiting, air.take(length), position, last=arrival is None)
                position += len(frame.samples)
                yield frame
            waiting = arrival

    def _arrive(self, index: int) -> _Arrival:
        impairments = self.impairments
        random = generator(self.seed, "schedule", index)
        silent = random.random(self.link.users) < impairments.silence
        silent[list(impairments.silent)] = True
        payloads = random_payloads(self.link, generator(self.seed, "payloads", index))
        sent = self._transmitter.send([None if quiet else data for quiet, data in zip(silent, payloads)], index)
        fade = Fade(self._model, index, self._transmitter.lead)
        gaps = random.integers(np.min(impairments.gap), np.max(impairments.gap), 2, endpoint=True).tolist()
        return _Arrival(index, sent, fade, fade.respond(sent.waveform), (gaps[0] + 1) // 2, gaps[1] // 2)

    def _receive(self, arrival: _Arrival, signal: Array, position: int, last: bool) -> SimulatedFrame:
        link, bits, height = self.link, self.adc_bits, self._transmitter.pulse_height
        noise, mean_signal = noise_power(link, self.ebn0), signal_power(link, self.impairments)
        power = mean_signal + noise
        random = generator(self.seed, "noise", arrival.index)
        samples = self._front_end.process(signal + complex_normal(random, signal.shape, noise), bits, power, random)
        samples, damaged = self._damage(samples, arrival, last)
        channel = arrival.fade.channel * arrival.sent.present
        received = np.sum(channel.real**2 + channel.imag**2, axis=(0, 2)) / link.samples_per_symbol
        scale, total_noise = self._front_end.linear_model(bits, power, received, noise)
        return SimulatedFrame(
            index=arrival.index,
            samples=samples,
            start=arrival.before,
            sample=position + arrival.before,
            sent=arrival.sent,
            channel=channel,
            scale=scale * height,
            nominal_scale=self._front_end.linear_model(bits, power, mean_signal, noise)[0] * height,
            noise_power=total_noise,
            fade=arrival.fade,
            damaged=damaged,
        )

    def _damage(self, samples: Array, arrival: _Arrival, last: bool) -> tuple[Array, bool]:
        """What the way from the ADCs to the file does to a frame."""
        impairments, length = self.impairments, self.link.frame_samples
        random = generator(self.seed, "damage", arrival.index)
        nan, drop = random.random(2) < (impairments.nan, impairments.drop)
        run = min(impairments.damage_samples, length)
        nan_start, drop_start = arrival.before + random.integers(0, length - run, 2, endpoint=True)
        cut = last and impairments.cut_end > 0
        if nan:
            samples[nan_start : nan_start + run] = complex(np.nan, np.nan)
        if cut:
            samples = samples[: arrival.before + length - impairments.cut_end]
        if drop:
            samples = np.delete(samples, slice(drop_start, drop_start + run), axis=0)
        return samples, bool(nan or drop or cut)
