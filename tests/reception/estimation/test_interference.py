import numpy as np
import pytest
from scipy import linalg, optimize

from frames import known_timing
from qmimo import Link, Uplink, estimate
from qmimo.reception.estimation.clipping import clipping_error
from qmimo.reception.estimation.directions import factorise, whitened
from qmimo.reception.estimation.estimate import user_snr
from qmimo.reception.estimation.interference import _left_by, colour_of, foreign_tones
from qmimo.reception.estimation.tones import find_tones, tone_signal
from qmimo.reception.pilots import pilots_of

LINK = Link(users=2, taps=8, payload_symbols=1024)


def gaussian(random, *shape):
    return random.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("antennas", "sources"), [(3, 1), (5, 1), (7, 3), (33, 2), (301, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_the_factors_give_a_filter_as_good_as_the_true_covariances(antennas, sources, seed):
    random = np.random.default_rng(seed)
    gain = 10 ** random.uniform(-1, 1, antennas)
    paths = 20 * gaussian(random, antennas, sources)
    paths[0] = 0  # one antenna does not hear the interferers
    rows = (gaussian(random, 200, antennas) + gaussian(random, 200, sources) @ paths.T) * gain
    noise, columns = factorise(rows, 200, 3 * gain**2)

    truth = (np.eye(antennas) + paths @ paths.conj().T) * np.outer(gain, gain)
    user = gaussian(random, antennas) * gain
    weights = np.linalg.solve(np.diag(noise) + columns.astype(complex) @ columns.conj().T, user)
    ratio = abs(np.vdot(weights, user)) ** 2 / np.vdot(weights, truth @ weights).real
    assert columns.shape[1] == sources
    assert ratio > 0.85 * np.vdot(user, np.linalg.solve(truth, user)).real


@pytest.mark.parametrize("antennas", [1, 2, 8, 100])
def test_white_noise_has_hardly_ever_a_direction(antennas):
    random = np.random.default_rng(0)
    found = [factorise(gaussian(random, 60, antennas) * np.arange(1, antennas + 1), 60)[1].size for _ in range(50)]
    assert np.count_nonzero(found) <= 1


@pytest.mark.parametrize("exponent", [-0.5, 0.5])
def test_whitening_is_a_power_of_the_covariance(exponent):
    random = np.random.default_rng(1)
    rows, columns = gaussian(random, 9, 5), 3 * gaussian(random, 5, 2)
    matrix = linalg.fractional_matrix_power(np.eye(5) + columns @ columns.conj().T, exponent)
    np.testing.assert_allclose(whitened(rows, columns, exponent), rows @ matrix.T, atol=1e-4)


@pytest.mark.parametrize("antennas", [2, 7, 19])
@pytest.mark.parametrize(("source", "tone"), [(0, 0), (1, 0), (1, 1)])
def test_colour_is_seen_in_what_the_taps_leave(antennas, source, tone):
    random, training = (
        np.random.default_rng(2),
        pilots_of(Link(users=2, taps=3, payload_symbols=64, pilot_length=200)).still,
    )
    taps = gaussian(random, 3, 2, antennas).astype(np.complex64)
    signal = sum(np.pad(training.symbols @ taps[tap], ((tap, 2 - tap), (0, 0))) for tap in range(3))
    wave = np.exp(1j * np.arange(202)) if tone else gaussian(random, 202)
    rows = signal + gaussian(random, 202, antennas) + 2 * source * np.outer(wave, np.exp(1j * np.arange(antennas)))
    assert colour_of(training, rows.astype(np.complex64), taps, 0.0) == (source, tone)
    assert not any(colour_of(training, rows.astype(np.complex64), taps, 6.0))


@pytest.mark.parametrize("frequencies", [[], [2.5], [-0.004], [-1.0, 0.3, 0.31]])
def test_tones_are_found_and_subtracted_down_to_the_noise(frequencies):
    random = np.random.default_rng(3)
    tones = np.exp(1j * np.outer(np.arange(3001), frequencies)) @ (10 * gaussian(random, len(frequencies), 3))
    rows = tones + gaussian(random, 3001, 3)
    found = find_tones(rows)
    np.testing.assert_allclose(np.sort(found), frequencies, atol=1e-5)
    assert np.mean(abs(tone_signal(rows, found) - tones) ** 2) < 0.01


def test_the_lines_of_a_payload_that_repeats_are_no_interference():
    random, link = np.random.default_rng(4), Link(users=1, taps=1, payload_symbols=1000)
    sent = np.concatenate([link.pilots[:, 0], 1j ** np.arange(1000)])
    rows = np.outer(sent + 0.5 * np.exp(-2j * np.arange(len(sent))), [1, 2j]) + 0.1 * gaussian(random, len(sent), 2)
    assert len(find_tones(rows)) >= 2
    np.testing.assert_allclose(foreign_tones(pilots_of(link).still, rows), [-2], atol=1e-3)


def test_known_symbols_leave_the_residual_of_least_squares():
    training, random = pilots_of(Link(users=2, taps=3, payload_symbols=64)).still, np.random.default_rng(3)
    rows, padded = (
        gaussian(random, training.rows, 5) * np.logspace(-3, 3, 5),
        np.pad(training.symbols, ((0, 2), (0, 0))),
    )
    matrix = np.hstack([np.roll(padded, tap, 0) for tap in range(3)])
    expected = rows - matrix @ np.linalg.lstsq(matrix, rows, None)[0]
    np.testing.assert_allclose(_left_by(training, rows) / rows.std(0), expected / rows.std(0), atol=2e-3)


def test_each_users_snr_leaves_out_dead_antennas():
    channel, noise = gaussian(np.random.default_rng(4), 3, 4, 2), np.array([1, 0, 2, 4.0])
    np.testing.assert_allclose(user_snr(channel, noise), [1, 0, 0.5, 0.25] @ np.sum(abs(channel) ** 2, 0), rtol=1e-5)


def test_clipped_values_are_restored_to_their_likeliest():
    random = np.random.default_rng(5)
    clean = gaussian(random, 4000, 1) @ np.exp(1j * np.arange(5))[None] + 0.05 * gaussian(random, 4000, 5)
    parts = clean.view(float).clip(-1.8, 1.8).astype(np.float32)
    restored = parts - clipping_error(parts.view(np.complex64)).view(np.float32)
    whitening, clipped = np.linalg.inv(np.linalg.cholesky(np.cov(clean.view(float).T))), abs(parts) == np.float32(1.8)
    for row in np.flatnonzero(clipped.any(axis=1)):
        outwards = np.diag(np.sign(parts[row]))[:, clipped[row]]
        excess, _ = optimize.nnls(whitening @ outwards, -whitening @ parts[row])
        np.testing.assert_allclose(restored[row], parts[row] + outwards @ excess, atol=0.05)
    assert np.sum((restored - clean.view(float)) ** 2) < 0.05 * np.sum((parts - clean.view(float)) ** 2)
    assert clipping_error(clean) is None


@pytest.mark.parametrize(
    ("antennas", "bits", "samples_per_symbol", "air"),
    [
        (5, 10, 1, {"interferer": "tone", "interferer_db": 20}),
        (5, 10, 4, {"interferer": "tone", "interferer_db": 20, "tone_frequency": -0.001}),
        (5, 10, 1, {"interferer": "noise", "interferer_db": 20}),
        (5, 8, 2, {"interferer": "noise", "interferer_db": 10, "carrier_offset": 0.05}),
        (8, 10, 1, {"interferer": "noise", "interferer_db": 20, "interferer_taps": 3}),
        (64, 3, 1, {"interferer": "noise", "interferer_db": 12}),
    ],
)
def test_packets_survive_an_interferer(antennas, bits, samples_per_symbol, air):
    link = Link(users=2, taps=8, payload_symbols=1024, samples_per_symbol=samples_per_symbol)
    for seed in range(3):
        run = known_timing(link, antennas, 15, bits, seed=seed, **air)
        assert run.ber == 0 and run.pairs[0][1].interference_db > 10


def test_one_antenna_notches_a_tone():
    link = Link(users=1, taps=2, payload_symbols=1024)
    assert known_timing(link, 1, 30, 12, interferer="tone", interferer_db=20).ber == 0


@pytest.mark.parametrize("kind", ["tone", "noise"])
def test_the_interference_is_reported_over_the_noise(kind):
    (clean,), (sent,) = (
        Uplink(LINK, 16, 10, None, **air).frames(1) for air in ({}, {"interferer": kind, "interferer_db": 10})
    )
    signal = np.sum(abs(sent.channel) ** 2) / 16
    truth = 10 * np.log10((np.mean(abs(sent.samples) ** 2) - signal) / sent.noise_power.mean())
    assert estimate(LINK, sent.samples).array.interference_db == pytest.approx(truth, abs=1.5)
    assert estimate(LINK, clean.samples).array.interference_db is None


@pytest.mark.parametrize(("antennas", "ebn0", "bits"), [(2, 0, 8), (8, 30, 1), (8, 10, 3), (64, -5, 1)])
def test_clean_air_is_not_whitened(antennas, ebn0, bits):
    frames = Uplink(LINK, antennas, ebn0, bits).frames(20)
    assert all(estimate(LINK, sent.samples).array.interference is None for sent in frames)
