"""The one way in which the library's kernels are compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import is_jitted


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file costs the time to compile, where numba's own cache would stop the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # The index is written first, and may now point to the machine code of an earlier source.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()  # noqa: SLF001


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's ``njit`` with these options. The kernel releases the GIL, and is cached on disk if it can be."""

    def decorate(function: Callable[..., Any]) -> Any:
        # numba names the cached files after the function.
        function.__qualname__ += f"_{_imports_checksum(function):08x}"
        kernel = njit(nogil=True, **options)(function)
        try:
            kernel._cache = _OptionalCache(function)  # noqa: SLF001
        except RuntimeError as error:
            # numba's words for finding no writable folder, as in a read-only install without a home.
            if "no locator available" not in str(error):
                raise
        return kernel

    return decorate


def _imports_checksum(function: Callable[..., Any]) -> int:
    """Of the numbers and kernels in the function's module, which become part of its machine code.

    numba notices a change of the function's own file alone. After an upgrade it would run the old imports.
    """
    parts = []
    for name, value in function.__globals__.items():
        if isinstance(value, int | float):
            parts.append(f"{name}={value!r}".encode())
        elif is_jitted(value):
            source = Path(value.py_func.__code__.co_filename)
            parts += [value.py_func.__qualname__.encode(), source.read_bytes() if source.is_file() else b""]
    return zlib.crc32(b"\n".join(parts))


@compiled(fastmath=False, forceinline=True)
def square(value: float) -> float:
    """Kernels use this in place of ``**``, which numba compiles once in a process, with the first caller's options.

    Its rounding would depend on which kernel came first, and one seed would give two embeddings. This product is
    rounded alike in every kernel.
    """
    return value * value
