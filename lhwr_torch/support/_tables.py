"""Arrays, and the tables of pandas, polars or Arrow, as numbers, with errors that name the column and the row."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from torch import Tensor

from ._messages import some, suggestion, warn

_ID_COLUMNS = ("node", "id", "name")


def id_column(columns: Iterable[Any]) -> Any:
    """The column whose name says that it holds the nodes' ids, or None."""
    named = {str(column).strip().casefold(): column for column in columns}
    return next((named[name] for name in _ID_COLUMNS if name in named), None)


def with_labels(values: Any) -> Any:
    """A table of any library as a pandas one. Where that library has no index, a column ``node`` stands for it."""
    table = as_pandas(values)
    if table is values or not isinstance(table, pd.DataFrame) or table.index.name is not None:
        return table
    column = id_column(table.columns)
    return table if column is None else table.set_index(column)


def numeric_table(values: Any, name: str, prefix: str = "x") -> pd.DataFrame:
    """Finite float64 columns. Those of an array are called ``x0``, ``x1`` and so on."""
    if isinstance(values, str):
        raise ValueError(
            f"{name} must hold numbers, not be the text {values!r}. Pass the column, as table[{values!r}]."
        )
    values = with_labels(values)
    if isinstance(values, pd.Series):
        values = values.to_frame(f"{prefix}0" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} needs one or two dimensions, but it has shape {array.shape}.")
        array = array[:, None] if array.ndim == 1 else array
        values = pd.DataFrame(array, columns=[f"{prefix}{j}" for j in range(array.shape[1])])
    if not values.columns.is_unique:
        repeated = values.columns[values.columns.duplicated()]
        raise ValueError(f"{name} has the column(s) {some(repeated)} more than once. Rename them.")
    numbers = np.empty(values.shape)
    for j, (label, column) in enumerate(values.items()):
        column = column.infer_objects()
        if column.dtype == object or column.dtype.type is Decimal:
            cells = [float(cell) if isinstance(cell, Decimal) else cell for cell in column]
            column = pd.Series(cells, dtype=object).convert_dtypes()
        if len(column) and column.dtype.kind not in "biuf":
            raise ValueError(
                f"Column {label!r} of {name} holds {column.dtype} values such as {some(column.iloc[:1])}, not "
                "numbers. Convert it, or encode categories with pandas.get_dummies(..., drop_first=True)."
            )
        numbers[:, j] = column.to_numpy(np.float64, na_value=np.nan)
    if not np.isfinite(numbers).all():
        row, at = np.argwhere(~np.isfinite(numbers))[0]
        raise ValueError(
            f"{name} is {numbers[row, at]} in column {values.columns[at]!r}, row {some(values.index[[row]])}. "
            f"Drop or fill the {int((~np.isfinite(numbers)).any(1).sum())} row(s) that are not finite."
        )
    return pd.DataFrame(numbers, values.index, values.columns, copy=False)


def matching_columns(values: Any, columns: Sequence[Any], name: str) -> pd.DataFrame:
    """The training ``columns`` of a new table: by name where it has names, else by position."""
    values = with_labels(values)
    if isinstance(values, pd.DataFrame):
        return numeric_table(pick_columns(values, columns, name), name)
    table = numeric_table(values, name)
    if table.shape[1] != len(columns):
        raise ValueError(
            f"{name} has {table.shape[1]} column(s), but training had {len(columns)}: {some(columns)}. "
            "Pass one row for each case, with those columns."
        )
    if isinstance(values, pd.Series) and isinstance(values.name, str) and columns[0] not in (values.name, "x0"):
        warn(f"The column {values.name!r} of {name} was taken for {columns[0]!r} of training.")
    return table.set_axis(list(columns), axis=1)


def pick_columns(table: Any, columns: Sequence[Any], name: str) -> pd.DataFrame:
    table = as_pandas(table)
    for column in columns:
        if column not in table.columns:
            raise ValueError(f"{name} has no column {column!r}. {suggestion(column, table.columns)}")
    return table[list(columns)]


def as_pandas(values: Any) -> Any:
    """A foreign table or column as a pandas one with the default index. Anything else is returned as it is."""
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values) if values.dtype.names else values
    if values is None or isinstance(values, pd.DataFrame | pd.Series | pd.Index | Tensor | list | range):
        return values
    library = type(values).__module__.partition(".")[0]
    if library in ("pyarrow", "xarray") and hasattr(values, "to_pandas"):
        # Their own conversions keep the labels, and an index that came from pandas.
        return _from_arrow(values) if library == "pyarrow" else values.to_pandas()
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _column(wrapped[name]) for name in wrapped.columns})
    return values


def _from_arrow(values: Any) -> pd.DataFrame | pd.Series:
    converted = values.to_pandas(integer_object_nulls=True)
    if isinstance(converted, pd.Series):
        return _nullable(converted)
    for j in range(converted.shape[1]):
        converted.isetitem(j, _nullable(converted.iloc[:, j]))
    return converted


def _nullable(column: pd.Series) -> pd.Series:
    """Python's integers and None as a column of integers with gaps, since floats would round long ids."""
    if column.dtype != object or pd.api.types.infer_dtype(column) != "integer":
        return column
    present = column.dropna()
    for dtype in ("Int64", "UInt64"):
        limits = np.iinfo(dtype.lower())
        if limits.min <= present.min() and present.max() <= limits.max:
            return column.astype(dtype)
    return column


def _column(series: Any) -> pd.Series:
    """Column by column, since the libraries' own conversions to pandas need pyarrow."""
    name = series.name or None
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.cat.get_categories().to_list()), name=name)
    if series.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(series.to_list()), name=name)  # sorted, as polars sorts them
    if series.dtype.is_integer() and (series.null_count() or series.dtype in (nw.Int128, nw.UInt128)):
        return _nullable(pd.Series(series.to_list(), dtype=object, name=name))
    if series.dtype.is_integer() or series.dtype.is_float():
        return pd.Series(series.to_numpy(), name=name)
    return pd.Series(series.to_list(), name=name)
