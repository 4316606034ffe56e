import numpy as np
import pytest

from frames import known_timing, receive, simulate
from qmimo import Estimate, Link, Uplink, detect, estimate
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.burst import Burst
from qmimo.reception.model import Antennas
from qmimo.reception.tracking import observe
from qmimo.reception.tracking.scatter import Symptoms, block_scatter

LINK = Link(users=2, taps=8, payload_symbols=2048)


@pytest.fixture
def untracked(monkeypatch):
    """Call it to switch off all that follows the first look at the symbols."""
    return lambda: monkeypatch.setattr(observe, "_mended", lambda still, frame: still)


@pytest.mark.parametrize(
    ("users", "taps", "antennas", "guard"), [(1, 1, 1, 0), (2, 3, 5, 0), (3, 5, 9, 2), (5, 2, 11, 1)]
)
def test_a_span_is_ungerboecks_form_of_the_whitened_frame(users, taps, antennas, guard):
    random, count = np.random.default_rng(users), 97
    link = Link(users=users, taps=taps, payload_symbols=count, guard=guard)
    channel, paths = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((taps, antennas, users), (antennas, 1)))
    noise, samples = random.uniform(1, 3, antennas), random.normal(size=(link.frame_symbols, antennas, 2)) @ [1, 1j]
    known = Estimate(channel, noise, array=Antennas(np.zeros(antennas), interference=paths))
    observation = observe.observe(link, Burst(samples), known, track=False)
    (span,) = observation.spans

    matrix = sum(np.kron(np.eye(len(samples), link.payload_start + count, -tap), channel[tap]) for tap in range(taps))
    left = samples.ravel() - matrix[:, : link.pilots.size] @ link.pilots.ravel()
    matrix = matrix[:, link.payload_start * users :]
    precision = np.linalg.inv(np.diag(noise) + paths @ paths.conj().T)
    adjoint = (matrix.conj().T.reshape(count * users, -1, antennas) @ precision).reshape(count * users, -1)
    np.testing.assert_allclose(span.matched.ravel(), adjoint @ left, atol=2e-3)
    gram = (adjoint @ matrix).reshape(count, users, count, users)
    np.testing.assert_allclose(span.gram, gram[50 - taps + 1 : 50 + taps, :, 50], atol=2e-3)
    covariance = np.linalg.inv(adjoint @ matrix + np.eye(count * users))
    gain = 1 - covariance.diagonal().real.reshape(count, users)[50]
    linear = (covariance @ adjoint @ left).reshape(count, users) / gain
    np.testing.assert_allclose(span.linear[30:70], linear[30:70], atol=0.02)
    np.testing.assert_allclose(span.linear_variance, 1 / gain - 1, rtol=0.02)

    distances = np.min(abs(span.linear[..., None] - link.constellation) ** 2, axis=2)
    expected = [part.mean(axis=0) for part in np.split(distances, [32, 64])]
    np.testing.assert_allclose(block_scatter(alphabet_of(link), [span]), expected, rtol=0.02)


@pytest.mark.parametrize(
    ("antennas", "users", "bits", "doppler"), [(8, 2, 10, 1e-4), (8, 2, 10, 1e-3), (32, 4, 3, 1e-3)]
)
def test_a_moving_channel_is_followed_and_not_taken_for_interference(untracked, antennas, users, bits, doppler):
    case = Link(users=users, taps=8, payload_symbols=2048), antennas, 12, bits
    run = known_timing(*case, doppler=doppler)
    assert run.ber == 0 and run.pairs[0][1].interference_db is None
    untracked()
    assert known_timing(*case, doppler=doppler).ber > 0


@pytest.mark.parametrize("samples_per_symbol", [1, 2])
def test_clocks_that_slide_by_a_symbol_each_way_are_followed(untracked, samples_per_symbol):
    link = Link(users=2, taps=10, payload_symbols=2048, samples_per_symbol=samples_per_symbol)
    sent = simulate(link, 5, 15, 10, 1, clock_error=[500, -500], gap=100)
    assert receive(link, sent).ber == 0
    untracked()
    assert receive(link, sent).ber > 0.05


def test_the_payload_makes_up_for_too_few_pilots(untracked):
    case = Link(users=4, taps=12, payload_symbols=1024, pilot_length=32), 32, -6, 3
    tracked = known_timing(*case).ber
    untracked()
    assert tracked < known_timing(*case).ber / 3


