import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmimo.dsp.columns import column_powers, copy_finite, correct, normalise, pick, quantile, subtract_scaled

SIZES = {"time": st.integers(2, 30), "antennas": st.integers(1, 19)}


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@given(**SIZES)
def test_copies(time, antennas):
    samples, target = noise(time, antennas), np.full((time + 1, antennas), 7, np.complex64)
    chosen = np.arange(antennas)[::-2].copy()
    np.testing.assert_array_equal(pick(samples, chosen), samples[:, chosen])
    samples[0, 0], samples[-1, -1] = complex(np.nan, 1), complex(2, -np.inf)
    copy_finite(samples, target[:time])
    np.testing.assert_array_equal(target[:time], np.nan_to_num(samples, posinf=0, neginf=0))
    assert (target[time] == 7).all()


@given(**SIZES, length=st.integers(1, 9), first=st.integers(-12, 35))
def test_rows_are_subtracted_only_where_the_target_has_them(time, antennas, length, first):
    target, rows = noise(time, antennas), noise(length, antennas)
    expected = np.pad(target, ((50, 50), (0, 0)))
    expected[50 + first :][:length] -= (2 - 1j) * rows
    subtract_scaled(target, first, rows, 2 - 1j)
    np.testing.assert_allclose(target, expected[50:-50], atol=1e-5)


@given(**SIZES)
def test_the_front_end_is_undone_and_clicks_are_blanked(time, antennas):
    samples, (dc, iq), scale = noise(time, antennas), 0.1 * noise(2, antennas), np.linspace(0.5, 2, antennas)
    expected = ((samples - dc) - iq * (samples - dc).conj()) * scale
    expected[abs(expected) ** 2 > 3 * scale] = 0
    np.testing.assert_allclose(correct(samples, dc, iq, scale, 3 * scale), expected, atol=1e-5)


@given(**SIZES, centre=st.booleans())
def test_each_antenna_gets_unit_power(time, antennas, centre):
    samples = noise(time, antennas) + 1
    centred = samples - centre * samples.mean(axis=0)
    powers = np.mean(abs(centred) ** 2, axis=0)
    np.testing.assert_allclose(normalise(samples, centre), powers, rtol=1e-4)
    np.testing.assert_allclose(samples, centred / np.sqrt(powers), atol=1e-4)


def test_the_quantile_is_the_sorted_value():
    random = np.random.default_rng(0)
    for count in range(1, 30):
        values, left_out = random.integers(-5, 5, count).astype(float), random.random(count) < 0.3
        kept = np.sort(values[~left_out])
        assert quantile(values, left_out, 0.75) == (kept[int(0.75 * len(kept))] if len(kept) else 0)


@given(**SIZES, scale=st.sampled_from([1e-25, 1, 1e25]))
def test_powers_at_any_scale(time, antennas, scale):
    samples = noise(time, antennas) * np.float32(scale)
    np.testing.assert_allclose(column_powers(samples), np.mean(abs(samples.astype(complex)) ** 2, 0))
