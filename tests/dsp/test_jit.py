"""The cache of compiled code, seen from new processes."""

import os
import subprocess
import sys

import pytest

CALLEE = """
from qmimo.dsp.jit import routine
@routine
def scaled(value: {kind}) -> {kind}:
    if value < 0:
        raise ValueError("negative")
    return {factor} * value
"""
CALLER = """
from callee import scaled
from qmimo.dsp.jit import kernel
@kernel
def twice(value):
    return scaled(scaled(value))
try:
    twice(-1)
except ValueError as error:
    print(twice(1), sum(twice.stats.cache_hits.values()), error)
"""


@pytest.fixture
def python(tmp_path):
    def run(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    return run


def test_a_cached_caller_follows_its_callee(python, tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for kind, factor, expected in (("int", 2, "4 0"), ("int", 10, "100 1"), ("float", 0.5, "0.25 0")):
        (tmp_path / "callee.py").write_text(CALLEE.format(kind=kind, factor=factor))
        assert python("caller.py") == f"{expected} negative\n"


def test_only_the_first_run_says_that_it_compiles(python):
    script = "from qmimo.dsp.space import reals2; print(reals2(1, 2))"
    first, second = python("-c", script), python("-c", script)
    assert first.startswith("[[0. 0.]]\nqmimo: compiling") and first.count("\n") == 2
    assert second == "[[0. 0.]]\n"
