"""Where a sweep's frames are run: in this process, on the local cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from qmimo.errors import QmimoError, QmimoWarning

_CONNECT_SECONDS = 10


class Pool(NamedTuple):
    """``submit(function, *arguments)`` starts a task, and ``width()`` is how many to keep under way."""

    submit: Callable[..., Future]
    width: Callable[[], int]


def open_pool(workers: int, scheduler: str | None = None) -> AbstractContextManager[Pool]:
    """The cluster at ``scheduler``, or else ``workers`` local processes."""
    if scheduler is not None:
        return _cluster(scheduler)
    return _processes(workers) if workers > 1 else _here()


@contextmanager
def _here() -> Iterator[Pool]:
    def submit(function: Callable[..., Any], *arguments: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments))
        return future

    with threadpool_limits(1):
        yield Pool(submit, lambda: 1)


@contextmanager
def _processes(workers: int) -> Iterator[Pool]:
    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(workers, context, _start_worker, (lifeline,))

    def submit(function: Callable[..., Any], *arguments: Any) -> Future:
        # A worker inherits this mask, so that Ctrl-C is ours alone to handle, even while the worker is starting.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return executor.submit(function, *arguments)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    try:
        yield Pool(submit, lambda: 2 * workers)
    except BrokenExecutor:
        raise QmimoError("a worker process died, perhaps for lack of memory; try fewer --workers") from None
    finally:
        # Before Python 3.11.5, shutdown would wait for ever to hand large tasks to workers that have ended.
        executor._call_queue.cancel_join_thread()  # type: ignore[attr-defined]
        our_end.close()
        executor.shutdown()
        lifeline.close()


def _start_worker(lifeline: Connection) -> None:
    """End this worker as soon as the sweep closes its end of ``lifeline``, or is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise QmimoError("--scheduler needs Dask: pip install distributed") from None
    levels = {log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client"))}
    for log in levels:
        log.setLevel(logging.CRITICAL)  # their tracebacks would bury our one line
    try:
        with _connect(distributed, address) as client:
            yield Pool(client.get_executor(pure=False).submit, _width_of(client))
    except QmimoError:
        raise
    except distributed.KilledWorker:
        raise QmimoError(f"{address}: one batch of frames killed several workers, perhaps for lack of memory") from None
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
        raise QmimoError(f"{address}: lost the Dask scheduler") from None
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
        if time.monotonic() > asked + 2:
            asked, threads = time.monotonic(), sum(client.nthreads().values())
            if not threads:
                warnings.warn("the Dask cluster has no workers; waiting for one", QmimoWarning, stacklevel=1)
        return 2 * threads

    return width
