import numpy as np
import pytest
from scipy.signal import fftconvolve

from qmimo import Link, QmimoError
from qmimo.link.pulses import pulse_taps
from qmimo.uplink.channel import FadingChannel
from qmimo.uplink.impairments import Impairments
from qmimo.uplink.source import UplinkSource
from qmimo.uplink.transmitter import Transmitter

LINK = Link(users=2, taps=12, payload_symbols=400)
CLEAN = np.inf


def source(link=LINK, antennas=4, ebn0=CLEAN, bits=None, seed=0, **impairments):
    return UplinkSource(link, antennas, ebn0, bits, Impairments(**impairments), seed)


def power(values, axis=None):
    return np.mean(np.abs(values) ** 2, axis=axis)


def symbols_of(link, frame):
    symbols = np.zeros((link.frame_symbols, link.users), complex)
    symbols[: link.pilot_length] = link.pilots
    symbols[link.payload_start :][: link.payload_symbols] = link.constellation[frame.sent.labels]
    return symbols


def through(channel, symbols):
    return sum(np.roll(symbols, lag, axis=0) @ tap.T for lag, tap in enumerate(channel))


def at_symbol_rate(link, frame):
    samples, rate = frame.samples, link.samples_per_symbol
    if rate > 1:
        samples = fftconvolve(samples, pulse_taps(link.pulse, link.rolloff, rate)[::-1, None], "same", axes=0)
    return samples[frame.start :: rate][: link.frame_symbols]


