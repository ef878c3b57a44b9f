"""The options of reading a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """What the user has said about their files, where a file alone is ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    tree_index: int | None = 0  # None: all
