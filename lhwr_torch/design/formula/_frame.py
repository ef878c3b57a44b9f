"""A data frame as a source of a formula's columns."""

from functools import cache
from typing import Annotated, Any

import numpy as np
import pandas as pd

from ...readers.tables._numbers import is_missing, number, resembles_number
from ...support._ids import id_key
from ...support._messages import some, suggestion
from ...support._tables import as_pandas


def raw_table(table: Any, id: Any, required: bool = True) -> pd.DataFrame:
    """A pandas table, indexed by the column ``id``. That stays a column too, since a formula may use it."""
    frame = as_pandas(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A formula needs a table with named columns, not a {type(table).__name__}. Pass a DataFrame.")
    if id is None or id == frame.index.name:
        return frame
    if id in frame.columns:
        return frame.set_index(id, drop=False)
    if required:
        raise ValueError(f"The table has no column {id!r} to name the nodes. {suggestion(id, frame.columns)}")
    return frame


class FrameColumns:
    """Numbers and categoricals are taken as they are. Text is read as a file's cells would be."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.notes: list[str] = []

    def text(self, name: str) -> pd.Series:
        column = self._column(name)
        codes, values = pd.factorize(column)
        # The code of a missing value is -1, which picks the last entry.
        return pd.Series(np.array([*map(_text, values), ""], object)[codes], column.index, dtype=object)

    def levels(self, name: str) -> list[str]:
        column = self._column(name)
        return list(map(_text, column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else []

    def is_numeric(self, name: str) -> bool:
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "biuf":
            return column.dtype.kind in "biuf"
        present = [cell for cell in self.text(name).unique() if not is_missing(cell)]
        return bool(present) and 2 * sum(map(resembles_number, present)) >= len(present)

    def numbers(self, name: str) -> Annotated[np.ndarray, "n"]:
        column = self._column(name)
        if column.dtype.kind in "biuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
        else:
            values = np.array(list(map(cache(_number), self.text(name))), float)
        if (bad := np.isinf(values)).any():
            raise ValueError(
                f"Row {some(column.index[bad][:1])} has {some(column[bad].iloc[:1])} in column {name!r}, which is no "
                f"finite number. Mend or empty the {int(bad.sum())} such cell(s), or write C({name}) for categories."
            )
        return values

    def has(self, name: str) -> bool:
        return _loose(name) in map(_loose, [*self._frame.columns, *self._frame.index.names])

    def _column(self, name: str) -> pd.Series:
        frame = self._frame
        found = [i for i, column in enumerate(frame.columns) if str(column) == name]
        found = found or [i for i, column in enumerate(frame.columns) if _loose(column) == _loose(name)]
        if len(found) > 1:
            raise ValueError(f"The table has {len(found)} columns named {name!r}. Rename all but one.")
        if found:
            return frame.iloc[:, found[0]]
        if name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), frame.index)
        raise ValueError(f"The table has no column {name!r}. {suggestion(name, frame.columns)}")


def _loose(name: Any) -> str:
    return " ".join(str(name).split()).casefold()


def _text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(id_key(value))


def _number(cell: str) -> float:
    """Infinite where the cell is no number. With a comma it could be either of two."""
    value = None if "," in cell else number(cell, ".")
    return np.inf if value is None else value
