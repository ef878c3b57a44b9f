"""Independent jobs through joblib, and so through whichever backend the caller has configured."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ._messages import collected_warnings, warn_once_each
from ._progress import progress

T = TypeVar("T")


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
