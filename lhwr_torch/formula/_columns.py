"""Read the columns that a formula uses as numbers or as categories, alike from a file and from a data frame."""

from collections.abc import Collection, Iterable
from typing import Annotated, Protocol

import numpy as np
import pandas as pd

from ..io._numbers import is_missing
from ..support._messages import some
from ._levels import read_levels


class ColumnSource(Protocol):
    notes: list[str]  # what was left out, merged or guessed

    def text(self, name: str) -> pd.Series:
        """The cells as text, empty where missing. A categorical column keeps the order of its levels."""

    def is_numeric(self, name: str) -> bool: ...

    def numbers(self, name: str) -> Annotated[np.ndarray, "n"]: ...


def read_columns(
    source: ColumnSource, names: Iterable[str], numeric: Collection[str], verbatim: Collection[str], remarks: list[str]
) -> pd.DataFrame:
    """Floats or text, with NaN where a value is missing.

    The columns in ``verbatim`` were declared categories. ``remarks`` gains a line for each other that holds text.
    """
    columns = {}
    for name in dict.fromkeys(names):
        text = source.text(name)
        if name not in verbatim and (name in numeric or source.is_numeric(name) or all(map(is_missing, text.unique()))):
            columns[name] = pd.Series(source.numbers(name), text.index)
            continue
        columns[name] = read_levels(text, name, (), name in verbatim, source.notes)
        if name not in verbatim:
            levels = some(columns[name].dropna().unique(), 8)
            remarks.append(f"Column {name!r} holds text, and enters as the categories {levels}.")
    return pd.DataFrame(columns)


def read_columns_like(
    source: ColumnSource, names: Iterable[str], verbatim: Collection[str], training: pd.DataFrame
) -> pd.DataFrame:
    """The same for new rows, whose columns are of the kinds that they were in ``training``."""
    columns = {}
    for name in dict.fromkeys(names):
        text = source.text(name)
        if training[name].dtype.kind == "f":
            columns[name] = pd.Series(source.numbers(name), text.index)
        else:
            known = list(training[name].unique())
            columns[name] = read_levels(text.astype(object), name, known, name in verbatim, source.notes)
    return pd.DataFrame(columns)
