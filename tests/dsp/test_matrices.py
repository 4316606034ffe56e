import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmimo.dsp.matrices import principal_axes


@given(st.integers(1, 12), st.integers(1, 12))
def test_principal_axes_are_the_singular_vectors_of_tall_and_wide_rows(time, width):
    rows = np.random.default_rng([time, width]).standard_normal((time, 2 * width), np.float32).view(np.complex64)
    scale = np.linspace(0.5, 3, width)
    (values, axes), (_, singular, vectors) = principal_axes(rows, scale), np.linalg.svd(rows * scale, False)
    np.testing.assert_allclose(values, singular**2, atol=1e-9)
    np.testing.assert_allclose(abs(axes @ vectors.conj().T), np.eye(len(values)), atol=1e-6)
