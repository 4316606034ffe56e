"""What the joint detector gains over umpa, with nothing told but the link."""

import numpy as np
import pytest
from scipy.special import expit, ndtr

from qmimo import Link, Receiver, Uplink

PAPER = {"antennas": 100, "users": 10, "taps": 32, "payload_symbols": 2048}


@pytest.mark.parametrize(
    ("case", "gamp"),
    [
        (PAPER | {"modulation": "qpsk", "ebn0": -10}, 4.5e-3),
        (PAPER | {"users": 25, "modulation": "qpsk", "ebn0": 0}, 2.7e-4),
        (PAPER | {"bits": 2, "ebn0": 0}, 1.5e-5),
        (PAPER, 3.2e-4),
        (PAPER | {"pilot_length": 640, "frames": 3}, 7.7e-4),
        (PAPER | {"modulation": "8psk", "ebn0": 20}, 4.1e-6),
        (PAPER | {"modulation": "64qam", "ebn0": 20, "frames": 1}, 5.7e-2),
        (PAPER | {"modulation": "64qam", "bits": 2, "ebn0": 20}, 6.9e-5),
        ({"payload_symbols": 2048, "frames": 6}, 1.8e-3),
        ({"antennas": 8, "users": 2, "modulation": "qpsk", "payload_symbols": 2048, "frames": 24}, 9.2e-4),
    ],
)
def test_it_is_within_twice_the_ber_of_an_independent_gamp_receiver(uplink, case, gamp):
    assert uplink(**case).receive().ber < max(2 * gamp, 2e-4)


@pytest.mark.parametrize(
    ("case", "factor"),
    [
        ({"guard": 0}, 10),
        ({"impairments": {"carrier_offset": [2.5e-3, -2.5e-3], "phase_noise": 3e-3}}, 10),
        ({"impairments": {"dc": 0.2, "gain": 3, "iq_gain": 1, "iq_phase": 5}}, 10),
        ({"impairments": {"dead": [1], "noise_only": [3], "weak": [4], "silent": [2]}}, 5),
        ({"impairments": {"gain": 6, "clipping": [0, 1]}, "bits": 2, "modulation": "64qam", "ebn0": 20}, 10),
    ],
    ids=["no guard", "carriers", "thresholds", "faults", "gains"],
)
def test_the_gain_survives_real_radios(uplink, case, factor):
    frames = uplink(**case)
    assert factor * frames.receive().ber < frames.receive("umpa").ber


def test_the_gain_survives_line_of_sight_with_correlated_users_and_a_wrong_profile(uplink, tmp_path):
    random = np.random.default_rng(0)
    waves = np.exp(1j * np.pi * np.outer(np.arange(32), [-0.6, -0.1, 0.3, 0.7, 0.9]))
    scatter = random.standard_normal((2, 8, 32, 5, 2)) @ [1, 1j] / np.sqrt(2 * 8 * 4)
    scatter[:, 2] += np.sqrt(3 / 4) * waves  # the profile expects the strongest tap first
    channels = np.sqrt(0.7) * scatter[..., :4] + np.sqrt(0.3) * scatter[..., 4:]
    np.save(tmp_path / "channels.npy", channels)
    assert np.corrcoef(channels[0].reshape(-1, 4).T)[np.triu_indices(4, 1)].real.mean() == pytest.approx(0.3, abs=0.05)
    frames = uplink(impairments={"channels": [tmp_path / "channels.npy"]})
    assert 4 * frames.receive().ber < frames.receive("umpa").ber


def test_it_gains_on_measured_channels(uplink, shared):
    for name in ("kuleuven-channels", "nist-channels"):
        frames = uplink(frames=3, impairments={"channels": [shared / "public" / name]})
        assert frames.receive().ber < 0.75 * frames.receive("umpa").ber


def test_the_llrs_are_calibrated(uplink):
    llrs = uplink(ebn0=2, frames=8).receive().llrs.ravel()
    bins = np.digitize(np.abs(llrs), [1, 2, 3, 4, 6])
    counted, predicted = np.bincount(bins, llrs < 0), np.bincount(bins, expit(-np.abs(llrs)))
    assert predicted[:-1].min() > 30
    np.testing.assert_array_less(np.abs(counted - predicted), 0.2 * predicted + 3 * np.sqrt(predicted))


def test_without_a_quantizer_it_meets_the_matched_filter_bound(uplink):
    frames = uplink(bits=0, ebn0=-11, modulation="qpsk", payload_symbols=4096)
    energy = np.array([np.sum(np.abs(frame.channel) ** 2, axis=(0, 1)) for frame in frames.truth])
    bound = ndtr(-np.sqrt(2 * energy * 10**-1.1)).mean()
    assert 0.9 * bound < frames.receive().ber < 1.25 * bound


def test_the_channel_is_learnt_from_the_whole_frame(uplink):
    frames = uplink(bits=3, frames=1, impairments={"carrier_offset": 1e-3})
    (truth,) = frames.truth
    channel = truth.channel * truth.scale[:, None]
    joint, umpa = (np.sum(np.abs(frames.receive(name).frames[0].channel - channel) ** 2) for name in ("joint", "umpa"))
    assert joint < umpa / 2


OVERSAMPLED = {"samples_per_symbol": 2, "taps": 12, "frames": 2}
PATHS = {"true_profile": [1] * 4 + [0] * 8, "delay": 1}


