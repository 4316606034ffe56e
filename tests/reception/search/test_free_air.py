"""Frames from free-running radios, on antennas that are not aligned, and under interference."""

import numpy as np
import pytest

import qmimo
from qmimo import Link, Receiver, Uplink

SMALL = {"users": 2, "taps": 6, "payload_symbols": 512, "samples_per_symbol": 4}
PLAIN = {"users": 2, "taps": 4, "payload_symbols": 512}
LARGE = {"users": 4, "taps": 8, "payload_symbols": 512, "samples_per_symbol": 2}


def received(keys, antennas, ebn0=15, adc_bits=8, frames=4, tuning=None, **air):
    """The frames sent and those received, whose packets are checked."""
    link = Link(**keys)
    *sent, after = Uplink(link, antennas, ebn0, adc_bits, seed=2, **{"gap": (700, 1200)} | air).frames(frames + 1)
    samples = np.concatenate([frame.samples for frame in (*sent, after)])[: int(after.starts.min())]
    found = list(Receiver(link, **tuning or {}).decode(np.array_split(samples, 7)))
    assert [[packet.payload for packet in frame.packets] for frame in found] == [frame.payloads for frame in sent]
    return sent, found


@pytest.mark.parametrize(
    ("keys", "antennas", "air"),
    [
        (SMALL, 4, {"carrier_offset": [0.25, -0.25]}),
        (SMALL, 4, {"carrier_offset": 0.25, "gap": 0}),
        (SMALL | {"samples_per_symbol": 6.25}, 4, {"carrier_offset": 0.2, "clock_error": [500, -500]}),
        (PLAIN, 8, {"carrier_offset": 0.25, "power_imbalance": [0, -8]}),
        (LARGE, 64, {"carrier_offset": 0.25, "adc_bits": 1, "ebn0": 0}),
        (LARGE | {"coding": "ldpc"}, 64, {"carrier_offset": 0.25, "adc_bits": 1, "ebn0": -12}),
    ],
)
def test_each_users_offset_is_found(keys, antennas, air):
    for sent, frame in zip(*received(keys, antennas, **air)):
        assert [packet.carrier_offset for packet in frame.packets] == pytest.approx(sent.carrier_offsets, abs=5e-4)


@pytest.mark.parametrize(("rate", "ebn0"), [(0.5, -16), (0.33, -16.5)])
def test_frames_are_found_down_to_where_their_code_stops_decoding(rate, ebn0):
    link = Link(**LARGE, coding="ldpc", code_rate=rate)
    air = {"carrier_offset": [0.25, -0.25, 0.24, -0.24], "gap": (400, 1600)}
    sent = list(Uplink(link, 64, ebn0, 1, seed=3, **air).frames(30))
    assert len(list(Receiver(link, "linear").decode(frame.samples for frame in sent))) >= 28


def test_a_user_at_the_far_end_of_the_range_from_the_others_is_found():
    air = {"carrier_offset": [-0.24, -0.2, -0.22, 0.24], "power_imbalance": [0, 0, 0, -10]}
    received(LARGE | {"pilot_length": 64}, 16, ebn0=20, **air)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("antennas", "keys"), [(32, {"users": 4, "pilot_length": 96}), (1, {"users": 1})])
def test_every_burst_between_exact_zeros_is_found_and_nothing_else(antennas, keys):
    link = Link(**keys, taps=12, payload_symbols=256, samples_per_symbol=2)
    sent = Uplink(link, antennas, 15, 8, carrier_offset=0.25, gap=(100, 900)).frames(40)
    silence = np.zeros((2 * link.frame_samples, antennas), np.complex64)
    assert len(list(Receiver(link, "linear").decode(part for frame in sent for part in (frame.samples, silence)))) == 40


def test_a_drifting_carrier_is_followed():
    received(SMALL, 4, carrier_offset=0.2, carrier_drift=[3e-3, -3e-3])


@pytest.mark.parametrize("air", [{"shift": -230e3, "conjugate": True}, {"shift": 200e3, "real": True}])
def test_a_signal_that_is_tuned_away(air):
    received(SMALL, 4, tuning={"sample_rate": 1e6, "shift": air["shift"], "conjugate": "conjugate" in air}, **air)


@pytest.mark.parametrize(
    ("keys", "antennas", "air"),
    [
        (SMALL, 5, {"interferer": "tone", "interferer_db": 20, "carrier_offset": 0.2}),
        (SMALL, 5, {"interferer": "noise", "interferer_db": 20, "carrier_offset": 0.2}),
        (SMALL | {"users": 1}, 1, {"interferer": "tone", "interferer_db": 15, "ebn0": 25}),
        (PLAIN | {"taps": 1}, 20, {"interferer": "tone", "ebn0": 22, "gap": 30}),
        (PLAIN, 64, {"interferer": "noise", "interferer_db": 12, "adc_bits": 3}),
    ],
)
def test_frames_are_found_under_interference(keys, antennas, air):
    received(keys, antennas, **{"adc_bits": 10} | air)


@pytest.mark.parametrize(
    ("keys", "antennas", "delays", "air"),
    [
        (PLAIN, 8, dict.fromkeys(range(4, 8), 150), {}),
        (PLAIN, 8, dict.fromkeys(range(4, 8), 150), {"gap": 0}),
        (PLAIN, 8, dict.fromkeys(range(4, 8), 150), {"interferer": "tone"}),
        (PLAIN, 8, dict.fromkeys(range(1, 4), -400), {}),
        (PLAIN, 8, {1: 10, 2: -80, 5: 300}, {}),
        (PLAIN | {"users": 1}, 2, {1: 560}, {}),
        (SMALL, 4, {2: 1001, 3: 1001}, {"carrier_offset": 0.2, "steady": True, "gap": 2000}),
        (PLAIN, 64, dict.fromkeys(range(1, 64, 2), 200), {"adc_bits": 1, "ebn0": 0}),
    ],
)
def test_antennas_are_realigned_and_used(keys, antennas, delays, air):
    _, found = received(keys, antennas, late=list(delays), late_samples=list(delays.values()), **air)
    for frame in found[:-1]:  # with no gap, the recording ends before a late antenna has the last one
        assert frame.antenna_delays == pytest.approx(delays, abs=Link(**keys).samples_per_symbol // 2)
        assert np.abs(frame.channel).sum((0, 2)).all()


def test_an_antenna_in_a_fade_is_not_realigned():
    _, found = received(PLAIN | {"users": 1, "taps": 1}, 64, 5, 1, frames=40, gap=0)
    assert not any(frame.antenna_delays for frame in found)


def test_a_frame_on_the_first_sample_under_a_large_dc_offset():
    link = Link(**SMALL)
    (sent,) = Uplink(link, 4, 15, None).frames(1)
    (frame,) = Receiver(link).decode(sent.samples + 10 * sent.samples.std())
    assert [packet.payload for packet in frame.packets] == sent.payloads


@pytest.mark.filterwarnings("ignore:the samples end inside")
@pytest.mark.parametrize("site", ["between-samples", "free-running", "six-sites-skewed", "spare-taps"])
def test_dropping_leading_samples_of_a_real_recording_changes_no_packet(shared, site):
    folder = shared / "public/powder" / site
    receiver, samples = (
        Receiver(Link.load(folder / "link.toml")),
        qmimo.open_capture(folder / "capture.sigmf-meta").read(),
    )
    first, *others = ([frame.packets[0].payload for frame in receiver.decode(samples[drop:])] for drop in range(8))
    assert first and others == 7 * [first]
