"""Read the columns that a formula uses as numbers or as categories, alike from a file and from a data frame."""

from collections.abc import Collection, Iterable, Sequence
from typing import Annotated, Protocol

import numpy as np
import pandas as pd

from ...glm._family import labels_need_binomial
from ...readers.tables._numbers import is_missing
from ...support._messages import some
from ._formula import Formula
from ._levels import read_levels


class ColumnSource(Protocol):
    notes: list[str]  # what was left out, merged or guessed

    def text(self, name: str) -> pd.Series:
        """The cells as text, empty where missing."""

    def levels(self, name: str) -> list[str]:
        """In their order, where the column is declared to be categorical. Otherwise none."""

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
        columns[name] = read_levels(text, name, (), name in verbatim, source.notes, order=source.levels(name))
        if name not in verbatim:
            levels = some(columns[name].dropna().unique(), 8)
            remarks.append(f"Column {name!r} holds text, and enters as the categories {levels}.")
    return pd.DataFrame(columns)


def training_columns(
    source: ColumnSource,
    formula: Formula,
    numbers: Sequence[str],
    is_binary: bool,
    remarks: list[str],
    others: Sequence[str] = (),
) -> pd.DataFrame:
    """Those of the formula, some more that must hold ``numbers``, and ``others``. A binary response may hold labels."""
    responses = formula.response_columns
    numeric = {*numbers, *([] if is_binary and not formula.has_trials else responses)}
    verbatim = formula.categorical - {*responses, *numbers, *others}
    may_hold_labels = formula.has_plain_response and (is_binary or not source.is_numeric(responses[0]))
    labels = _two_labels(source, responses[0]) if may_hold_labels else []
    if labels and not is_binary:
        raise ValueError(labels_need_binomial(repr(responses[0]), labels))
    if is_binary and labels == ["false", "true"]:  # as numbers, they would lose their spellings
        of_response = read_levels(source.text(responses[0]), responses[0], (), False, source.notes, False)
        of_response = of_response.to_frame(responses[0])
    else:
        of_response = read_columns(source, responses, numeric, verbatim, [])
    names = [name for name in [*formula.columns, *numbers, *others] if name not in responses]
    rest = read_columns(source, names, numeric, verbatim, remarks)
    return pd.DataFrame({**dict(of_response.items()), **dict(rest.items())})


def _two_labels(source: ColumnSource, name: str) -> list[str]:
    """In lower case and in order; none unless the column has just two values."""
    labels = sorted({cell.lower() for cell in source.text(name).unique() if not is_missing(cell)})
    return labels if len(labels) == 2 else []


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
            columns[name] = read_levels(text, name, known, name in verbatim, source.notes)
    return pd.DataFrame(columns)
