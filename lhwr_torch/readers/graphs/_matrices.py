"""Adjacency matrices: sparse, dense, and with labels. An entry is an edge from its row to its column."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from ...support._ids import among, find_ids, id_keys, node_index
from ...support._messages import some
from ._edge_list import EdgeList, as_numbers, check_node_count
from ._spellings import with_nodes

# Numbers in up to this many columns may be an edge list that has the shape of a matrix or an edge_index by chance.
WIDEST_EDGE_LIST = 6


def from_sparse(matrix: Any) -> EdgeList:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"An adjacency matrix is square, but this one has shape {matrix.shape}.")
    check_node_count(matrix.shape[0])
    entries = sparse.coo_array(matrix)
    stored = entries.data != 0
    notes = () if stored.all() else (f"{(~stored).sum()} edge(s) of weight zero dropped.",)
    ends = np.stack(entries.coords, 1).astype(int)
    return EdgeList(pd.RangeIndex(matrix.shape[0]), ends[stored], entries.data[stored], notes=notes)


def from_dense(values: Annotated[ndarray, "N N"]) -> EdgeList:
    empty = pd.isna(values)
    ends = np.argwhere(np.where(empty, 0, values) != 0)
    notes = [f"{empty.sum()} empty cell(s) of the adjacency matrix count as no edge."] if empty.any() else []
    weights = values[ends[:, 0], ends[:, 1]]
    n = len(values)
    if n > 2 and len(ends) == n * (n - 1) and (ends[:, 0] != ends[:, 1]).all() and (weights != weights[0]).any():
        notes.append(
            "The matrix gives every pair a weight, and a larger one counts as a stronger link. "
            "If these are distances, turn them into strengths first."
        )
    return EdgeList(pd.RangeIndex(n), ends, weights, notes=tuple(notes))


def from_labelled(values: Annotated[ndarray, "N M"], rows: Sequence[Hashable], columns: Sequence[Hashable]) -> EdgeList:
    """Each column meets the row of its label, wherever that stands."""
    row_ids, column_ids = node_index(rows), _as_in_rows(rows, columns)
    for side, labels in (("row", row_ids), ("column", column_ids)):
        repeated = labels[id_keys(labels).duplicated()]
        if len(repeated):
            raise ValueError(f"The adjacency matrix has more than one {side} for {some(repeated)}. Keep one of each.")
    order = find_ids(column_ids, row_ids)
    if (order < 0).any() or len(row_ids) != len(column_ids):
        no_column = some(row_ids[order < 0]) or "none"
        no_row = some(column_ids[~among(column_ids, row_ids)]) or "none"
        raise ValueError(
            "An adjacency matrix has the same labels on both sides. Rows without a column: "
            f"{no_column}. Columns without a row: {no_row}. Give each node both, and remove any totals."
        )
    _check_order(values, order, row_ids, node_index(columns))
    return with_nodes(from_dense(values[:, order]), row_ids.tolist())


def _check_order(
    values: Annotated[ndarray, "N N"], order: Annotated[ndarray, "N"], rows: pd.Index, columns: pd.Index
) -> None:
    """Labels that only count, as R's V1, V2 and pandas' 0, 1 do, may say where a line stands and name no node."""
    made_up_by_r = _counts(columns, "V") or _counts(columns, "X")
    if not (made_up_by_r or _counts(columns) or _counts(rows)):
        return
    by_position = np.where(pd.isna(values), 0, values)
    by_label = by_position[:, order]
    if (by_label == by_position).all():
        return
    labelled, placed = _plausibility(by_label), _plausibility(by_position)
    if placed > labelled or (placed == labelled and (made_up_by_r or (by_position == by_position.T).all())):
        raise ValueError(
            f"The adjacency matrix has the rows {some(rows)} and the columns {some(columns)}. One side may only count "
            "positions, which would give other edges. Give both sides the nodes' names, in the same order."
        )


def _plausibility(matrix: Annotated[ndarray, "N N"]) -> int:
    """A graph's matrix tends to be symmetric, and else to have an empty diagonal."""
    return 2 * int((matrix == matrix.T).all()) + int(not matrix.diagonal().any())


def _counts(labels: pd.Index, prefix: str = "") -> bool:
    keys = id_keys(labels).tolist()
    return any(keys == [f"{prefix}{first + i}" for i in range(len(keys))] for first in (0, 1))


def shares_labels(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> bool:
    """Whether most rows have a column of their label, and most columns a row."""
    if not len(columns) < 2 * len(rows) < 4 * len(columns):
        return False
    shared = set(id_keys(rows)) & set(id_keys(_as_in_rows(rows, columns)))
    return len(shared) > 1 and 2 * len(shared) > max(len(rows), len(columns))


def is_adjacency(values: Annotated[ndarray, "n m"]) -> bool:
    """Whether numbers without labels are an adjacency matrix, and not an edge list that happens to be square."""
    n = len(values)
    if values.shape != (n, n) or n < 3:
        return False
    values = np.nan_to_num(values)
    symmetric = n > 3 and (values == values.T).all()
    return bool(n > WIDEST_EDGE_LIST or symmetric or not values.diagonal().any() or np.isin(values, (0, 1)).all())


def matrix_in(table: pd.DataFrame) -> EdgeList | None:
    """The graph, if the table is an adjacency matrix with labels in its index, in its first column, or nowhere."""
    n, width = table.shape
    if width < 2 or n >= 2 * width:
        return None
    counted_rows = table.index.equals(pd.RangeIndex(n))
    counted_columns = table.columns.equals(pd.RangeIndex(width))
    if not counted_columns:
        for j in (0, width - 1):
            others = table.drop(columns=table.columns[j])
            values = _numbers(others)
            if values is not None and shares_labels(table.iloc[:, j], others.columns):
                return from_labelled(values, table.iloc[:, j], others.columns)
    values = _numbers(table)
    if values is None:
        return None
    # The default labels of a small edge table match by chance.
    by_chance = counted_columns and (n != width or (table.index.dtype.kind == "i" and width <= 3))
    if not by_chance and shares_labels(table.index, table.columns):
        return from_labelled(values, table.index, table.columns)
    if not is_adjacency(values):
        return None
    if counted_rows and counted_columns:
        return from_dense(values).noting("The square table was read as an adjacency matrix.")
    if counted_rows or counted_columns:
        return one_sided(values, table.columns if counted_rows else table.index)
    return from_labelled(values, table.index, table.columns)


def one_sided(values: Annotated[ndarray, "N N"], labels: Sequence[Hashable]) -> EdgeList:
    edges = from_labelled(values, labels, labels)
    note = "The adjacency matrix has labels on one side only. The other side is taken to be in the same order."
    return replace(edges, notes=(note, *edges.notes))


def _numbers(table: pd.DataFrame) -> Annotated[ndarray, "n m"] | None:
    values = np.column_stack([as_numbers(column) for _, column in table.items()])
    return values if (np.isnan(values) == table.isna().to_numpy()).all() else None


def _as_in_rows(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> pd.Index:
    """R writes the column of node ``1`` as ``X1`` or ``V1``, and that of ``red oak`` as ``red.oak``."""
    labels = node_index(columns)
    if among(labels, rows).all():
        return labels
    spelled: dict[Hashable, Hashable] = {}
    for row in rows:
        name = re.sub(r"[^\w.]", ".", str(row))
        spelled |= dict.fromkeys((name, f"X{name}", f"V{name}"), row)
    return node_index([spelled[label] for label in labels]) if all(label in spelled for label in labels) else labels