@pytest.mark.parametrize(
    ("keys", "antennas", "ebn0", "bits"),
    [({}, 8, -4, 1), ({}, 5, 5, 8), ({"users": 6, "taps": 32, "modulation": "16qam"}, 64, 10, 1)],
)
def test_still_air_does_not_set_the_tracker_off(monkeypatch, keys, antennas, ebn0, bits):
    monkeypatch.setattr(observe, "ChannelTracker", lambda frame: pytest.fail("it ran"))
    link = Link(**{"users": 2, "taps": 8, "payload_symbols": 2048} | keys)
    for sent in Uplink(link, antennas, ebn0, bits).frames(4):
        detect(link, sent.samples, estimate(link, sent.samples))


def test_a_signal_that_is_split_between_the_bands_is_fitted_again():
    link = Link(users=4, taps=12, payload_symbols=2048, samples_per_symbol=2)
    split, whole = (receive(link, simulate(link, 64, -7, 1, 6, carrier_offset=ends)) for ends in ([0.25, -0.25], 0))
    assert split.ber < whole.ber


def test_decisions_that_are_mostly_wrong_seldom_pass_for_motion(monkeypatch):
    seen, symptoms = [], observe.symptoms
    monkeypatch.setattr(observe, "symptoms", lambda *given: seen.append(symptoms(*given)) or Symptoms(*[False] * 4))
    link = Link(users=8, taps=4, payload_symbols=2048, modulation="64qam")
    receive(link, simulate(link, 64, 10, 1, 30), "linear")
    assert len(seen) == 30 and sum(each.growing for each in seen) <= 3


def test_a_one_bit_antenna_does_not_make_the_tracker_sure_of_wrong_decisions():
    link = Link(users=2, taps=4, payload_symbols=2048, pilot_length=40)
    llrs = np.concatenate([known_timing(link, 8, 0, 1, seed).llrs for seed in range(6)])
    assert np.mean(llrs < 0) < 1.5 * np.mean(1 / (1 + np.exp(np.minimum(abs(llrs), 50))))


@pytest.mark.parametrize("spatial", [True, False])
def test_a_burst_after_the_pilots_lowers_the_llrs_that_it_touches(spatial):
    (sent,), random = Uplink(LINK, 8, 10, None).frames(1), np.random.default_rng(0)
    burst, samples = random.normal(size=(300, 1 if spatial else 8, 2)) @ [1, 1j], sent.samples.copy()
    samples[LINK.payload_start + 700 :][:300] += 3 * samples.std() * burst
    frame = detect(LINK, samples, estimate(LINK, samples))
    llrs = (frame.llrs * (2.0 * sent.bits - 1)).reshape(2, 2048, 2)
    hit, rest = llrs[:, 700:1000], np.delete(llrs, np.s_[650:1050], axis=1)
    assert frame.interference_db > 10 and rest.min() > 0 and hit.min() > -8
    assert hit.mean() < rest.mean() and (np.mean(hit < 0) < 0.01) == spatial  # one source is nulled


@pytest.mark.parametrize("doppler", [0, 1e-4])
def test_the_null_follows_an_interferer_that_moves(untracked, doppler):
    (sent,), random = Uplink(LINK, 8, 15, None, doppler=doppler).frames(1), np.random.default_rng(0)
    time = np.arange(len(sent.samples))[:, None, None]
    paths = np.exp(2j * np.pi * (random.uniform(-1e-4, 1e-4, (8, 9)) * time + random.random((8, 9)))).sum(axis=2) / 3
    samples = sent.samples + 2 * sent.samples.std() * paths * (random.normal(size=(len(time), 1, 2)) @ [1, 1j])

    def ber():
        return np.mean((detect(LINK, samples, estimate(LINK, samples)).llrs > 0) != sent.bits)

    assert ber() == 0
    untracked()
    assert ber() > 0.01


def test_the_peaks_of_a_burst_that_clip_the_adcs_are_restored(monkeypatch):
    def ber():
        return np.mean(
            [known_timing(LINK, 8, 15, 10, seed, interferer="bursts", interferer_db=20).ber for seed in range(6)]
        )

    restored = ber()
    monkeypatch.setattr(observe, "can_restore", lambda burst, bits: False)
    assert restored < ber() / 2


def test_weak_pilots_and_a_null_at_the_bands_edge_make_no_user_slip():
    link = Link(users=4, taps=12, pilot_length=96, modulation="16qam", payload_symbols=2048)
    assert receive(link, simulate(link, 32, 6, 4, 6, delay=[0.5])).ber < 1e-5
