"""A progress bar for long work: shown on a terminal, absent anywhere else."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import TypeVar

T = TypeVar("T")

_PATIENCE_SECONDS = 0.5
# Held by the outermost loop, so that nested loops and other threads draw nothing.
_drawing = threading.Lock()


def progress(items: Iterable[T], task: str, total: int, size: Callable[[T], int] = lambda _: 1) -> Iterator[T]:
    """Yield the items, each of which does ``size(item)`` of the ``total`` work."""
    if sys.stderr is None or not sys.stderr.isatty() or not _drawing.acquire(blocking=False):
        yield from items
        return
    from rich.console import Console
    from rich.progress import Progress

    with ExitStack() as stack:
        stack.callback(_drawing.release)
        bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
        row = bar.add_task(task, total=total)
        # Work that ends quickly draws nothing, so that short loops do not flicker.
        timer = threading.Timer(_PATIENCE_SECONDS, bar.start)
        timer.daemon = True
        timer.start()
        stack.callback(lambda: bar.stop() if bar.live.is_started else None)
        stack.callback(timer.join)
        stack.callback(timer.cancel)
        for item in items:
            yield item
            bar.advance(row, size(item))
