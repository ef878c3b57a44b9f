"""Match the labelled columns of a table of locations: to the training columns, or to what the metric needs."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..support._ids import find_ids
from ..support._messages import some, warn

_AXES = {"latitude": {"lat", "lats", "latitud"}, "longitude": {"lon", "lons", "long", "lng", "longitud"}}
_MAP_AXES = {"y": "latitude", "x": "longitude"}


def as_in_training(table: pd.DataFrame, trained: list[Any]) -> pd.DataFrame:
    """The training columns by name. Other names go by position, unless a shared name stands elsewhere."""
    if set(trained) <= set(table.columns):
        return table[trained]
    if _is_numbered(table) or trained == list(range(len(trained))):
        return table
    names = table.columns.tolist()
    if any(name in trained and trained.index(name) != position for position, name in enumerate(names)):
        raise ValueError(f"z has the columns {some(names)}, but training had {some(trained)}. Use the same names.")
    if len(names) == len(trained):
        warn(f"The columns {some(names)} of z were taken, in this order, for {some(trained)} of training.")
    return table


def latitude_first(table: pd.DataFrame) -> pd.DataFrame:
    """Two columns in the order latitude, longitude, if their names tell which is which."""
    if table.shape[1] != 2:
        return table
    first, second = map(_axis, table.columns)
    if first == second and first is not None:
        raise ValueError(
            f"metric='great_circle' needs a latitude and a longitude, but {some(table.columns)} both name a {first}."
        )
    return table.iloc[:, ::-1] if first == "longitude" or second == "latitude" else table


def _axis(name: Any) -> str | None:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))}
    for axis, short in _AXES.items():
        if axis in str(name).lower() or words & short:
            return axis
    return _MAP_AXES.get(str(name).lower())


def distances_to(table: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    """A table of distances with a column for each of the training ``rows``, in their order."""
    if table.columns.equals(rows):
        return table
    positions = find_ids(table.columns, rows) if table.columns.is_unique else np.full(len(rows), -1)
    numbered = _is_numbered(table) and table.shape[1] == len(rows)
    if (positions >= 0).all() and not (numbered and rows.name is not None):
        return table.iloc[:, positions]
    if not numbered and (positions >= 0).any():
        raise ValueError(
            f"The distances have no column for the training row(s) {some(rows[positions < 0].unique())}. "
            "Label the columns as the training rows, or pass z.to_numpy() to pair them by position."
        )
    return table


def square_distances(table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """The distances among the table's rows at ``positions``. Columns meet rows by label, or else by position."""
    if table.columns.is_unique:
        found = find_ids(table.columns, table.index[positions])
        if (found >= 0).all() and not table.to_numpy()[positions, found].any():
            return table.iloc[positions, found]
    return table.iloc[positions, positions] if table.shape[0] == table.shape[1] else table.iloc[positions]


def _is_numbered(table: pd.DataFrame) -> bool:
    return table.columns.name is None and table.columns.equals(pd.RangeIndex(table.shape[1]))
