"""Users who start when they like, through the whole receiver."""

import copy
import warnings

import numpy as np
import pytest

from qmimo import Link, QmimoWarning, Receiver, Uplink, quantize
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.stream import FrameStream

CRYSTALS = {"carrier_offset": 0.196, "clock_error": 20, "delay": 1}  # ±20 ppm at 2.45 GHz and 250 kBd
SMALL = {"users": 2, "taps": 10, "payload_symbols": 512, "samples_per_symbol": 4}
# The link's keys; the antennas, Eb/N0 and ADC bits; and the impairments.
AIR = {
    "own crystals": (SMALL, (5, 15, 10), CRYSTALS | {"power_imbalance": 8}),
    "16-QAM": ({"users": 4, "taps": 8, "payload_symbols": 512, "modulation": "16qam"}, (8, 20, 10), {}),
    "one bit": ({"users": 4, "taps": 6, "payload_symbols": 512, "coding": "ldpc"}, (32, 10, 1), {}),
    "one bit, 16-QAM": (
        {"users": 4, "taps": 8, "payload_symbols": 1024, "coding": "ldpc", "modulation": "16qam"},
        (32, 10, 1),
        {},
    ),
    "all at once": (
        {"users": 3, "taps": 10, "payload_symbols": 1024, "coding": "ldpc", "samples_per_symbol": 2},
        (8, 15, 10),
        CRYSTALS | {"interferer": "noise", "doppler": 1e-4},
    ),
    "together after all": ({"users": 3, "taps": 4, "payload_symbols": 256}, (6, 15, 8), {"stagger": 0}),
    "short frames": ({"users": 3, "taps": 4, "payload_symbols": 64}, (6, 15, 8), {"carrier_offset": 0.1}),
    "one symbol's taps": ({"users": 2, "taps": 1, "payload_symbols": 256}, (4, 20, 8), {}),
    "silence": (SMALL, (5, 15, 10), {"silence": 0.4, "gap": [0, 9000]}),
    "no noise": ({"users": 2, "taps": 4, "payload_symbols": 256}, (4, np.inf, None), {"gap": 2000}),
    "faulty array": (SMALL, (8, 15, 8), {"dead": [1], "noise_only": [4], "dc": 0.1, "gain": 6}),
    "64-QAM": (SMALL | {"modulation": "64qam", "payload_symbols": 1024}, (8, 28, 10), CRYSTALS),
    "short pilots": (SMALL | {"taps": 4, "pilot_length": 40}, (5, 15, 10), CRYSTALS),
    "odd rate": (SMALL | {"samples_per_symbol": 3.3}, (5, 15, 10), CRYSTALS),
}


def simulated(keys, array, impairments, frames=4):
    link = Link(staggered=True, **keys)
    sent = list(Uplink(link, *array, seed=7, **impairments).frames(frames))
    bursts = [(f.starts[user], user, payload) for f in sent for user, payload in enumerate(f.payloads)]
    return link, np.concatenate([f.samples for f in sent]), sorted(burst for burst in bursts if burst[2] is not None)


def received(link, samples, *detector, **options):
    frames = list(Receiver(link, *detector, workers=1, **options).decode(samples))
    assert [frame.index for frame in frames] == list(range(len(frames)))
    assert all(len(frame.packets) == len(frame.llrs) == 1 for frame in frames)
    return [frame.packets[0] for frame in frames]


def assert_delivered(link, packets, sent):
    assert sorted((p.user, p.payload) for p in packets if p.crc_ok) == sorted(burst[1:] for burst in sent)
    assert len(packets) == len(sent) and [p.sample for p in packets] == sorted(p.sample for p in packets)
    starts = {payload: start for start, _, payload in sent}
    assert all(abs(p.sample - starts[p.payload]) <= link.taps * link.samples_per_symbol for p in packets)


@pytest.mark.parametrize("air", AIR)
def test_every_packet_arrives_once_and_in_order(air):
    link, samples, sent = simulated(*AIR[air])
    assert_delivered(link, received(link, samples), sent)


@pytest.mark.parametrize("air", ["own crystals", "one bit", "one bit, 16-QAM"])
def test_the_joint_detector_takes_them_too(air):
    link, samples, sent = simulated(*AIR[air], frames=2)
    assert_delivered(link, received(link, samples, "joint"), sent)


def test_one_bit_turns_a_burst_down_by_the_root_of_the_power_that_joins_it():
    """Bussgang's gain for signs is inverse to the input's standard deviation."""
    link, rng = Link(users=2, taps=4, payload_symbols=1024, staggered=True), np.random.default_rng(0)
    joins, noise = 600, 0.25
    samples = np.sqrt(noise / 2) * rng.standard_normal((3000, 2 * 32)).view(complex)
    for user, (start, power) in enumerate([(100, 1), (100 + joins, 3)]):
        symbols = np.r_[link.pilots[:, user], np.zeros(link.guard), rng.choice(link.constellation, 1024)]
        for tap, path in enumerate(np.sqrt(power / 4) * np.exp(2j * np.pi * rng.random((4, 32)))):
            samples[start + tap :][: len(symbols)] += np.outer(symbols, path)
    stream = FrameStream(link, 32, Tuning())
    first = [*stream.push(quantize(samples, 1)), *stream.flush()][0].burst()
    change = first.gain[joins + 200 :].mean() / first.gain[link.payload_start : joins - 100].mean()
    assert change == pytest.approx(np.sqrt((1 + noise) / (1 + 3 + noise)), rel=0.1)