@pytest.mark.parametrize("users", [1, 4, 16])
@pytest.mark.parametrize(("rate", "pulse"), [(1, "rrc"), (4, "rrc"), (3, "rect")])
def test_measured_snr_matches_the_stated_ebn0(users, rate, pulse):
    link = Link(
        users=users, taps=6, payload_symbols=700, pilot_length=64, modulation="16qam", profile="uniform",
        samples_per_symbol=rate, pulse=pulse,
    )  # fmt: skip
    signal, noise = [], []
    for frame in source(link, 64, ebn0=3.0, gap=80).stream(max(2, 8 // users)):
        # Only the samples and the symbols are used: the channel and the noise come from a least-squares fit.
        sent = np.concatenate([np.roll(symbols_of(link, frame), lag, axis=0) for lag in range(link.taps)], axis=1)
        fit, residual = np.linalg.lstsq(sent, at_symbol_rate(link, frame), rcond=None)[:2]
        noise.append(residual.mean() / (sent.shape[0] - sent.shape[1]))
        signal.append(power(fit) * link.taps)
    assert 10 * np.log10(np.mean(signal) / np.mean(noise) / 4) == pytest.approx(3.0, abs=0.2)


@pytest.mark.parametrize("rate", [1, 2, 4])
@pytest.mark.parametrize(
    "impairments",
    [{}, {"delay": 1.5}, {"silent": [1]}, {"rician": 3, "gain": 3, "weak": [1], "power_imbalance": 10}],
    ids=lambda keys: "+".join(keys),
)
def test_the_truth_explains_the_samples(rate, impairments):
    link = Link(users=2, taps=12, payload_symbols=200, samples_per_symbol=rate)
    frame = source(link, gap=(80, 120), **impairments).frame(3)
    scale = frame.scale / Transmitter(link).pulse_height
    received = at_symbol_rate(link, frame)
    error = received - through(frame.channel * scale[:, None], symbols_of(link, frame))
    assert power(error) < (1e-7 if rate == 1 else 1e-3) * power(received)


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_levels_are_odd_and_bussgangs_scale_and_noise_hold(bits):
    link = Link(users=8, taps=8, payload_symbols=6000, pilot_length=64, guard=0)
    frame = source(link, ebn0=-5, bits=bits).frame(0)
    assert set(frame.samples.real.ravel()) == set(range(1 - 2**bits, 2**bits, 2))
    signal = through(frame.channel, symbols_of(link, frame))
    scale = np.mean(frame.samples * signal.conj(), axis=0) / power(signal, 0)
    np.testing.assert_allclose(scale, frame.scale, rtol=0.03)
    np.testing.assert_allclose(power(frame.samples - scale * signal, 0), frame.noise_power, rtol=0.06)


def test_a_frame_depends_only_on_the_seed_and_its_index():
    keys = {"ebn0": 5, "bits": 3, "carrier_offset": 1e-3, "phase_noise": 0.01, "gap": (3, 40), "silence": 0.3}
    frames = list(source(**keys).stream(4))
    np.testing.assert_array_equal(source(**keys).frame(2).samples, frames[2].samples)
    assert not np.array_equal(source(seed=1, **keys).frame(2).channel, frames[2].channel)
    gaps = np.diff([frame.sample for frame in frames]) - LINK.frame_samples
    assert gaps.min() >= 3 and gaps.max() <= 40 and len(set(gaps)) > 1


def test_ebn0_and_bits_can_change_in_a_running_stream():
    running = source(ebn0=0, bits=1)
    stream = running.stream()
    next(stream)
    running.ebn0, running.adc_bits = 20, 3
    np.testing.assert_array_equal(next(stream).samples, source(ebn0=20, bits=3).frame(1).samples)


def test_the_source_equals_transmitter_and_channel_in_a_row():
    link = Link(users=2, taps=4, payload_symbols=64, samples_per_symbol=4)
    frames, lead = list(source(link).stream(2)), Transmitter(link).lead
    expected = np.zeros((2 * link.frame_samples + 2 * lead + 12, 4), complex)
    channel = FadingChannel(link, 4, CLEAN)
    for frame in frames:
        channel.redraw()
        response = channel.process(np.pad(frame.sent.waveform, ((0, 12), (0, 0))))
        expected[frame.sample :][: len(response)] += response
    joined = np.concatenate([frame.samples for frame in frames])
    np.testing.assert_allclose(joined, expected[lead:][: len(joined)], atol=1e-5)


def test_the_channel_does_not_depend_on_chunk_sizes():
    impairments = Impairments(carrier_offset=1e-3, phase_noise=0.01, delay=1, clock_error=900, late=[1], late_samples=9)
    waveform = source().frame(0).sent.waveform
    whole, pieces = (FadingChannel(LINK, 3, 10, impairments) for _ in range(2))
    chunks = [pieces.process(chunk) for chunk in np.split(waveform, [0, 1, 3, 200, 201])]
    np.testing.assert_allclose(np.concatenate(chunks), whole.process(waveform), atol=1e-4)


@pytest.mark.parametrize("rate", [1, 4])
def test_carrier_offset_and_phase_noise_are_per_symbol(rate):
    link = Link(users=1, taps=1, payload_symbols=4000, samples_per_symbol=rate, pulse="rect")
    impaired, clean = source(link, carrier_offset=[-2e-3], phase_noise=0.01).frame(0), source(link).frame(0)
    steps = np.diff(np.unwrap(np.angle(impaired.samples[:-rate, 0] / clean.samples[:-rate, 0]))[::rate])
    assert steps.mean() / (2 * np.pi) == pytest.approx(-2e-3, rel=0.04)
    assert steps.std() == pytest.approx(0.01, rel=0.04)


def test_a_bound_gives_each_user_its_own_offset_in_each_frame():
    offsets = np.array([frame.fade.carrier_offsets for frame in source(carrier_offset=1e-3).stream(30)])
    assert len(np.unique(offsets)) == 60 and -1e-3 <= offsets.min() < -8e-4 and 8e-4 < offsets.max() <= 1e-3


def test_a_fractional_delay_is_a_raised_cosine_inside_the_taps():
    link = Link(users=1, taps=8, payload_symbols=64, profile=[1, 0, 0, 0, 0, 0, 0, 0])
    taps = source(link, delay=[0.3]).frame(0).channel[:, 0, 0]
    time = np.arange(6) - 2.3
    pulse = np.sinc(time) * np.cos(np.pi * 0.35 * time) / (1 - (0.7 * time) ** 2)
    np.testing.assert_allclose(taps / taps[2], [*pulse / pulse[2], 0, 0], atol=1e-5)


@pytest.mark.parametrize("ppm", [200, -200])
def test_a_fast_clock_brings_symbols_earlier(ppm):
    link = Link(users=1, taps=8, payload_symbols=10_000, profile=[1, 0, 0, 0, 0, 0, 0, 0])
    frame = source(link, 1, clock_error=[ppm]).frame(0)
    sent = np.concatenate([np.roll(symbols_of(link, frame), lag, axis=0) for lag in range(8)], axis=1)
    parts = (slice(0, 200), slice(10_000 - 100, 10_000 + 70))
    first, last = (np.abs(np.linalg.lstsq(sent[part], frame.samples[part], rcond=None)[0]).argmax() for part in parts)
    assert last - first == -ppm // 100


def test_powers_profiles_and_line_of_sight():
    def taps(**impairments):
        return np.array([frame.channel for frame in source(antennas=128, **impairments).stream(6)])

    users = power(taps(power_imbalance=10), (0, 2)).sum(axis=0)
    np.testing.assert_allclose(users, [20 / 11, 2 / 11], rtol=0.08)
    np.testing.assert_allclose(power(taps(), (0, 2, 3)), LINK.tap_powers[:, 0], rtol=0.1)
    np.testing.assert_allclose(power(taps(true_profile="uniform"), (0, 2, 3)), 1 / 12, rtol=0.1)
    first = taps(rician=3)[:, 0]
    plane_wave = np.abs(np.fft.fft(first, 4096, axis=1)).max(axis=1) / 128
    assert power(plane_wave) == pytest.approx(3 / 4, rel=0.05)


def test_silence_has_its_probability():
    present = [frame.sent.present for frame in source(antennas=1, silence=0.25).stream(200)]
    assert np.mean(present) == pytest.approx(0.75, abs=0.06)


def test_antenna_faults():
    clean = source(antennas=6).frame(0).samples
    faults = {"dead": [0], "noise_only": [1], "weak": [2], "late": [3], "late_samples": 7, "clipping": [4]}
    dead, noisy, weak, late, clipping, sound = source(antennas=6, **faults).frame(0).samples.T
    assert not dead.any()
    assert power(noisy) == pytest.approx(2, rel=0.15) and abs(np.corrcoef(noisy, clean[:, 1])[0, 1]) < 0.15
    np.testing.assert_allclose(weak, clean[:, 2] / 10, atol=1e-5)
    np.testing.assert_allclose(late[7:], clean[:-7, 3], atol=1e-5)
    np.testing.assert_allclose(clipping.real, np.clip(clean[:, 4].real * 10 ** (12 / 20), -4, 4), atol=1e-4)
    np.testing.assert_allclose(sound, clean[:, 5], atol=1e-5)


def test_gain_iq_imbalance_and_dc():
    clean, angle = source().frame(0).samples, np.radians(10)
    skewed = source(gain=[6], iq_gain=[2], iq_phase=[10]).frame(0).samples / 10 ** (6 / 20)
    np.testing.assert_allclose(skewed.real, clean.real, atol=1e-5)
    np.testing.assert_allclose(
        skewed.imag, 10**0.1 * (clean.imag * np.cos(angle) - clean.real * np.sin(angle)), atol=1e-5
    )
    shift = source(bits=8, dc=[0.2]).frame(0).samples - source(bits=8).frame(0).samples
    np.testing.assert_allclose(np.abs(shift.mean(axis=0)), 0.2 * 256, rtol=0.03)


def test_damage_touches_only_the_frames_that_say_so():
    clean = list(source().stream(12))
    frames = list(source(drop=0.3, nan=0.3, damage_samples=50, cut_end=20).stream(12))
    assert [frame.damaged for frame in frames] == [
        not np.array_equal(a.samples, b.samples) for a, b in zip(frames, clean)
    ]
    assert {LINK.frame_samples - len(frame.samples) for frame in frames[:-1]} == {0, 50}
    assert max(np.isnan(frame.samples[:, 0]).sum() for frame in frames) == 50
    assert (LINK.frame_samples - len(frames[-1].samples)) % 50 == 20
    assert frames[-1].sample == sum(len(frame.samples) for frame in frames[:-1])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dead": [4]}, "dead names 4, but the antennas are numbered 0 to 3"),
        ({"delay": [0, 1, 2]}, "3 values for 2 users"),
        ({"delay": 13}, "beyond the link's 12 taps"),
        ({"carrier_offset": -1e-3}, "one number is a bound"),
        ({"silence": float("nan")}, "silence must be between"),
        ({"gap": (9, 3)}, "at least 9"),
        ({"true_profile": "unifrom"}, "did you mean 'uniform'"),
        ({"true_profile": [1, 2]}, "true_profile must list 12"),
        ({"cut_end": 10_000}, "less than the frame"),
        ({"antennas": 1025}, "limit of 1024"),
        ({"bits": 17}, "limit of 16"),
    ],
)
def test_refusals(keys, cause):
    with pytest.raises(QmimoError, match=cause):
        source(**keys)
