import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

from qmimo.link.constellations import named_constellation
from qmimo.reception.alphabet import Alphabet, measured_variance, misses, nearest
from qmimo.reception.detectors.posterior import bit_llrs, gaussian_posterior, moments, symbol_prior
from qmimo.reception.detectors.spans import leakage
from qmimo.reception.detectors.umpa import _error_rates
from reception.detectors.dense import Frame, alphabet_named, gaussian

MODULATIONS = ["bpsk", "qpsk", "8psk", "16qam", "64qam"]


def noisy(points, variance, count):
    random = np.random.default_rng(len(points))
    noise = random.standard_normal((count, 2 * len(variance))).view(complex) * np.sqrt(variance / 2)
    return (random.choice(points, noise.shape) + noise).astype(np.complex64)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_llrs_and_moments_are_the_plain_sums(modulation):
    points, variance = named_constellation(modulation), np.array([2.0, 0.1, 1e-3])
    symbols, width = noisy(points, variance, 37), len(points).bit_length() - 1
    prior_llrs = np.random.default_rng(1).normal(0, 2, (3, 37 * width))
    bits = np.arange(len(points))[:, None] >> np.arange(width)[::-1] & 1
    logs = -(abs(symbols - points[:, None, None]) ** 2) / variance
    logs += np.einsum("pb,ktb->ptk", bits, prior_llrs.reshape(3, 37, width))

    posterior = gaussian_posterior(points, symbols, variance, symbol_prior(prior_llrs, width))
    exact = [logsumexp(logs[column == 1], 0) - logsumexp(logs[column == 0], 0) for column in bits.T]
    np.testing.assert_allclose(bit_llrs(posterior), np.transpose(exact).reshape(3, -1), rtol=0.01, atol=2e-3)
    mean, spread = moments(posterior, points)
    weights = softmax(logs, 0)
    np.testing.assert_allclose(mean, np.tensordot(points, weights, 1), atol=1e-3)
    np.testing.assert_allclose(spread, (weights * abs(points[:, None, None] - mean) ** 2).sum(0).mean(0), atol=1e-4)


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("wrong_by", [0.1, 10])
def test_the_symbols_correct_a_wrong_variance(modulation, wrong_by):
    alphabet = Alphabet(named_constellation(modulation))
    variance = alphabet.spacing**2 * np.array([0.001, 0.03, 0.15])
    found = measured_variance(alphabet.tables, noisy(alphabet.points, variance, 20_000), variance * wrong_by)
    np.testing.assert_allclose(found, variance, rtol=0.1)


@given(modulation=st.sampled_from(MODULATIONS), count=st.integers(1, 40), users=st.integers(1, 19))
def test_any_shape_gives_the_plain_distances_and_nearest_points(modulation, count, users):
    alphabet, variance = alphabet_named(modulation), np.linspace(0.1, 1, users)
    symbols = noisy(alphabet.points, variance / 20, count)
    distances = abs(symbols - alphabet.points[:, None, None])
    posterior = gaussian_posterior(alphabet.points, symbols, variance)
    np.testing.assert_allclose(posterior, -(distances**2) / variance, rtol=1e-4, atol=1e-5)
    means = softmax(posterior, 0).T @ alphabet.points
    np.testing.assert_allclose(moments(posterior, alphabet.points)[0].T, means, atol=1e-3)
    first_bits = logsumexp(posterior.reshape(2, -1, count, users), axis=1)
    found = bit_llrs(posterior).reshape(users, count, -1)[..., 0].T
    np.testing.assert_allclose(found, first_bits[1] - first_bits[0], rtol=0.01, atol=2e-3)
    chosen = abs(symbols - alphabet.points[nearest(alphabet.tables, symbols)])
    assert (chosen - distances.min(axis=0) < 0.2 * alphabet.spacing).all()


def test_leakage_is_the_matched_filters_error():
    frame, powers = Frame(gaussian(np.random.default_rng(0), 3, 5, 3), "qpsk", 9), np.array([1.0, 0.2, 0.0])
    middle = (frame.matrix.conj().T @ frame.matrix)[12:15]
    gains = middle[:, 12:15].diagonal().real
    expected = (abs(middle) ** 2 @ np.tile(powers, 9) + gains) / gains**2 - powers
    np.testing.assert_allclose(leakage(frame.span.gram, powers), expected, rtol=1e-4)


@pytest.mark.parametrize("modulation", ["bpsk", "16qam", "64qam"])
def test_misses_are_squared_distances_from_the_nearest_point(modulation):
    points = named_constellation(modulation).astype(np.complex64)
    symbols = noisy(points, np.array([0.002, 0.004, 0.003]), 37).astype(np.complex64)
    expected = np.min(np.abs(symbols[..., None] - points) ** 2, axis=2)
    np.testing.assert_allclose(misses(Alphabet(points).tables, symbols), expected, atol=1e-5)


def test_the_error_rates_by_which_umpa_picks_its_form():
    points, predicted = named_constellation("qpsk").astype(np.complex64), np.array([0.1, 0.2, 3.0, 0.05])
    alphabet, gains = Alphabet(points), np.array([20, 5, 0, 20])  # only the first is predicted to ring
    symbols = noisy(points, np.array([0.1, 0.2, 3.0, 0.15]), 20_000)
    rates = _error_rates(alphabet.tables, np.diag(gains)[None], symbols, predicted)
    assert rates.ringing == pytest.approx(2 * stats.norm.sf(0.1**-0.5))
    assert rates.ringing_shown == pytest.approx(2 * stats.norm.sf(0.15**-0.5), rel=0.2)
    assert not rates.mostly_wrong
    assert _error_rates(alphabet.tables, np.diag(gains)[None], symbols, np.array([2, 2, 0.1, 0.1])).mostly_wrong
