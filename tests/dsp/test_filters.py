import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmimo.dsp.fft import forward, inverse
from qmimo.dsp.filters import convolve, correlate, filter_of, less_convolved, taps_of
from qmimo.dsp.toeplitz import solve_taps

SIZES = {"time": st.integers(1, 700), "length": st.integers(1, 70), "a": st.integers(1, 19), "b": st.integers(1, 19)}


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)) @ [1, 1j]


def shifted(signal, first, count):
    rows = np.arange(first, first + count)
    return np.where(((rows >= 0) & (rows < len(signal)))[:, None], signal[rows % len(signal)], 0)


@given(**SIZES, first=st.integers(-50, 50), count=st.integers(0, 800))
def test_convolution_is_the_direct_sum(time, length, a, b, first, count):
    signal, taps = noise(time, a), noise(length, a, b)
    direct = sum(shifted(signal, first - lag, count) @ tap for lag, tap in enumerate(taps))
    np.testing.assert_allclose(convolve(signal, taps, first, count), direct, atol=2e-4)
    rows, signal, taps = (np.array(each, np.complex64, order="C") for each in (3 * direct, signal, taps))
    np.testing.assert_allclose(less_convolved(rows, signal, taps, first), 2 * direct, atol=2e-4)


@given(**SIZES, first=st.integers(-50, 50))
def test_correlation_is_the_direct_sum(time, length, a, b, first):
    reference, signal = noise(time, a), noise(time + 9, b)
    direct = [reference.conj().T @ shifted(signal, first + lag, time) for lag in range(length)]
    np.testing.assert_allclose(correlate(reference, signal, length, first), direct, atol=2e-4)


@given(a=st.integers(1, 4), b=st.integers(1, 4), length=st.integers(1, 20), first=st.integers(-50, 50))
def test_few_channels_side_by_side_give_the_direct_sum(a, b, length, first):
    signal, taps = noise(1501, a), noise(length, a, b)
    direct = sum(shifted(signal, first - lag, 1533) @ tap for lag, tap in enumerate(taps))
    np.testing.assert_allclose(convolve(signal, taps, first, 1533), direct, atol=2e-4)


def test_filters_longer_than_the_usual_table_match_numpy():
    signal, taps = noise(9000, 1), noise(2500, 1, 1)
    np.testing.assert_allclose(convolve(signal, taps)[:, 0], np.convolve(signal[:, 0], taps[:, 0, 0]), atol=1e-3)


@pytest.mark.parametrize("size", [4, 8, 32, 256, 512, 2048, 16384])
def test_the_fft_is_numpys_in_another_order(size):
    signal, delayed = noise(size, 8), np.zeros((size, 8), np.complex64)
    delayed[1] = 1  # whose spectrum names each bin
    values = np.concatenate([signal, delayed]).astype(np.complex64).ravel()
    forward(values, 0, size), forward(values, 8 * size, size)
    spectrum, names = values.reshape(2, size, 8)
    bins = np.rint(-np.angle(names[:, 0]) * size / (2 * np.pi)).astype(int)
    np.testing.assert_allclose(spectrum, np.fft.fft(signal, axis=0)[bins], atol=1e-5 * size)
    inverse(values, 0, size)
    np.testing.assert_allclose(spectrum / size, signal, atol=1e-4)


@given(length=st.integers(1, 40), a=st.integers(1, 11), b=st.integers(1, 19))
def test_a_filter_gives_back_its_taps(length, a, b):
    taps = noise(length, a, b).astype(np.complex64)
    np.testing.assert_allclose(taps_of(filter_of(taps), -2, length + 2)[2:], taps, atol=1e-5)


@given(length=st.integers(1, 9), users=st.integers(1, 9), antennas=st.integers(1, 19), unseen=st.integers(0, 8))
def test_taps_are_the_dense_least_squares(length, users, antennas, unseen):
    symbols, prior = noise(3 * length * users + 5, users), np.linspace(0.1, 1, length * users).reshape(length, users)
    rows, ridge = len(symbols) + max(length - 1 - unseen, 0), np.linspace(0.5, 2, antennas)
    matrix, samples = np.hstack([shifted(symbols, -lag, rows) for lag in range(length)]), noise(rows, antennas)
    gram, normal = correlate(symbols, symbols, 2 * length - 1, 1 - length), matrix.conj().T @ matrix
    wanted, taps = correlate(symbols, samples, length), np.zeros((length, users, antennas), np.complex64)
    tolerance = np.full(antennas, 1e-8)
    explained, _ = solve_taps(symbols.astype(np.complex64), rows, gram, wanted, prior, ridge, tolerance, taps)
    systems = normal + ridge[:, None, None] * np.diag(1 / prior.ravel())
    expected = np.linalg.solve(systems, (samples.T @ matrix.conj())[..., None])[..., 0].T
    np.testing.assert_allclose(taps.reshape(-1, antennas), expected, atol=1e-3)
    energies = abs(samples) ** 2 - abs(samples - matrix @ expected) ** 2
    np.testing.assert_allclose(explained, energies.sum(axis=0), rtol=2e-3, atol=1e-3)
