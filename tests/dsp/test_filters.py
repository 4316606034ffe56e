import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmimo.dsp.filters import convolve, correlate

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
