"""The compiled carrier loop against a Kalman filter in its textbook form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmimo.link.constellations import named_constellation
from qmimo.reception.staggered.soft_symbols import FREQUENCY_STEP, GAIN_STEP, PHASE_STEP, Script, new_loop, soft_symbols


def plain_loop(points, known, unknown, seen, noise, loop):
    """The mean and variance of each symbol, and the phase, frequency and gain before each."""
    state, covariance = loop[:3].copy(), np.array([[loop[3], loop[4], 0], [loop[4], loop[5], 0], [0, 0, loop[6]]])
    step, outcome = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]), []
    for pilot, is_open, value, variance in zip(known, unknown, seen, noise):
        factor = state[2] * np.exp(1j * state[0])
        value, variance, mean, power = value / factor, variance / state[2] ** 2, pilot, abs(pilot) ** 2
        if is_open:
            distances = np.abs(value - points) ** 2
            chances = np.exp((distances.min() - distances) / variance)
            mean, power = np.average(points, weights=chances), np.average(np.abs(points) ** 2, weights=chances)
        outcome.append((mean * factor, (power - abs(mean) ** 2) * state[2] ** 2, state))
        information, match = np.diag([1, 0, 1]) * 2 * power / variance, value * np.conj(mean)
        covariance = np.linalg.solve(np.eye(3) + covariance @ information, covariance)
        change = covariance @ [match.imag, 0, match.real - power] * 2 / variance
        state = step @ (state + change * [1, 1, state[2]])
        covariance = step @ covariance @ step.T + np.diag([PHASE_STEP, FREQUENCY_STEP, GAIN_STEP])
    return map(np.array, zip(*outcome))


@given(st.sampled_from(["bpsk", "qpsk", "16qam"]), st.integers(2, 70), st.integers(1, 4), st.integers(0, 99))
def test_the_kernel_is_a_kalman_filter(modulation, time, bursts, seed):
    random, points = np.random.default_rng(seed), named_constellation(modulation)
    sent, kind = random.choice(points, (time, bursts)), random.integers(3, size=(time, bursts))
    starts, keep = random.integers(0, time, bursts), random.integers(time)
    noise = random.uniform(0.01, 0.3, sent.shape)
    turn = np.exp(0.3j * (np.arange(time)[:, None] - starts))
    seen = sent * turn + np.sqrt(noise / 2) * random.standard_normal((time, 2 * bursts)).view(complex)
    script = Script((sent * (kind == 0)).astype(np.complex64), (kind == 1).view(np.uint8), starts)
    loops = np.array([new_loop(0.301, 1e-5, 3)] * bursts)
    soft = soft_symbols(points, script, seen, noise, loops, keep)
    for burst, start in enumerate(starts):
        columns = (values[start:, burst] for values in (script.known, script.unknown, seen, noise))
        means, variances, states = plain_loop(points, *columns, loops[burst])
        assert not soft.means[:start, burst].any()
        assert np.allclose(soft.means[start:, burst], means, atol=1e-3)
        assert np.allclose(soft.variances[start:, burst], variances, atol=1e-3)
        assert np.allclose(soft.gains[start:, burst], states[:, 2], atol=1e-3)
        assert np.allclose(soft.loops[burst, :3], states[max(keep - start, 0)], atol=1e-3)


def test_arrays_that_do_not_fit_are_refused():
    script = Script(np.zeros((9, 2), np.complex64), np.ones((9, 2), np.uint8), np.zeros(2, int))
    with pytest.raises(ValueError, match="do not fit"):
        soft_symbols(np.ones(2), script, np.ones((10, 2)), np.ones((10, 2)), np.ones((2, 7)), 0)
    with pytest.raises(ValueError, match="do not fit"):
        soft_symbols(np.ones(2), script, np.ones((9, 2)), np.ones((9, 2)), np.ones((1, 7)), 0)
