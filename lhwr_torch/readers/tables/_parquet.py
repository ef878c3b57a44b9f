"""The columns of a Parquet file, with what pandas recorded about them."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from ._cells import check_cells, trimmed, typed_cell

_UNNAMED_INDEX = "__index_level_0__"  # what Arrow calls such an index when it stores its values


def parquet_rows(data: bytes, path: Path) -> tuple[list[list[str]], dict[str, list[str]]]:
    """The column names followed by the rows, and the levels of each column that is stored as categories."""
    from pyarrow import ArrowException, parquet, types

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_cells(path, file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged or cut-off Parquet file ({error}). Copy it again.") from None
    metadata = table.schema.pandas_metadata or {}
    described = {column.get("field_name"): column for column in metadata.get("columns", ())}
    columns, categorical = [], {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        description = described.get(name, {})
        try:
            values = _values(column, description.get("numpy_type") or "")
        except (OverflowError, ValueError) as error:
            raise ValueError(f"Column {name!r} of {path} cannot be read ({error}). Mend or drop it.") from None
        columns.append([trimmed(name), *map(typed_cell, values)])
        if types.is_dictionary(column.type):
            levels = [level for chunk in column.chunks for level in chunk.dictionary.to_pylist()]
            categorical[trimmed(name)] = list(map(trimmed, levels))
        elif description.get("pandas_type") == "categorical":  # Parquet keeps the order of text levels only
            categorical[trimmed(name)] = list(map(trimmed, pd.Categorical(values).categories.to_numpy(object)))
    columns += _range_indexes(metadata, table.column_names, len(table))
    return [list(row) for row in zip(*columns, strict=True)], categorical


def _values(column: Any, pandas_dtype: str) -> Any:
    from pyarrow import types

    if types.is_floating(column.type) and not types.is_float64(column.type):
        return column.to_numpy()  # NumPy spells a float32 0.1 as 0.1, and Python as 0.10000000149011612
    values = column.to_pylist()
    if pandas_dtype.startswith("period["):  # stored as counts of periods since 1970
        frequency = pd.PeriodDtype(pandas_dtype).freq
        return [None if count is None else pd.Period(ordinal=count, freq=frequency) for count in values]
    return values


def _range_indexes(metadata: dict[str, Any], names: list[str], length: int) -> list[list[str]]:
    """Of evenly spaced ids, pandas stores only the start, stop and step. Plain row numbers make no column."""
    columns = []
    for index in metadata.get("index_columns", ()):
        if not isinstance(index, dict) or index.get("kind") != "range":
            continue
        ids = range(index["start"], index["stop"], index["step"])
        name = _UNNAMED_INDEX if index["name"] is None else trimmed(index["name"])
        row_numbers = index["name"] is None and ids == range(length)
        # A program that filters the rows may leave the record as it was, and it then names other rows.
        if len(ids) == length and name not in names and not row_numbers:
            columns.append([name, *map(typed_cell, ids)])
    return columns
