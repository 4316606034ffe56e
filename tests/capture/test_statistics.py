import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from capture_files import integer_samples
from qmimo.capture.open import open_capture
from qmimo.capture.statistics import gather


def test_one_pass_agrees_with_numpy_on_the_whole():
    samples = integer_samples(40_001, 64, top=5) + 10_000
    samples[20_000:] += integer_samples(20_001, 64, seed=1, top=1)
    samples[100:5000, 1] = np.nan
    found = gather(np.array_split(samples, 13), 64)
    exact = samples.astype(complex)
    parts = np.stack([exact.real, np.where(np.isnan(exact), np.nan, exact.imag)])
    low, high = np.nanmin(parts, (0, 1)), np.nanmax(parts, (0, 1))
    assert_allclose(found.mean, np.nanmean(exact, 0))
    assert_allclose(found.power, np.nanvar(exact, 0))
    assert_array_equal([found.low, found.high], [low, high])
    assert_array_equal(found.invalid, np.isnan(exact).sum(0))
    assert_allclose(found.at_extremes, ((parts == low) | (parts == high)).sum((0, 1)) / np.isfinite(parts).sum((0, 1)))
    step = found.envelope_step
    assert len(found.envelope) == -(-40_001 // step)
    assert found.envelope[700] == pytest.approx(np.mean(abs(exact[700 * step : 701 * step]) ** 2))
    assert_array_equal(found.excerpt[256:512], samples[512:768])


@pytest.mark.parametrize("requantize", [None, 2])
def test_memory_does_not_grow_with_length(tmp_path, requantize):
    peaks = []
    for repeats in (5, 15):
        (tmp_path / "x.ci8").write_bytes(np.random.default_rng(0).bytes(2**21) * repeats)
        tracemalloc.start()
        try:
            assert gather(open_capture(tmp_path / "x.ci8", antennas=32, requantize=requantize).chunks(), 32).length
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 1.15 * peaks[0]
