import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmimo.adc.quantizer import optimal_step, quantize
from qmimo.adc.survey import survey


def noise(antennas=11, time=3000):
    return np.random.default_rng(0).normal(size=(time, antennas, 2)) @ [1, 1j]


def levels(bits, **shape):
    return quantize(noise(**shape), bits, optimal_step(bits))


@pytest.mark.parametrize("bits", range(1, 17))
def test_the_resolution_of_a_well_set_adc(bits):
    assert survey(levels(bits)).bits == bits


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (32767, 0), (0.5, -0.5), (1 / 3, 7), (2**6, -(2**6))])
def test_neither_scale_nor_code_matters(bits, scale, shift):
    seen = survey(levels(bits) * scale + shift * (1 + 1j))
    assert seen.bits == bits
    assert_allclose(seen.step, 2 * scale, rtol=1e-4)


def test_each_antenna_may_have_a_scale_of_its_own():
    gains = np.logspace(-3, 3, 11)
    seen = survey(levels(3) * gains)
    assert seen.bits == 3
    assert_allclose(seen.step, 2 * gains, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e4])
def test_unquantized_samples_are_on_no_grid(scale):
    seen = survey(noise() * scale)
    assert seen.bits == 0 and not seen.step.any()


@pytest.mark.parametrize("antennas", [1, 8, 9])
def test_the_statistics_are_numpys(antennas):
    skewed = noise(antennas, 500)
    samples = quantize(skewed + 0.3 * skewed.conj() + 0.4 - 0.2j, 3, 0.5)
    seen, centred, parts = survey(samples), samples - samples.mean(0), np.concatenate([samples.real, samples.imag])
    assert_allclose(seen.mean, samples.mean(0), rtol=1e-4)
    assert_allclose(seen.power, samples.var(0), rtol=1e-4)
    assert_allclose(seen.improper, abs((centred**2).mean(0)) / samples.var(0), rtol=1e-4)
    assert_allclose(seen.clipped, (abs(parts) == 7).mean(0), rtol=1e-4)
    assert_allclose([seen.low, seen.high], [parts.min(0), parts.max(0)])


def test_gaps_and_dead_antennas_are_left_out():
    samples = levels(2)
    samples[:500], samples[500:900], samples[900] = 0, np.nan, np.inf
    samples[:, 0], samples[:, 1], samples[:, 2] = 0, 3 + 3j, np.nan
    seen = survey(samples)
    assert seen.bits == 2 and not seen.power[:3].any()
    assert_allclose(seen.power[3:], samples[901:, 3:].var(0), rtol=1e-4)
