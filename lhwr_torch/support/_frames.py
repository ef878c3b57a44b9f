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
    if type(values).__module__.startswith(("pyarrow", "xarray")) and hasattr(values, "to_pandas"):
        return values.to_pandas()  # which keeps the labels, and an index that came from pandas
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _column(wrapped[name]) for name in wrapped.columns})
    return values


def _column(series: Any) -> pd.Series:
    """Column by column, since the libraries' own conversions to pandas need pyarrow."""
    name = series.name or None
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.cat.get_categories().to_list()), name=name)
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64", name=name)  # floats would round long ids
    if series.dtype.is_integer() or series.dtype.is_float():
        return pd.Series(series.to_numpy(), name=name)
    return pd.Series(series.to_list(), name=name)
