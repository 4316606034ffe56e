import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from scipy.special import softmax

from frames import receive, simulate
from qmimo import Link
from qmimo.dsp.jit import as_complex64
from qmimo.link.constellations import named_constellation
from qmimo.reception.detectors.decisions import decisions_of
from qmimo.reception.detectors.error_runs import _judge, _levinson, _predicted
from qmimo.reception.detectors.spans import Form
from qmimo.reception.equaliser import matched_filter
from reception.detectors.dense import gaussian


@pytest.mark.parametrize("detector", ["umpa", "joint"])
def test_a_null_on_every_antenna_leaves_no_floor(detector):
    link = Link(users=4, taps=12, modulation="16qam", payload_symbols=2048)
    sent = simulate(link, 32, 2, 4, 4, delay=[0.5])
    assert receive(link, sent, detector).ber < 1e-4
    assert receive(link, sent, feedback="soft").ber > 1e-3


@pytest.mark.parametrize(("seed", "flip"), list(itertools.product(range(3), [False, True])))
def test_a_run_is_judged_by_its_distance(seed, flip):
    random, points = np.random.default_rng(seed), named_constellation("qpsk")
    channel = as_complex64(random.normal(0, 0.15, (3, 2, 4)).view(complex))
    rotation = as_complex64(np.exp(1j * random.uniform(0, 6, (20, 2))))
    ours = random.integers(0, 4, (20, 2), np.uint8)
    theirs = ours.copy()
    theirs[[6, 7, 9], 1] ^= 3

    def through(labels):
        symbols = points[labels] * rotation
        return sum(np.pad(symbols @ tap.T, ((lag, 2 - lag), (0, 0))) for lag, tap in enumerate(channel))

    rows = through(theirs if flip else ours) + random.normal(0, 0.05, (22, 4)).view(complex)
    gain = np.sum(abs(rows - through(ours)) ** 2 - abs(rows - through(theirs)) ** 2)
    matched, gram = matched_filter(rows, channel)
    form = Form(matched[2:-2], gram, rotation, rotation, np.ones(2), 0, 20)
    log_posterior, labels = np.where(np.arange(4)[:, None, None] == ours, 0, -99).astype(np.float32), ours.copy()
    _judge(decisions_of(form, as_complex64(points), labels), theirs, log_posterior, 1)
    np.testing.assert_allclose(log_posterior[theirs[7, 1], 7, 1], gain, rtol=1e-3)
    np.testing.assert_array_equal(labels, theirs if flip else ours)


@given(time=st.integers(1, 30), users=st.integers(1, 3), order=st.integers(1, 9))
def test_prediction_is_the_plain_recursion(time, users, order):
    rng, points = np.random.default_rng([time, users, order]), named_constellation("qpsk")
    biased, weights, error = gaussian(rng, time, users), 0.2 * gaussian(rng, users, order), rng.uniform(0.2, 0.5, users)
    rotation, past, expected = np.exp(6j * rng.random((time, users))), np.zeros((users, order), complex), []
    for seen, turn in zip(biased, rotation):
        expected.append((seen - np.sum(weights * past, axis=1) / turn) / (1 - error))
        mean = softmax(-(abs(expected[-1] - points[:, None]) ** 2) * (1 - error) / error, axis=0).T @ points
        past = np.column_stack([(seen - mean) * turn, past[:, :-1]])
    found = _predicted(*map(as_complex64, (biased, rotation, weights, points)), error)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_predictors_solve_the_normal_equations():
    random = np.random.default_rng(0)
    errors = signal.lfilter([1], [1, -0.9j, 0.2], random.standard_normal((500, 6)).view(complex), axis=0)
    covariance = np.array([errors[lag:].T @ errors[: 500 - lag].conj() for lag in range(12)], np.complex64)
    weights, left = _levinson(covariance, covariance[0].diagonal().real.astype(float))
    for user, lags in enumerate(covariance.diagonal(0, 1, 2).T):
        np.testing.assert_allclose(weights[user], linalg.solve_toeplitz(lags[:-1], lags[1:]), atol=1e-4)
        np.testing.assert_allclose(left[user], (lags[0] - weights[user] @ lags[1:].conj()).real, rtol=1e-4)
