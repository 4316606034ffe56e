import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from frames import joined, simulate
from qmimo import Link
from qmimo.reception.search import FrameSync
from qmimo.reception.search.scan import Scan

LINK = Link(users=2, taps=8, payload_symbols=900)


def bursts(samples, size=10**9, link=LINK):
    sync, found = FrameSync(link, samples.shape[1]), []
    for first in range(0, len(samples), size):
        promised = sync.oldest
        found += (new := sync.push(samples[first : first + size]))
        assert all(burst.sample >= promised for burst in new)
    return [pending.burst() for pending in found + sync.flush()]


@pytest.fixture(scope="module")
def uneven():
    """Runs of evenly spaced frames, random gaps and dropped samples, and where each frame starts."""
    runs = [{"gap": 0}, {"gap": [0, 700]}, {"gap": 300}, {"gap": 40}, {"gap": 2500}]
    sent = [frame for seed, run in enumerate(runs) for frame in simulate(LINK, 8, 5, 2, 4, seed, **run)]
    pieces = [frame.samples for frame in sent]
    pieces[2], pieces[13] = pieces[2][:-400], pieces[13][:-47]
    starts = np.cumsum([0, *map(len, pieces[:-1])]) + [frame.start for frame in sent]
    return np.concatenate(pieces), starts.tolist()


@settings(max_examples=8)
@given(size=st.integers(37, 9000))
def test_what_is_found_does_not_depend_on_the_chunks(uneven, size):
    samples, starts = uneven
    found = bursts(samples, size)
    assert [burst.sample for burst in found] == starts
    for burst, whole in zip(found, bursts(samples)):
        np.testing.assert_array_equal(burst.samples, samples[burst.sample :][: LINK.frame_symbols])
        np.testing.assert_array_equal(burst.users.carrier, whole.users.carrier)


@pytest.mark.parametrize("gap", [0, 400])
def test_evenly_spaced_frames_need_almost_no_search(monkeypatch, gap):
    searched, peaks = [], Scan.peaks
    monkeypatch.setattr(Scan, "peaks", lambda self, rows, at: searched.append(len(rows)) or peaks(self, rows, at))
    sent = simulate(LINK, 8, 10, 3, 60, gap=gap)
    assert [burst.sample for burst in bursts(joined(sent))] == [frame.sample for frame in sent]
    assert sum(searched) < 0.25 * len(joined(sent))


@pytest.mark.parametrize("dropped", [1, 3, 9, 100, 700, 850])
def test_the_frame_after_dropped_samples_is_found(dropped):
    sent = simulate(LINK, 8, 10, 3, 5)
    samples = np.delete(joined(sent), slice(sent[3].sample - dropped, sent[3].sample), 0)
    expected = [frame.sample - dropped * (frame.index >= 3) for frame in sent]
    assert [burst.sample for burst in bursts(samples)] == expected


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_threshold_does_not_depend_on_scale(scale):
    sent = simulate(LINK, 8, -4, None, 20, gap=5000)
    found = bursts(joined(sent) * np.float32(scale))
    assert len(found) == 20 and all(abs(burst.sample - frame.sample) <= 1 for burst, frame in zip(found, sent))


@pytest.mark.parametrize("kind", ["shared", "coloured", "bursts", "real", "tone"])
def test_noise_that_is_not_white_gives_no_frame(kind):
    noise = np.random.default_rng(5).standard_normal((100_000, 16)).view(complex)
    time = np.arange(len(noise))[:, None]
    samples = {
        "shared": noise[:, :1] + 0.05 * noise,
        "coloured": np.cumsum(noise, 0) - np.cumsum(np.pad(noise, ((6, 0), (0, 0)))[:-6], 0),
        "bursts": noise * 1000.0 ** (time % 700 < 300),
        "real": noise.real + 0j,
        "tone": np.exp(0.3j * time) + 0.01 * noise,
    }[kind]
    assert bursts(samples) == []


def test_the_end_of_a_burst_is_not_taken_for_pilots_that_are_mostly_zero():
    link = Link(users=2, taps=4, payload_symbols=256, pilots=np.kron(np.eye(2), [[6]] + [[0]] * 7))
    sent = simulate(link, 8, 20, None, 6, gap=[60, 300])
    assert [burst.sample for burst in bursts(joined(sent), link=link)] == [frame.sample for frame in sent]
