"""Independent jobs on this machine's cores, or on a Dask cluster."""

import functools
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from firmware_bridge.errors import EegEdgeError, InputError
from firmware_bridge.extras import import_extra

Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 15.0
_POLL_S = 1.0
# Random seeds and interpreters are shared within a process, so a threaded worker runs one job at a time.
_ONE_JOB_PER_PROCESS = threading.Lock()
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Workers:
    executor: futures.Executor
    count: Callable[[], int]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    *,
    processes: int = 1,
    scheduler: str | None = None,
) -> Iterator[tuple[Job, Result]]:
    """Yield each job with its result as it finishes. `jobs` is read only as workers become free.

    When a Dask worker dies its job runs again on another, so a job must be safe to repeat.
    """
    waiting, running = iter(jobs), dict[futures.Future[Result], Job]()
    with _on_cluster(scheduler) if scheduler else _in_processes(processes) as workers:
        while True:
            for job in islice(waiting, max(0, max(1, workers.count()) - len(running))):
                running[workers.executor.submit(_run_exclusively, function, job)] = job
            if not running:
                return
            for finished in futures.wait(running, _POLL_S, futures.FIRST_COMPLETED).done:
                yield running.pop(finished), finished.result()


def _run_exclusively(function: Callable[[Job], Result], job: Job) -> Result:
    with _ONE_JOB_PER_PROCESS:
        return function(job)


@contextmanager
def _in_processes(count: int) -> Iterator[_Workers]:
    others = set(multiprocessing.active_children())
    # Forking is not safe once TensorFlow or an interpreter has started threads.
    executor = futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _set_up_worker)
    try:
        yield _Workers(executor, lambda: count)
    except futures.BrokenExecutor as error:
        raise EegEdgeError(
            "A worker process died, most likely because it ran out of memory. Run again with a lower --jobs."
        ) from error
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()  # After Ctrl-C or an error, a job could still take hours.
        executor.shutdown(cancel_futures=True)


def _set_up_worker() -> None:
    """Ignore Ctrl-C, which the parent handles, and exit when the parent ends, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _on_cluster(address: str) -> Iterator[_Workers]:
    distributed = import_extra("distributed", extra="dask")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # It logs a lost link as tracebacks.
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from error

    @functools.lru_cache(maxsize=1)  # so that only a change is logged
    def announce(workers: int) -> int:
        log.info("Workers at %s: %s.", address, workers or "none; waiting for one")
        return workers

    def count() -> int:
        if client.status != "running":
            raise futures.CancelledError
        return announce(len(client.nthreads()))

    try:
        yield _Workers(client.get_executor(pure=False), count)
    except distributed.KilledWorker as error:
        raise EegEdgeError(
            "One job has killed several workers, most likely by running out of memory. Give them more."
        ) from error
    except (futures.CancelledError, OSError) as error:
        raise EegEdgeError(f"The scheduler at {address} has gone. Start it, and run again.") from error
    finally:
        client.close()
