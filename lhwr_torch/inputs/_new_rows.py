"""New rows and their locations, read as the training rows were."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from ..formula._frame import FrameColumns, raw_table
from ..formula._usable import usable_rows
from ..representation._columns import with_labels
from ..representation._embedding import Embedding
from ..support._ids import find_nodes_of_rows
from ..support._messages import warn, warn_once_each
from ._design import Rows, aligned, is_labelled
from ._locations import Locations
from ._row_numbers import BY_ROW_NUMBER, could_be_row_numbers, warn_of_row_numbers


class NewRows(NamedTuple):
    x: pd.DataFrame  # of the usable rows
    locations: Locations
    index: pd.Index  # of all rows
    usable: Annotated[np.ndarray, "all"]

    def for_all_rows(self, results: pd.DataFrame | pd.Series) -> Any:
        """The usable rows' results among empty ones for the others."""
        return results.set_axis(np.flatnonzero(self.usable)).reindex(range(len(self.index))).set_axis(self.index)


def read_new_rows(X: Any, z: Any, rows: Rows, locations: Locations, metric: str) -> NewRows:
    trained = rows.design.formula
    if trained is None:
        X = with_labels(X)
        x = rows.design.matrix(X)
        if isinstance(z, Embedding) and not is_labelled(X) and len(x) not in (0, len(z.nodes)):
            raise ValueError("An array does not say which nodes its rows belong to. Pass a DataFrame indexed by node.")
        index, usable = x.index, np.ones(len(x), bool)
    else:
        table = raw_table(X, trained.id or rows.x.index.name, required=False)
        source = FrameColumns(table)
        data = trained.columns_of(source, table.index)
        located, known = location_status(z, table.index)
        usable = usable_rows(data, table.index, located, known, source.notes, trained.unseen(data)).mask
        warn_once_each(source.notes)
        x = rows.design.matrix(trained.terms(data[usable])) if usable.any() else rows.x[:0]
        index, z = table.index, usable_locations(z, table.index, usable)
    found = locations.of_new_rows(z, x.index, metric, rows.x.index)
    if found.embedding is not None and rows.x.index.name is not None and _is_default(index):
        warn(BY_ROW_NUMBER)
    else:
        warn_of_row_numbers(found.embedding, x)
    return NewRows(x, found, index, usable)


def _is_default(index: pd.Index) -> bool:
    return could_be_row_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def location_status(z: Any, index: pd.Index) -> tuple[Annotated[np.ndarray, "n"], Annotated[np.ndarray, "n"]]:
    """Whether each row gives its location in full, and whether that is a known node."""
    everywhere = np.ones(len(index), bool)
    if isinstance(z, Embedding):
        # Row numbers that are no nodes are not left out: they are refused, with the likely cause.
        known = everywhere if could_be_row_numbers(index) else find_nodes_of_rows(z.nodes, index) >= 0
        return ~index.to_flat_index().isna(), known
    points = _point_table(z, index)
    return everywhere if points is None else points.notna().all(axis=1).to_numpy(), everywhere


def usable_locations(z: Any, index: pd.Index, usable: Annotated[np.ndarray, "n"]) -> Any:
    points = None if isinstance(z, Embedding) or usable.all() else _point_table(z, index)
    return z if points is None else points[usable]


def _point_table(z: Any, index: pd.Index) -> pd.DataFrame | None:
    """None where ``z`` is no table with a line for each row, which ``Locations`` will explain."""
    z = aligned(z, index, "z")
    if not (is_labelled(z) or isinstance(z, np.ndarray | list) or hasattr(z, "detach")) or len(z) != len(index):
        return None
    return pd.DataFrame(z.detach().cpu().double().numpy() if hasattr(z, "detach") else z).set_axis(index)
