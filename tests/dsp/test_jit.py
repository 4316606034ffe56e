"""Compiling, and the cache of compiled code as new processes see it."""

import os
import subprocess
import sys

import pytest

from qmimo.arrays import Complex1
from qmimo.dsp.jit import borrowing, helper
from qmimo.dsp.space import scratch

ONE_PROCESS = "from qmimo.dsp import first_run; first_run._LISTENER.alone = True\n"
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
    (tmp_path / "caller.py").write_text(ONE_PROCESS + CALLER)
    for kind, factor, expected in (("int", 2, "4 0"), ("int", 10, "100 1"), ("float", 0.5, "0.25 0")):
        (tmp_path / "callee.py").write_text(CALLEE.format(kind=kind, factor=factor))
        assert python("caller.py") == f"{expected} negative\n"


def test_only_the_first_run_says_that_it_compiles(python):
    script = "from qmimo.dsp.space import reals2; print(reals2(1, 2))"
    first, second = (python("-c", ONE_PROCESS + script) for _ in range(2))
    assert first.startswith("[[0. 0.]]\nqmimo: compiling") and first.count("\n") == 2
    assert second == "[[0. 0.]]\n"


RECORD = """
from typing import NamedTuple
FACTOR = {factor}
class Pair(NamedTuple):
    {0}: int
    {1}: int
"""
READER = """
import sys
from record import FACTOR, Pair
from qmimo.dsp.jit import kernel, routine
@routine
def first_of(pair: Pair) -> int:
    return FACTOR * pair.first
@kernel
def difference(pair):
    return first_of(pair) - pair.second
print(difference(Pair(first=5, second=2)), sum(difference.stats.cache_hits.values()), file=sys.stderr)
"""


@pytest.fixture
def read(python, tmp_path):
    """The result of compiled code that reads a record from another file, and whether it came from the cache."""

    def run(fields=("first", "second"), factor=1, before=""):
        (tmp_path / "record.py").write_text(RECORD.format(*fields, factor=factor))
        (tmp_path / "reader.py").write_text(ONE_PROCESS + before + READER)
        return python("reader.py").strip()

    return run


def test_old_code_never_meets_a_changed_record_or_constant(read):
    assert [read(), read(("second", "first")), read(factor=2)] == ["3 0", "3 0", "8 1"]  # only the callee is new


def test_a_damaged_cache_is_compiled_again_and_mended(read, tmp_path):
    read()
    emptied, flipped = sorted((tmp_path / "cache").rglob("*.nbc"))
    emptied.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes()[:-100] + bytes(100))
    assert [read(), read()] == ["3 0", "3 1"]


def test_a_cache_that_cannot_be_written_is_done_without(read, tmp_path):
    assert read(before="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))") == "3 0"
    assert not any((tmp_path / "cache" / "qmimo").iterdir())


def test_other_processes_compile_routines_and_their_entries(python):
    script = """
from qmimo.dsp import first_run, space
first_run._fill_cache([space.reals, space.reals2], 2)
space.reals2(1, 2)
print([sum(each.stats.cache_hits.values()) for each in (space.reals.body, space.reals2.body, space.reals2.entry)])
"""
    assert python("-c", script) == "[1, 1, 1]\n"


def test_routines_that_are_seldom_needed_wait_for_the_first_that_is(python):
    script = """
from qmimo.dsp import columns, first_run, space
first_run.available_cores, first_run._WORTH_SHARING = lambda: 2, 1
first_run._fill_cache = lambda routines, _: print(space.reals in routines, columns.column_powers in routines)
space.reals2(1, 2), space.scratch(1), columns.column_powers([[1]])
"""
    assert python("-c", script).startswith("True False\nFalse True\nqmimo: compiling")


def test_vectors_are_held_to_their_arrays_when_asked(python, monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    script = "import numpy; from qmimo.dsp.columns import copy_finite as copy; a = numpy.ones((3, 3), 'F'); "
    assert "IndexError: a vector is out of bounds" in python("-c", ONE_PROCESS + script + "copy(a, a[:2])")


def test_a_borrowing_routine_cannot_return_or_leak_an_array():
    def view(values: Complex1) -> Complex1:
        return values[1:]

    def leaky(count: int) -> int:
        return len(scratch(count))

    with pytest.raises(TypeError, match="only borrowed"):
        borrowing(view)
    with pytest.raises(Exception, match="never free what scratch returns"):
        helper(borrowing(leaky)).compile("int64(int64)")
