"""The joint detector stops, does no harm, and says when it gives way to umpa."""

import tracemalloc

import numpy as np
import pytest

from qmimo import Link, QmimoError, Receiver, Uplink
from qmimo.reception.decoding import detection
from qmimo.reception.detectors import error_runs
from qmimo.reception.detectors.joint import samples
from qmimo.reception.detectors.joint.fit import Fit


@pytest.fixture
def steps(monkeypatch):
    """An entry for each iteration."""
    seen, step = [], Fit.step
    monkeypatch.setattr(Fit, "step", lambda self: seen.append(step(self)))
    return seen


def test_it_iterates_only_while_there_is_something_to_gain(uplink, steps):
    uplink(bits=6, modulation="qpsk", frames=1).receive()
    assert len(steps) == 2
    uplink(frames=1).receive()
    assert 5 < len(steps) - 2 < 20


TURNS = np.kron(np.eye(4), np.random.default_rng(1).choice([-2, 2], (64, 1)))
SMALL = {"antennas": 4, "payload_symbols": 512, "frames": 4}
HARD = {
    "overloaded": SMALL | {"users": 6, "taps": 2, "bits": 0, "ebn0": -4, "modulation": "8psk"},
    "overloaded and clean": SMALL | {"users": 6, "bits": 0, "ebn0": 17},
    "one antenna": SMALL | {"antennas": 1, "users": 1, "bits": 3, "modulation": "bpsk"},
    "no noise": {"bits": 0, "ebn0": 150, "modulation": "64qam"},
    "no noise at 1 bit": {"ebn0": 150},
    "16 bits": {"bits": 16, "ebn0": 0, "antennas": 7},
    "short payload": {"payload_symbols": 3, "frames": 8, "bits": 2},
    "long payload": {"payload_symbols": 20000, "frames": 1, "antennas": 8, "users": 2},
    "pilots in turns": {"pilots": TURNS, "bits": 2, "antennas": 16},
    "own constellation": {"constellation": [[0, 0], [1, 0], [0, 2], [-1, -1]], "antennas": 12},
    "oversampled": {"samples_per_symbol": 2, "antennas": 16},
    "lost samples": {"impairments": {"nan": 1, "damage_samples": 30}},
    "clocks": {"impairments": {"clock_error": 100, "delay": [2.5]}, "bits": 4, "payload_symbols": 8192, "frames": 1},
}


@pytest.mark.parametrize("name", HARD)
def test_it_is_no_worse_than_umpa(uplink, name):
    frames = uplink(**HARD[name])
    joint, umpa = frames.receive(), frames.receive("umpa")
    assert np.isfinite(joint.llrs).all()
    assert all(np.isfinite(frame.channel).all() and np.isfinite(frame.symbols).all() for frame in joint.frames)
    disputed = np.sum((joint.llrs < 0) != (umpa.llrs < 0))
    assert (joint.ber - umpa.ber) * joint.llrs.size <= 3 * np.sqrt(disputed)
    assert "the iteration diverged" not in {packet.fallback for packet in joint.packets}


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_it_is_no_worse_where_one_bit_leaves_only_a_few_patterns(uplink, modulation):
    """Each pattern of signs is decided alike wherever it recurs, so whole frames are the independent trials."""
    frames = uplink(antennas=4, users=2, taps=1, ebn0=22, modulation=modulation, payload_symbols=256, frames=60)
    joint, umpa = (np.sum(frames.receive(name).llrs.reshape(60, -1) < 0, axis=1) for name in ("joint", "umpa"))
    assert np.sum(joint - umpa) <= min(3 * np.linalg.norm(joint - umpa), 0.15 * umpa.sum())


@pytest.mark.parametrize("bits", [0, 1, 4])
def test_a_click_in_the_payload_costs_next_to_nothing(uplink, bits):
    frames = uplink(antennas=8, users=2, bits=bits, ebn0=0, frames=1)
    clean = frames.receive().ber
    frames.samples[frames.truth[0].start + 700, 3] = 1e5
    assert frames.receive().ber <= 1.1 * clean + 3e-4


def assert_fell_back(frames, reason):
    joint = frames.receive()
    assert {(packet.detector, packet.fallback) for packet in joint.packets} == {("umpa", reason)}
    np.testing.assert_array_equal(joint.llrs, frames.receive("umpa").llrs)


def test_it_says_when_the_users_cannot_be_told_apart(uplink):
    assert_fell_back(uplink(antennas=4, users=6, bits=0, ebn0=17, frames=1), "the users cannot be told apart")


def test_it_says_when_the_channel_changes_within_the_frame(uplink):
    drift = {"clock_error": [200, -200], "delay": [3]}
    frames = uplink(antennas=8, users=2, bits=6, payload_symbols=8192, frames=1, impairments=drift)
    assert_fell_back(frames, "the channel changes within the frame")


