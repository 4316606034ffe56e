import numpy as np
import pytest

from qmimo.dsp.jit import kernel
from qmimo.dsp.lanes import FLOATS, exp, load, load_some, log, store_some


@kernel
def _apply(values, exponentials, logarithms):
    for at in range(0, len(values), FLOATS):
        left = len(values) - at
        store_some(exponentials, at, left, exp(load_some(values, at, left)))
        store_some(logarithms, at, left, log(load_some(exponentials, at, left)))


def test_exp_and_log_are_numpys_and_stop_at_the_end():
    values = np.linspace(-79, 87, 1003, dtype=np.float32)
    exponentials, logarithms = np.full((2, 1020), 7, np.float32)
    _apply(values, exponentials, logarithms)
    np.testing.assert_allclose(exponentials[:1003], np.exp(values), rtol=2e-5)
    np.testing.assert_allclose(logarithms[:1003], values, atol=3e-5)
    assert (exponentials[1003:] == 7).all() and (logarithms[1003:] == 7).all()


@kernel
def _copy_some(source, target, count):
    store_some(target, 1, count, load(source, 0))


@pytest.mark.parametrize(("kind", "whole"), [(np.float32, FLOATS), (np.complex64, FLOATS // 2)])
def test_a_store_writes_just_so_many_elements(kind, whole):
    source = np.arange(1, FLOATS + 1, dtype=np.float32).view(kind)
    for count in range(-20, 20):
        target, written = np.zeros(20, kind), min(max(count, 0), whole)
        _copy_some(source, target, count)
        np.testing.assert_array_equal(target, np.pad(source[:written], (1, 19 - written)))
