"""Simulating frames and scoring each receiver on them: the work that is spread over cores and machines."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from qmimo.arrays import Array
from qmimo.cluster.notes import kept_warnings
from qmimo.link.alone import alone
from qmimo.link.link import Link
from qmimo.reception.burst import Burst
from qmimo.reception.decoding.detection import SoftFrame, run_detector, soft_frame
from qmimo.reception.detectors.result import Detection
from qmimo.reception.estimation.estimate import estimate_channel
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.model import Users
from qmimo.reception.observation import Observation
from qmimo.reception.options import Options
from qmimo.reception.results import decode_packet
from qmimo.reception.stream import FrameStream
from qmimo.reception.tracking.observe import observe
from qmimo.sweep.genie import genie, perfect_estimate
from qmimo.sweep.metrics import Tally, information_bits
from qmimo.sweep.plan import Scenario
from qmimo.sweep.receivers import receiver_options
from qmimo.uplink.source import SimulatedFrame, UplinkSource
from qmimo.uplink.tuner import noise_power

_NARROW_OFFSET = 5e-3  # in cycles per symbol
_SOFT_SHARE = {"hard": 0.0, "mixed": 0.5, "soft": 1.0}


@dataclass
class _Heard:
    """A burst that was found where one was sent.

    Attributes:
        link: Of the ``users`` whose burst it is: all, or one on a staggered link.
        late: The symbols by which it is timed after its true start.
        observations: By estimator, for the receivers to share.
    """

    burst: Burst
    link: Link
    users: list[int]
    late: float = 0.0
    observations: dict[str | None, Observation] = field(default_factory=dict)


def run_frames(scenario: Scenario, indices: Sequence[int]) -> list[list[Tally]]:
    """For each frame, a tally for each receiver."""
    with kept_warnings():  # about faults that the sweep itself put there
        source = _source(scenario.identity())
        return [_run_frame(scenario, source, index) for index in indices]


@lru_cache(maxsize=2)
def _source(identity: str) -> UplinkSource:
    return Scenario(**json.loads(identity)).source()


def _run_frame(scenario: Scenario, source: UplinkSource, index: int) -> list[Tally]:
    link, frame = source.link, source.frame(index)
    senders, tallies = int(frame.sent.present.sum()), []
    heard, false_frames = _acquire(source, frame) if scenario.blind else (_cut(link, frame), 0)
    for receiver in scenario.receivers:
        options, estimator = receiver_options(receiver, scenario.own_detectors), receiver["estimator"]
        bursts = senders if link.staggered else min(senders, 1)
        tally = Tally(frames=bursts, false_frames=false_frames, packets=senders, packet_errors=senders)
        for one in heard:
            if estimator not in one.observations:
                estimate = estimate_channel(one.link, one.burst, options)
                if receiver["csi"] == "perfect":
                    estimate = perfect_estimate(estimate, frame, source.impairments)
                one.observations[estimator] = observe(one.link, one.burst, estimate, track=scenario.blind)
            tally = tally.plus(_detect(one, frame, receiver, options))
        if not _channel_is_comparable(source):
            tally = tally._replace(channel_error=0.0, channel_power=0.0)
        plain = link.samples_per_symbol == 1 and not link.staggered and not scenario.impairments.keys() - {"gap"}
        if index == 0 and estimator and plain:
            tally = tally._replace(closed_form=_closed_form(source, estimator))
        tallies.append(tally)
    return tallies


def _cut(link: Link, frame: SimulatedFrame) -> list[_Heard]:
    samples = frame.samples[frame.start : frame.start + link.frame_symbols]
    burst = Burst(samples, sample=frame.start, users=Users(np.zeros(link.users)))
    return [_Heard(burst, link, list(range(link.users)))] if frame.sent.present.any() else []


def _acquire(source: UplinkSource, frame: SimulatedFrame) -> tuple[list[_Heard], int]:
    """The first burst found within the link's taps of each that was sent, and the number of other bursts found."""
    link, impairments = source.link, source.impairments
    tuning = Tuning(sample_rate=source.sample_rate, shift=impairments.shift, conjugate=impairments.conjugate)
    stream = FrameStream(link, source.antennas, tuning)
    bursts = [pending.burst() for pending in stream.push(frame.samples) + stream.flush()]
    reach = link.taps * link.samples_per_symbol + np.abs(impairments.antenna_delays(source.antennas)).max()
    heard: dict[int | None, _Heard] = {}
    for burst in bursts:
        users = list(range(link.users)) if burst.user is None else [burst.user]
        late = burst.sample - int(frame.starts[users].min())
        if abs(late) <= reach and frame.sent.present[users].any():
            own = link if burst.user is None else alone(link, burst.user)
            heard.setdefault(burst.user, _Heard(burst, own, users, late / link.samples_per_symbol))
    return list(heard.values()), len(bursts) - len(heard)


