import json

import numpy as np
import pytest
from scipy.signal import upfirdn

from qmimo import Link, QmimoError
from qmimo.capture.open import open_capture
from qmimo.link.pulses import pulse_taps
from qmimo.uplink.convolution import convolve_spaced
from qmimo.uplink.recording import waveform_stream
from qmimo.uplink.transmitter import Transmitter, random_payloads


@pytest.mark.parametrize(("length", "count", "spacing"), [(1, 1, 1), (5, 9, 1), (700, 8, 1), (301, 5, 3), (2, 4, 4)])
def test_convolution_equals_the_direct_sum(length, count, spacing):
    random = np.random.default_rng(0)
    signal, taps = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((length, 2), (count, 2, 3)))
    expected = np.zeros((length + (count - 1) * spacing, 3), complex)
    for tap in range(count):
        expected[tap * spacing :][:length] += signal @ taps[tap]
    np.testing.assert_allclose(convolve_spaced(signal, taps, spacing), expected, atol=1e-4)


@pytest.mark.parametrize("pulse", ["rrc", "rect"])
def test_back_to_back_frames_are_one_filtered_train_of_symbols(pulse):
    keys = {"users": 2, "taps": 3, "payload_symbols": 64, "modulation": "16qam"}
    link = Link(**keys, samples_per_symbol=4, pulse=pulse)
    frames = [random_payloads(link, np.random.default_rng(seed)) for seed in range(3)]
    plain, transmitter = Transmitter(Link(**keys)), Transmitter(link)
    symbols = np.concatenate([plain.send(payloads).waveform for payloads in frames])
    expected = upfirdn(pulse_taps(pulse, 0.35, 4), symbols, 4, axis=0)
    stream = np.concatenate([piece for piece, _ in waveform_stream(transmitter, frames, 0)])
    np.testing.assert_allclose(stream[: len(expected)], expected, atol=1e-5)
    assert 0.7 * transmitter.peak() < np.abs(stream).max() <= transmitter.peak() + 1e-6


def test_a_silent_user_sends_nothing_and_keeps_its_sequence_number():
    transmitter = Transmitter(Link(users=2, taps=2, payload_symbols=64))
    assert not transmitter.send([b"", None]).waveform[:, 1].any()
    assert transmitter.send([b"a", b"b"]).sequences == [1, 0]
    with pytest.raises(QmimoError, match="7 bytes is over the 6"):
        transmitter.send([b"", b"toolong"])
    assert transmitter.send([b"a", b"b"]).sequences == [2, 1]


def test_frames_explain_an_independent_transmitters_recording(shared):
    folder = shared / "captures" / "64qam-float"
    link = Link.load(folder / "link.toml")
    samples = np.concatenate(list(open_capture([folder / "capture.sigmf-meta"]).chunks()))
    packets = [json.loads(line) for line in (folder / "expected.jsonl").read_text().splitlines()][: link.users]
    sent = Transmitter(link).send([bytes.fromhex(packet["payload"]) for packet in packets]).waveform
    start = int(
        sum(np.abs(np.correlate(column[:600], sent[: link.pilot_length, 0])) ** 2 for column in samples.T).argmax()
    )
    regressors = np.concatenate([np.roll(sent, lag, axis=0) for lag in range(-link.taps, link.taps)], axis=1)
    received = samples[start:][: len(sent)]
    rows = slice(link.taps, -2 * link.taps)
    residual = np.linalg.lstsq(regressors[rows], received[rows], rcond=None)[1].sum()
    assert residual < 0.02 * np.sum(np.abs(received) ** 2)
