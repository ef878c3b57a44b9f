"""The one way in which the library's kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's ``njit`` with these options. The kernel releases the GIL, and is cached on disk if it can be."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError as error:
            # numba's words for finding no writable folder, as in a read-only install without a home.
            if "no locator available" not in str(error):
                raise
            return njit(nogil=True, **options)(function)

    return decorate
