"""The first run on a machine: say that compiling takes a while, and share it out among the cores."""

import contextlib
import gc
import importlib
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from numba.core import event

from qmimo.cores import available_cores

ROUTINES: list[Any] = []
MOST_PROCESSES = 4
# Fewer routines than this are compiled sooner than other processes start.
_WORTH_SHARING = 8


class _Listener(event.Listener):
    """numba calls this when it compiles, and not when it loads from its cache."""

    told, alone = False, False
    offered: frozenset[Any] = frozenset()  # the routines that other processes have had their chance at
    depth = 0  # numba compiles under one lock, so only one thread changes this

    def on_start(self, started: Any) -> None:
        if not _is_slow(started):
            return
        self.depth += 1
        dispatcher = started.data["dispatcher"]
        function = dispatcher.py_func
        if not self.told:
            self.told = True
            logging.getLogger("qmimo").warning("qmimo: compiling for this machine, once; this may take half a minute")
        fresh = [routine for routine in ROUTINES if not routine.linked and routine not in self.offered]
        if self.alone or not dispatcher.stats.cache_path or all(each.__wrapped__ is not function for each in fresh):
            return
        # The routines that are seldom needed wait until one of them is.
        pending = [each for each in fresh if "seldom" in vars(function) or "seldom" not in vars(each.__wrapped__)]
        self.offered |= frozenset(pending)
        helpers = min(available_cores(), MOST_PROCESSES)
        if len(pending) >= _WORTH_SHARING and helpers > 1 and not multiprocessing.parent_process() and sys.executable:
            _fill_cache(pending, helpers)

    def on_end(self, ended: Any) -> None:
        self.depth -= _is_slow(ended)


_LISTENER = _Listener()
event.register("numba:compile", _LISTENER)


def compiling() -> bool:
    """Whether any thread is compiling this package's code, or waiting for other processes to."""
    return _LISTENER.depth > 0


def _is_slow(compilation: Any) -> bool:
    """Whether it is ours, and more than the entry from Python to a routine."""
    function = compilation.data["dispatcher"].py_func
    return function.__module__.startswith("qmimo.") and function.__name__ != "entry"


def _fill_cache(routines: list[Any], count: int) -> None:
    """Compile ``routines`` in ``count`` other processes. What they fail at is compiled here later."""
    pending = sorted(routines, key=lambda routine: -len(routine.__wrapped__.__code__.co_code))
    command = [sys.executable, "-c", f"import {__name__} as module; module.compile_share()"]
    environment, nowhere = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        command += [stack.enter_context(tempfile.TemporaryDirectory()), *(routine.symbol for routine in pending)]
        processes = []
        for _ in range(count):
            process = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
            stack.enter_context(process)
            stack.callback(process.kill)
            processes.append(process)
        for process in processes:
            process.wait()


def compile_share() -> None:
    """Compile the routines named on the command line, but for those that others have claimed in the folder before them.

    Nothing is run, so callees need not exist.
    """
    claims, *symbols = sys.argv[1:]
    parent, _LISTENER.alone = os.getppid(), True
    gc.disable()  # it takes a tenth of the time, and this process is short-lived
    for symbol in symbols:
        with contextlib.suppress(ImportError):  # from a folder that is not on the path
            importlib.import_module(symbol.rsplit(".", 2)[0])
    routines = {routine.symbol: routine for routine in ROUTINES}
    for routine in ROUTINES:
        routine.link_to(1)
    called = {callee for routine in ROUTINES for callee in routine.callees()}  # the others are for Python to call
    for symbol in symbols:
        if symbol in routines and os.getppid() == parent and _claim(Path(claims, symbol)):
            routines[symbol].compile(with_entry=routines[symbol] not in called)
    os._exit(0)  # taking numba's objects apart would take a second


def _claim(path: Path) -> bool:
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True
