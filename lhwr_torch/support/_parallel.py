"""Share work: independent jobs through joblib's configured backend, and compiled kernels over threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Event, Lock
from typing import Any, TypeVar

import torch

from ._messages import collected_warnings, warn_once_each
from ._progress import progress

T = TypeVar("T")
_CELLS_PER_RANGE = 1 << 15


def parallel_map(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None, task: str) -> list[T]:
    """``function(*job)`` for each job, in order. The library's warnings reach the caller, each once."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    pool = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    # Inside a tuple, the arguments are not scattered by Dask, and so outlive the loss of a worker.
    outcomes = list(progress(pool(delayed(_run)(function, job) for job in jobs), task, len(jobs)))
    warn_once_each(message for _, messages in outcomes for message in messages)
    return [result for result, _ in outcomes]


def _run(function: Callable[..., T], job: tuple[Any, ...]) -> tuple[T, list[str]]:
    with collected_warnings() as messages:
        return function(*job), messages


def worker_count(n_jobs: int | None) -> int:
    from joblib import effective_n_jobs

    return 1 if n_jobs == 1 else effective_n_jobs(n_jobs)


def over_ranges(kernel: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """``kernel(start, stop)`` for ranges of ``grain`` items.

    The ranges do not depend on the number of threads, so neither does a sum over the results. A call may last only
    milliseconds, so the caller takes ranges too, and does not wait for a thread that has not begun.
    """
    starts = range(0, count, grain)
    threads = torch.get_num_threads()
    waiting = iter(starts)
    lock = Lock()
    stopped = Event()
    results = {}

    def take() -> int | None:
        with lock:
            return None if stopped.is_set() else next(waiting, None)

    def work() -> None:
        try:
            for start in iter(take, None):
                results[start] = kernel(start, min(start + grain, count))
        finally:
            stopped.set()  # after an error or an interrupt in any thread, the others stop too

    others = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(starts)) - 1)]
    try:
        work()
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [results[start] for start in starts]


def over_rows(kernel: Callable[[int, int], T], rows: int, columns: int) -> list[T]:
    """The same for the rows of a matrix, in ranges that are worth handing to a thread."""
    return over_ranges(kernel, rows, max(1, _CELLS_PER_RANGE // max(1, columns)))


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(threads, "lhwr")
