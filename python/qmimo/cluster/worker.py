"""A local worker process, and what every worker does around a task.

`multiprocessing` would run the user's script again in each worker, and cannot end a worker that is busy.
"""

import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import qmimo
from qmimo.dsp.blas import one_blas_thread
from qmimo.errors import QmimoError

Task = Callable[[], Any]

_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from qmimo.cluster.worker import serve; serve()"
# Outside the terminal's process group, so that Ctrl-C is the parent's alone to handle.
_APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


def run_task(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task in a worker. ``version`` is that of the package which asks."""
    if version != qmimo.__version__:
        raise QmimoError(f"a worker has gr-qmimo {qmimo.__version__}, not {version}")
    # The sums of a threaded BLAS depend on its number of threads, and its threads would fight the other workers.
    with one_blas_thread():
        return function(*arguments)


class WorkerProcess:
    """A process that runs one task at a time. It ends when it is closed, or when this process ends in any way."""

    def __init__(self) -> None:
        command = [sys.executable, "-c", _PROGRAM, *sys.path]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **_APART)

    def run(self, task: Task) -> Any:
        """The task's result, or its exception."""
        pickled = pickle.dumps(task)
        try:
            pickle.dump(pickled, self._process.stdin)
            self._process.stdin.flush()
            result, trace = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise QmimoError("a worker process died, perhaps for lack of memory; try fewer --workers") from None
        if trace:
            raise result from RuntimeError(f"in a worker process:\n{trace}")
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """The worker's side: pickled tasks from standard input, and their outcomes to standard output."""
    outcomes = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # for what a user's detector prints
    tasks: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            outcome = run_task(qmimo.__version__, pickle.loads(tasks.get())), ""
        except Exception as error:
            outcome = error, traceback.format_exc()
        sys.stdout.flush()
        try:
            pickle.dump(outcome, outcomes)
            outcomes.flush()
        except OSError:
            os._exit(0)
