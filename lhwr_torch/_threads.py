"""Spread a compiled kernel, which releases the GIL, over as many threads as torch may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Lock
from typing import TypeVar

import torch

T = TypeVar("T")


def over_ranges(kernel: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """``kernel(start, stop)`` for ranges of ``grain`` items.

    The ranges do not depend on the number of threads, so neither does a sum over the results. A call may last only
    milliseconds, so the caller takes ranges too, and does not wait for a thread that has not begun.
    """
    starts, threads = range(0, count, grain), torch.get_num_threads()
    waiting, lock, results = iter(starts), Lock(), {}

    def take() -> int | None:
        with lock:
            return next(waiting, None)

    def work() -> None:
        while (start := take()) is not None:
            results[start] = kernel(start, min(start + grain, count))

    others = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(starts)) - 1)]
    try:
        work()
    finally:
        with lock:
            waiting = iter(range(0))  # after an error or an interrupt, the others stop too
        for other in others:
            if not other.cancel():
                other.result()
    return [results[start] for start in starts]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(threads, "lhwr")