@pytest.mark.parametrize(
    ("case", "impairments"),
    [
        ({}, {}),
        ({}, {"carrier_offset": [0.1, -0.1, 0.22, -0.22], "clock_error": 100}),
        ({}, {"noise_bandwidth": 1.5}),
        ({"samples_per_symbol": 2.5}, {}),
        ({"samples_per_symbol": 4, "antennas": 16, "ebn0": 20}, {"shift": -230e3}),
        ({"samples_per_symbol": 12.5, "antennas": 16, "ebn0": 20, "frames": 1}, {}),
    ],
    ids=["plain", "crystals", "filtered noise", "fractional rate", "shift", "every second sample"],
)
def test_oversampled_samples_keep_their_cells(uplink, case, impairments):
    frames = uplink(**OVERSAMPLED | case, impairments=PATHS | impairments)
    tuning = {"shift": impairments["shift"], "sample_rate": 1e6} if "shift" in impairments else {}
    assert frames.receive(**tuning).ber < 4e-4
    assert frames.receive("umpa", **tuning).ber > 5e-3


@pytest.mark.parametrize(
    ("case", "factor"),
    [
        ({"impairments": {"interferer": "noise", "interferer_db": 6}}, 2),
        ({"impairments": {"interferer": "tone", "interferer_db": 6}}, 2),
        ({"impairments": {"interferer": "bursts", "interferer_db": 12}, "bits": 2, "modulation": "64qam"}, 1.5),
        ({"impairments": {"interferer": "noise", "interferer_db": 6}, "samples_per_symbol": 2}, 2),
        ({"impairments": {"interferer": "tone", "interferer_db": 6}, "samples_per_symbol": 2}, 2),
    ],
    ids=["noise", "tone", "bursts", "oversampled noise", "oversampled tone"],
)
def test_it_gains_beside_an_interferer(uplink, case, factor):
    frames = uplink(**case)
    assert factor * frames.receive().ber < frames.receive("umpa").ber


@pytest.mark.parametrize(
    ("case", "decibels", "factor"),
    [
        ({"antennas": 64, "users": 6, "bits": 3, "ebn0": 1, "modulation": "64qam"}, 20, 1.1),
        ({"antennas": 8, "users": 2, "ebn0": 30, "modulation": "8psk", "samples_per_symbol": 4}, 12, 1.5),
    ],
    ids=["3 bits", "oversampled"],
)
def test_it_gains_under_a_tone_that_sets_the_adcs_gain(uplink, case, decibels, factor):
    frames = uplink(**case, impairments={"interferer": "tone", "interferer_db": decibels})
    assert factor * frames.receive().ber < frames.receive("umpa").ber


@pytest.mark.parametrize(
    ("keys", "stagger", "factor"),
    [({}, None, 1), ({"samples_per_symbol": 2}, [0, 800], 10)],
    ids=["overlapping", "apart"],
)
def test_it_gains_on_staggered_bursts(keys, stagger, factor):
    link = Link(users=2, taps=8, modulation="16qam", payload_symbols=512, coding="none", staggered=True, **keys)
    sent = list(Uplink(link, 16, 10, adc_bits=1, seed=2, gap=2000 if stagger else 100, stagger=stagger).frames(3))

    def errors(detector):
        frames = list(Receiver(link, detector, workers=1).decode(frame.samples for frame in sent))
        assert len(frames) == 6
        users = [frame.packets[0].user for frame in frames]
        return sum(min(np.sum((got.llrs > 0) != true.bits[user]) for true in sent) for got, user in zip(frames, users))

    assert factor * errors("joint") < errors("umpa")


def test_its_llrs_stay_honest_where_overlapping_bursts_are_all_in_doubt():
    keys = {"users": 6, "taps": 16, "pilot_length": 192, "modulation": "64qam", "payload_symbols": 256}
    link = Link(**keys, staggered=True, samples_per_symbol=2)
    sent = list(Uplink(link, 64, 6, adc_bits=1, seed=0, gap=100, carrier_offset=0.1).frames(2))

    def nats_lost(detector):
        frames = list(Receiver(link, detector, workers=1).decode(frame.samples for frame in sent))
        assert len(frames) == 12
        signs = [[1 - 2.0 * true.bits[frame.packets[0].user] for true in sent] for frame in frames]
        return sum(np.logaddexp(0, frame.llrs * np.array(each)).sum(axis=1).min() for frame, each in zip(frames, signs))

    assert nats_lost("joint") < 1.05 * nats_lost("umpa")


@pytest.mark.parametrize("case", [{}, {"antennas": 16, "users": 6, "taps": 4, "modulation": "8psk", "bits": 3}])
def test_the_llrs_of_alike_users_are_honest(uplink, shared, case):
    channels = {"channels": [shared / "public" / "kuleuven-channels"]}
    llrs = uplink(frames=4, impairments=channels, **case).receive().llrs
    assert 0.5 < np.sum(llrs < 0) / np.sum(expit(-np.abs(llrs))) < 2


@pytest.mark.parametrize(("users", "taps", "ebn0"), [(2, 2, 15), (4, 1, 20)])
def test_symbols_are_not_sure_where_no_weak_path_dithers_one_bit(uplink, users, taps, ebn0):
    llrs = uplink(antennas=64, users=users, taps=taps, ebn0=ebn0, frames=12).receive().llrs
    assert 0.5 < np.sum(llrs < 0) / np.sum(expit(-np.abs(llrs))) < 2


def test_they_are_where_weak_paths_do(uplink, shared):
    channels = {"channels": [str(shared / "public/nist-channels")]}
    frames = uplink(antennas=64, users=2, ebn0=20, frames=4, impairments=channels)
    predicted = [np.sum(expit(-np.abs(frames.receive(name).llrs))) for name in ("joint", "umpa")]
    assert predicted[0] < 0.03 * predicted[1]
