"""Spread a compiled kernel, which releases the GIL, over as many threads as torch may use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Event, Lock
from typing import TypeVar

import torch

T = TypeVar("T")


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


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(threads, "lhwr")
