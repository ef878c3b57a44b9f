"""Spread a compiled kernel, which releases the GIL, over as many threads as torch may use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")


def over_ranges(kernel: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """``kernel(start, stop)`` for ranges of ``grain`` items.

    The ranges do not depend on the number of threads, so neither does a sum over the results.
    """
    starts = range(0, count, grain)
    stops = [min(start + grain, count) for start in starts]
    workers = min(torch.get_num_threads(), len(starts))
    if workers <= 1:
        return list(map(kernel, starts, stops))
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(kernel, starts, stops))
