"""Tables of other libraries, such as polars and Arrow, as pandas tables with the same column names."""

from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from torch import Tensor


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
