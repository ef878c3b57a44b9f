"""Each measurement runs alone in a new process, so that its peak memory is its own."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median
from typing import Any


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """The function's results, with ``peak_gb``. That leaves out any workers that it starts."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def _with_memory(function: Callable[..., dict[str, Any]], arguments: tuple[Any, ...]) -> dict[str, Any]:
    from joblib.externals.loky import get_reusable_executor

    results, unit = function(*arguments), 1 if sys.platform == "darwin" else 1024
    get_reusable_executor().shutdown(kill_workers=True)  # idle workers would keep this process alive
    return results | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return median(seconds), result
