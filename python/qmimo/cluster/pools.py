"""Where tasks are run: in this process, on the local cores, or on a Dask cluster."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import qmimo
from qmimo.cluster.worker import Task, WorkerProcess, run_task
from qmimo.dsp.blas import one_blas_thread
from qmimo.errors import QmimoError, QmimoWarning

_CONNECT_SECONDS = 10
_CENSUS_SECONDS = 2


class Pool(NamedTuple):
    """``submit(function, *arguments)`` starts a task, and ``width()`` is how many to keep under way."""

    submit: Callable[..., Future]
    width: Callable[[], int]


def open_pool(workers: int, scheduler: str | None = None) -> AbstractContextManager[Pool]:
    """The cluster at ``scheduler``, or else ``workers`` local processes. Leaving it never waits for a task."""
    if scheduler is not None:
        return _cluster(scheduler)
    return _processes(workers) if workers > 1 else _here()


@contextmanager
def _here() -> Iterator[Pool]:
    """Tasks run on a thread, because the main one cannot take Ctrl-C while it is inside compiled code."""
    with one_blas_thread(), _served_by([lambda task: task()], width=1) as pool:
        yield pool


@contextmanager
def _processes(workers: int) -> Iterator[Pool]:
    with ExitStack() as stack:
        processes = [stack.enter_context(closing(WorkerProcess())) for _ in range(workers)]
        yield stack.enter_context(_served_by([process.run for process in processes], width=2 * workers))


@contextmanager
def _served_by(runners: Sequence[Callable[[Task], Any]], width: int) -> Iterator[Pool]:
    """Each runner has a thread that takes the next task. They are daemons, which an executor's threads are not."""
    tasks: SimpleQueue[tuple[Future, Task] | None] = SimpleQueue()

    def serve(runner: Callable[[Task], Any]) -> None:
        for future, task in iter(tasks.get, None):
            try:
                future.set_result(runner(task))
            except BaseException as error:
                future.set_exception(error)

    def submit(function: Callable[..., Any], *arguments: Any) -> Future:
        future: Future = Future()
        tasks.put((future, partial(function, *arguments)))
        return future

    for runner in runners:
        threading.Thread(target=serve, args=(runner,), name="qmimo pool", daemon=True).start()
    try:
        yield Pool(submit, lambda: width)
    finally:
        for _ in runners:
            tasks.put(None)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise QmimoError("--scheduler needs Dask: pip install distributed") from None
    with _quiet_dask(), _connect(distributed, address) as client:
        executor = client.get_executor(pure=False)
        try:
            yield Pool(partial(executor.submit, run_task, qmimo.__version__), _width_of(client))
        except QmimoError:
            raise
        except distributed.KilledWorker:
            raise QmimoError(
                f"{address}: one task killed several workers, perhaps for lack of memory, or of gr-qmimo on them"
            ) from None
        except Exception as error:
            # What a closed client raises differs between releases of Dask.
            if client.status != "running" or isinstance(error, CancelledError | distributed.comm.CommClosedError):
                raise QmimoError(f"{address}: lost the Dask scheduler") from None
            if "qmimo" in str(error) and (isinstance(error, ImportError) or "deserialization" in str(error)):
                raise QmimoError(
                    f"{address}: the scheduler and every worker need gr-qmimo {qmimo.__version__}"
                ) from None
            raise


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Its tracebacks would bury our one line, and tasks that carry samples are large on purpose."""
    import dask

    levels = {log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client"))}
    for log in levels:
        log.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def _connect(distributed: Any, address: str) -> Any:
    try:
        if not address.strip():  # which Dask would take as a wish for a cluster of its own
            raise ValueError("the address is empty")
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise QmimoError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def _width_of(client: Any) -> Callable[[], int]:
    """Twice the cluster's threads, asked for anew now and then, as workers come and go."""
    asked, threads = -float("inf"), 0

    def width() -> int:
        nonlocal asked, threads
        if client.status != "running":
            raise CancelledError
        if time.monotonic() > asked + _CENSUS_SECONDS:
            asked, threads = time.monotonic(), sum(client.nthreads().values())
            if not threads:
                warnings.warn("the Dask cluster has no workers; waiting for one", QmimoWarning, stacklevel=1)
        return 2 * threads

    return width