def test_it_says_when_the_iteration_diverges(uplink, monkeypatch):
    predict = Fit._users_signal
    monkeypatch.setattr(Fit, "_users_signal", lambda self: predict(self) * np.float32(np.nan))
    assert_fell_back(uplink(frames=1), "the iteration diverged")


def test_otherwise_it_signs_its_packets_whatever_the_workers_and_the_scale(uplink):
    frames = uplink(frames=3, payload_symbols=256)
    one = frames.receive()
    assert {(packet.detector, packet.fallback) for packet in one.packets} == {("joint", None)}
    np.testing.assert_array_equal(frames.receive(workers=2).llrs, one.llrs)
    frames.samples *= np.float32(1e-6)
    assert np.mean((frames.receive().llrs < 0) != (one.llrs < 0)) < 1e-3


def test_prior_llrs_of_some_users_help_the_others(uplink):
    frames = uplink(antennas=12, frames=1)
    prior = 30.0 * (2.0 * frames.truth[0].sent.bits - 1) * (np.arange(4) < 3)[:, None]
    told, untold = frames.receive(prior_llrs=prior).llrs, frames.receive().llrs
    assert (told[:3] > 0).all()
    assert np.sum(told[3] < 0) < 0.5 * np.sum(untold[3] < 0)


def test_a_link_that_would_not_fit_in_memory_is_refused_at_once():
    link = Link(users=16, taps=4, modulation="64qam", payload_symbols=75000)
    with pytest.raises(QmimoError, match=r"joint needs 4\.9 GiB.*at most 30531 payload symbols"):
        Receiver(link, "joint")
    Receiver(link, "umpa")


def test_it_says_when_the_samples_would_not_fit_in_memory(uplink, monkeypatch):
    monkeypatch.setattr(samples, "MOST_BYTES", 1 << 20)
    assert_fell_back(uplink(frames=1), "the frame is too long")


@pytest.mark.parametrize(
    "case",
    [
        {"antennas": 8, "users": 6, "modulation": "64qam", "bits": 3, "coding": "ldpc", "code_rate": 0.9},
        {"antennas": 64, "users": 2, "modulation": "qpsk"},
        {"antennas": 16, "users": 2, "modulation": "qpsk", "samples_per_symbol": 4},
    ],
)
def test_it_takes_no_more_memory_than_it_reckons_with(uplink, case, monkeypatch):
    frames, detect, peaks = uplink(payload_symbols=4096, frames=1, **case), detection.run_detector, []
    frames.receive()  # loads the compiled code

    def traced(*arguments):
        tracemalloc.start()
        try:
            return detect(*arguments)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    monkeypatch.setattr(detection, "run_detector", traced)
    frames.receive()
    link = frames.link
    symbols = link.payload_symbols * link.users * (64 * len(link.constellation) + 300)
    assert 0.2 < peaks[0] / (symbols + 64 * link.frame_samples * (case["antennas"] + 2 * link.users)) < 1


def test_it_gives_way_where_the_starts_spare_taps_hold_a_path():
    """Under this tone the frames are timed so that a strong path lies outside the link's taps."""
    link = Link(users=3, taps=8, payload_symbols=512, pilot_length=64, coding="none")
    sent = list(Uplink(link, 32, 9, 3, seed=9159, gap=100, interferer="tone", interferer_db=20).frames(2))
    frames = Receiver(link, "joint").decode(frame.samples for frame in sent)
    assert np.mean([(frame.llrs > 0) != truth.bits for frame, truth in zip(frames, sent, strict=True)]) < 0.01


def test_it_gives_way_to_bursts_of_interference_that_one_bit_hides_from_it(uplink):
    air, keys = {"interferer": "bursts", "interferer_db": 20}, {"modulation": "8psk", "samples_per_symbol": 4}
    frames = uplink(16, 6, 1, 3, air, users=2, payload_symbols=512, **keys)
    assert frames.receive().ber <= frames.receive("umpa").ber


def test_it_gives_way_where_few_antennas_see_the_signs_of_few_paths(uplink):
    frames = uplink(4, 9, 1, 4, users=1, taps=1)
    joint = frames.receive()
    assert {packet.fallback for packet in joint.packets} == {"the samples do not fit the model"}
    np.testing.assert_array_equal(joint.llrs, frames.receive("umpa").llrs)


def test_a_far_worse_start_does_not_overrule_its_decisions(uplink, monkeypatch):
    frames = uplink(4, 18, 3, 6, {"delay": 1}, taps=4, pilot_length=64, modulation="8psk", samples_per_symbol=2)
    heeded = frames.receive().ber
    monkeypatch.setattr(error_runs, "keep_mended", lambda *_: None)
    assert heeded <= 1.05 * frames.receive().ber