def _detect(heard: _Heard, frame: SimulatedFrame, receiver: Mapping[str, Any], options: Options) -> Tally:
    """What a burst adds to the tally of a receiver that had missed it."""
    observation, sent = heard.observations[receiver["estimator"]], frame.sent
    if receiver["detector"] == "genie":
        detection = genie(observation, (heard.link.constellation[sent.labels] * sent.present)[:, heard.users])
    else:
        detection = run_detector(observation, options)
    soft = soft_frame(observation, detection, options)
    scale = frame.nominal_scale if receiver["estimator"] else frame.scale
    error, power = _channel_error(soft.channel, heard, frame, scale)
    return _score(heard, frame, detection, soft)._replace(channel_error=error, channel_power=power)


def _score(heard: _Heard, frame: SimulatedFrame, detection: Detection, soft: SoftFrame) -> Tally:
    link, sent = heard.link, frame.sent
    rows = np.flatnonzero(sent.present[heard.users])
    users, whole, payload_errors = np.array(heard.users)[rows], 0, 0
    for row, user in zip(rows, users):
        packet, payload = decode_packet(link, soft.llrs[row], soft.metadata[row]), sent.payloads[user] or b""
        whole += packet.payload == payload and packet.crc_ok is not False
        received = packet.payload.ljust(len(payload), b"\0")
        payload_errors += (int.from_bytes(received, "big") ^ int.from_bytes(payload, "big")).bit_count()
    return Tally(
        found=1,
        fallbacks=int(detection.fallback is not None),
        bits=len(users) * link.frame_bits,
        bit_errors=int(np.count_nonzero((soft.llrs[rows] > 0) != sent.bits[users])),
        payload_bits=len(users) * min(8 * link.payload_bytes, link.frame_bits),
        payload_errors=payload_errors,
        packet_errors=-whole,
        symbols=len(users) * link.payload_symbols,
        information=information_bits(detection.log_posterior[:, :, rows], sent.labels[:, users]),
        soft_feedback=_SOFT_SHARE.get(detection.feedback or ""),
    )


def _channel_is_comparable(source: UplinkSource) -> bool:
    """Behind a pulse filter tuned far off a user's carrier, the receiver's channel is not the one on the air."""
    offset = np.abs(source.impairments.carrier_offset).max()
    return source.link.samples_per_symbol == 1 or offset <= _NARROW_OFFSET


def _channel_error(estimate: Array, heard: _Heard, frame: SimulatedFrame, scale: Array) -> tuple[float, float]:
    """The squared error of an estimate, and the channel's power."""
    channel, taps, live = frame.channel, len(estimate), scale != 0
    if heard.late:  # what then falls outside the estimate's taps is error too
        channel = frame.fade.sampled(heard.late - taps, 3 * taps) * frame.sent.present
        estimate = np.pad(estimate, ((taps, taps), (0, 0), (0, 0)))
    channel = channel[:, live][:, :, heard.users]
    estimate = estimate[:, live] / scale[live, None]
    if heard.burst.raw is not None and heard.burst.raw.shift:  # the phase of the receiver's mixer is its own choice
        estimate = estimate * np.exp(1j * np.angle(np.vdot(estimate, channel)))
    return float(np.sum(np.abs(estimate - channel) ** 2)), float(np.sum(np.abs(channel) ** 2))


@lru_cache(maxsize=3)  # a scenario's detectors share it, and it can cost more than many frames
def _closed_form(source: UplinkSource, estimator: str) -> float | None:
    from qmimo.reception.estimation.mse import closed_form_nmse

    bits = int(source.adc_bits) if source.adc_bits else None
    return float(closed_form_nmse(source.link, estimator, bits, noise_power(source.link, source.ebn0)))
