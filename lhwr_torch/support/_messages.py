"""The shared wording of errors and warnings."""

import difflib
import re
import textwrap
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from itertools import islice
from numbers import Integral
from traceback import walk_stack
from typing import Any

_WIDTH = 100
# Control characters but for the tab and the line feed, and the marks that turn the direction of the text after them.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

_LIBRARIES = {"lhwr_torch", "lhwr_embeddings", "torch", "contextlib"}
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this library's warnings in place of showing them. The warning filters stay untouched."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the library the cause lies."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    packages = (frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in walk_stack(currentframe()))
    depth = next((i for i, package in enumerate(packages) if package not in _LIBRARIES), 0)
    warnings.warn(printable(message), stacklevel=depth + 1)


def warn_once_each(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warn(message)


def some(items: Collection[Any], limit: int = 5) -> str:
    """The first few items, and how many follow."""
    shown = ", ".join(repr(item.item() if hasattr(item, "item") else item) for item in islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f"Did you mean {names[close[0]]!r}?" if close else f"Choose from {some(names.values(), 12)}."


def check_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{argument}={value!r} is not known. {suggestion(value, choices)}")


def check_count(argument: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def printable(text: Any) -> Any:
    """With the characters that a terminal would obey written as Python writes them. Only text is changed."""
    if not isinstance(text, str) or not _CONTROL.search(text):
        return text
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def wrapped(text: str, prefix: str) -> str:
    text, prefix = printable(text), printable(prefix)
    return textwrap.fill(
        text, _WIDTH, initial_indent=prefix, subsequent_indent=" " * len(prefix), break_on_hyphens=False
    )