def test_a_signal_that_is_tuned_away_and_mirrored():
    tuning = {"shift": -230e3, "conjugate": True, "sample_rate": 1e6}
    link, samples, sent = simulated(SMALL, (5, 15, 10), CRYSTALS | tuning)
    assert_delivered(link, received(link, samples, **tuning), sent)


@pytest.mark.parametrize("samples_per_symbol", [1, 2])
@pytest.mark.parametrize("bits", [1, 3, None])
def test_each_burst_reports_the_adcs_resolution(bits, samples_per_symbol):
    link = Link(users=2, taps=4, payload_symbols=256, staggered=True, samples_per_symbol=samples_per_symbol)
    frames = list(Receiver(link).decode(sent.samples for sent in Uplink(link, 16, 10, bits, gap=300).frames(2)))
    assert [frame.adc_bits for frame in frames] == [bits] * 4


def test_each_burst_reports_its_own_carrier():
    link, samples, _ = simulated(SMALL, (5, 15, 10), {"carrier_offset": [0.21, -0.037]}, frames=2)
    offsets = [(p.user, p.carrier_offset) for p in received(link, samples)]
    assert sorted(offsets) == [(user, pytest.approx([0.21, -0.037][user], abs=1e-4)) for user in (0, 0, 1, 1)]


def test_a_weak_burst_is_found_under_a_strong_one_on_a_single_antenna():
    keys, impairments = {"users": 2, "taps": 1, "payload_symbols": 512}, {"power_imbalance": [0, -18], "rician": 1e6}
    link, samples, sent = simulated(keys, (1, 40, None), impairments | {"stagger": [0, 200]})
    assert_delivered(link, received(link, samples), sent)


@pytest.mark.parametrize("delays", [{1: 150, 2: 150}, {0: 500, 4: 1700, 5: 1700}])
def test_late_antennas_are_measured_and_used(delays):
    late = {"late": list(delays), "late_samples": list(delays.values()), "gap": 2000}
    link, samples, sent = simulated(SMALL, (6, 20, 10), CRYSTALS | late)
    frames = list(Receiver(link, workers=1).decode(samples))
    assert_delivered(link, [frame.packets[0] for frame in frames], sent)
    assert frames[-1].antenna_delays == pytest.approx(delays, abs=2 * link.samples_per_symbol)


def test_an_echo_from_far_away_is_not_a_second_packet():
    link, samples, sent = simulated(SMALL, (6, 20, 10), {"gap": 2000}, frames=2)
    echo = 0.5 * np.pad(samples, ((1000, 0), (0, 0)))[:-1000, ::-1]
    assert_delivered(link, received(link, samples + echo), sent)


def test_chunks_make_no_difference():
    link, samples, _ = simulated(*AIR["own crystals"], frames=3)
    edges = np.sort(np.random.default_rng(0).integers(0, len(samples), 40))
    assert received(link, np.split(samples, edges)) == received(link, samples)


def test_delay_and_memory_are_bounded_in_a_chain_without_end():
    link, samples, sent = simulated({"users": 3, "taps": 4, "payload_symbols": 256}, (6, 15, 8), {}, frames=40)
    stream, count, promised = FrameStream(link, 6), 0, -np.inf
    for end in range(100, len(samples), 100):
        for burst in stream.push(samples[end - 100 : end]):
            assert burst.sample >= promised
            count += 1
        promised = stream.oldest
        assert end - promised < 4000 and end - stream._search._timeline.first < 5000
        assert len(stream._search._handed_on) < 30
    assert len(copy.deepcopy(stream).flush()) > 0 and count > 0.8 * len(sent)


def test_a_burst_that_the_end_cuts_off_is_reported_as_lost():
    link, samples, sent = simulated(*AIR["own crystals"], frames=2)
    with pytest.warns(QmimoWarning, match=f"end inside the frame of user {sent[-1][1]}"):
        packets = received(link, samples[: int(sent[-1][0]) + link.frame_samples - 100])
    assert_delivered(link, packets, sent[:-1])


@pytest.mark.parametrize("kind", ["noise", "tone", "symbols", "clicks", "zeros", "nan"])
def test_no_burst_is_found_where_there_is_none(kind):
    random, link = np.random.default_rng(1), Link(users=2, taps=6, payload_symbols=256, staggered=True)
    noise = random.standard_normal((40_000, 8)).view(complex)
    symbols = 1j ** random.integers(4, size=len(noise)) * (np.arange(len(noise)) % 1500 < 700)
    samples = {
        "noise": noise,
        "tone": noise + 30 * np.exp(0.3j * np.arange(len(noise)))[:, None],
        "symbols": noise + 30 * np.stack([np.convolve(symbols, taps, "same") for taps in noise[:5].T], 1),
        "clicks": noise * (1 + 300 * (random.random((len(noise), 1)) < 1e-3)),
        "zeros": 0 * noise,
        "nan": np.nan * noise,
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert received(link, samples) == []


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_samples_do_not_matter(scale):
    link, samples, sent = simulated(*AIR["own crystals"], frames=2)
    assert_delivered(link, received(link, samples * scale), sent)
