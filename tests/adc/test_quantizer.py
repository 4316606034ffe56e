import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qmimo.adc.quantizer import bussgang, optimal_step, quantize

# J. Max, "Quantizing for minimum distortion", 1960, table II: the step and the error for a unit Gaussian.
MAX = {1: (1.596, 0.3634), 2: (0.9957, 0.1188), 3: (0.5860, 0.03744), 4: (0.3352, 0.01154), 5: (0.1881, 0.003490)}


def gaussian(power, count=200_000):
    return np.random.default_rng(0).normal(size=(count, 2)) @ [1, 1j] * np.sqrt(power / 2)


@pytest.mark.parametrize("bits", MAX)
def test_steps_and_errors_are_maxs(bits):
    step = optimal_step(bits)
    gain, distortion = bussgang(bits, step, 2.0)
    assert step == pytest.approx(MAX[bits][0], rel=5e-4)
    assert (1 - gain) ** 2 + distortion / 2 == pytest.approx(MAX[bits][1], rel=2e-3)
    assert optimal_step(bits, 18.0) == pytest.approx(3 * step)


@pytest.mark.parametrize("bits", range(1, 17))
def test_at_the_optimal_step_the_error_is_orthogonal_to_the_output(bits):
    gain, distortion = bussgang(bits, optimal_step(bits), 2.0)
    assert distortion == pytest.approx(2 * gain * (1 - gain), rel=0.02)


def test_two_bits_at_a_power_of_11():
    gain, distortion = bussgang(2, optimal_step(2, 11.0), 11.0)
    assert (gain, distortion) == (pytest.approx(0.881, abs=5e-4), pytest.approx(1.15, abs=5e-3))


@pytest.mark.parametrize("power", [0.2, 2.0, 30.0])
@pytest.mark.parametrize("bits", [1, 2, 3, 6])
def test_bussgang_statistics_agree_with_simulation_at_any_drive(bits, power):
    step, samples = optimal_step(bits), gaussian(power)
    output = quantize(samples, bits, step) * step / 2
    gain = np.vdot(samples, output).real / np.vdot(samples, samples).real
    assert bussgang(bits, step, power) == pytest.approx((gain, np.mean(abs(output - gain * samples) ** 2)), rel=0.015)


def test_one_bit_and_no_quantizer_have_closed_forms():
    power = np.array([0.1, 1, 50])
    gain, distortion = bussgang(1, 2.0, power)
    assert gain == pytest.approx(np.sqrt(4 / np.pi / power)) and distortion == pytest.approx(2 - 4 / np.pi)
    assert_array_equal(bussgang(None, 0.0, power), [[1, 1, 1], [0, 0, 0]])


@pytest.mark.parametrize("bits", [1, 2, 5, 16])
def test_each_value_goes_to_the_nearest_level(bits):
    levels = np.arange(1 - 2**bits, 2**bits, 2)
    samples = gaussian(4.0**bits, 60).reshape(20, 3)
    steps = np.array([0.5, 2, 4])
    real, imaginary = (
        levels[abs((2 * part / steps)[..., None] - levels).argmin(-1)] for part in (samples.real, samples.imag)
    )
    assert_array_equal(quantize(samples, bits, steps), real + 1j * imaginary)
