"""Graphs with two sides, such as hosts and their viruses, whose links all run across."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from ...support._ids import among, id_keys, node_index
from ...support._messages import some
from ...support._notes import Caveat, Risk
from ._arrays import as_array
from ._columns import named_ends
from ._edge_list import EdgeList, check_node_count
from ._matrices import shares_labels
from ._spellings import with_nodes

EDGE_COLUMNS = 3  # two ends and a weight
_TOTALS = ("total", "totals", "grand total", "sum", "all")
_OPEN_SIDES = Caveat(
    Risk.INPUT,
    "The graph has several components, and does not say which of their nodes are on the same side, so that is a guess.",
    "Give each node of a networkx graph the attribute bipartite, or list each edge from the first side to the second.",
)


def from_rectangle(source: Any) -> EdgeList | None:
    """The graph, if the ``source`` is a matrix whose rows are one side and whose columns are the other."""
    if isinstance(source, pd.DataFrame):
        return _from_table(source)
    if isinstance(source, Tensor) and source.ndim == 2:
        source = as_array(source.to_dense())
    if isinstance(source, ndarray):
        if source.ndim != 2 or source.dtype.kind not in "biuf" or _may_list_edges(source):
            return None
        return None if _is_adjacency(matrix := _entries(source)) else _from_matrix(matrix)
    if sparse.issparse(source) and source.ndim == 2:
        check_node_count(sum(source.shape))
        return None if _is_adjacency(matrix := sparse.coo_array(source)) else _from_matrix(matrix)
    return None


def _may_list_edges(values: Annotated[ndarray, "m n"]) -> bool:
    return (len(values) == 2 or values.shape[1] <= EDGE_COLUMNS) and not np.isin(values, (0, 1)).all()


def _entries(values: Annotated[ndarray, "m n"]) -> sparse.coo_array:
    """A missing value stays, and is refused as a weight."""
    return sparse.coo_array(values.astype(float))


def _is_adjacency(matrix: sparse.coo_array) -> bool:
    """That of a graph with two sides is symmetric, or has no node with both a row and a column of links."""
    if matrix.shape[0] != matrix.shape[1] or matrix.diagonal().any():
        return False
    return not (matrix != matrix.T).nnz or not np.intersect1d(*matrix.nonzero()).size


def _from_matrix(matrix: sparse.coo_array) -> EdgeList:
    (rows, columns), ends = matrix.shape, np.stack(matrix.coords, 1).astype(int)
    note = f"The matrix's rows are the nodes 0 to {rows - 1}, and its columns {rows} to {rows + columns - 1}."
    nodes = pd.RangeIndex(rows + columns)
    return EdgeList(
        nodes, ends + np.array([0, rows]), matrix.data, False, notes=(note,), sides=np.asarray(nodes >= rows)
    )


def _from_table(table: pd.DataFrame) -> EdgeList | None:
    """A table of edges names its ends or its weights, or is narrow, or repeats the nodes in its first column."""
    if named_ends(table.columns) or any(str(name).casefold() == "weight" for name in table.columns):
        return None
    is_number = table.dtypes.map(pd.api.types.is_numeric_dtype).to_numpy(bool)
    if table.shape[1] > EDGE_COLUMNS and not is_number[0] and is_number[1:].all():
        table = table.set_index(table.columns[0])
    elif not is_number.all():
        return None
    values = table.to_numpy(float, na_value=np.nan)
    if all(axis.equals(pd.RangeIndex(len(axis))) for axis in table.axes):
        return from_rectangle(values)
    if (
        table.empty
        or not table.index.is_unique
        or (pd.api.types.is_numeric_dtype(table.index) and _may_list_edges(values))
    ):
        return None
    if shares_labels(table.index, table.columns) and among(table.index, table.columns).all():
        return None
    table, notes = _without_totals(table)
    labels = node_index([*table.index, *table.columns])
    if len(repeated := labels[id_keys(labels).duplicated()]):
        raise ValueError(
            f"Each row and each column of the matrix is a node, but the label(s) {some(repeated)} repeat. If the "
            "two sides number their own nodes, give the labels of one side a prefix."
        )
    note = f"The table was read as a matrix from its {len(table)} rows to its {table.shape[1]} columns."
    edges = _from_matrix(_entries(table.to_numpy(float, na_value=np.nan)))
    return with_nodes(replace(edges, notes=(note, *notes)), labels.tolist())


def _without_totals(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A last row or column that is named as a total, and is the sum of the others."""
    notes = []
    for kind in ("row", "column"):
        name, values = table.index[-1], table.to_numpy(float, na_value=np.nan)
        if str(name).casefold() in _TOTALS and np.allclose(values[-1], values[:-1].sum(0)):
            table = table.iloc[:-1]
            notes.append(f"The {kind} {name!r} is the sum of the others, and was left out.")
        table = table.T
    return table, notes


def with_sides(edges: EdgeList) -> EdgeList:
    """Those that the source gives, or else those that its edges allow."""
    linked = edges.simplified()
    first, second = linked.ends.T
    components = 1
    if edges.sides is not None:
        sides = edges.sides
    elif not np.intersect1d(first, second).size:
        sides = np.isin(np.arange(len(edges.nodes)), second)
    else:
        sides, components = coloring(linked.arcs())
    if len(within := linked.ends[sides[first] == sides[second]]):
        raise ValueError(
            f"In a bipartite graph all edges run across the sides, but that between {some(edges.nodes[within[0]])} "
            "does not. If each side numbers its own nodes, give them distinct ids. Otherwise leave out bipartite."
        )
    return replace(edges, sides=sides, notes=(*edges.notes, _OPEN_SIDES) if components > 1 else edges.notes)


def coloring(arcs: Annotated[sparse.csr_array, "N N"]) -> tuple[Annotated[ndarray, "N"], int]:
    """Whether each node is an odd number of steps from its component's first, and how many components have links."""
    labels = csgraph.connected_components(arcs, directed=False)[1]
    _, roots, sizes = np.unique(labels, return_index=True, return_counts=True)
    steps = csgraph.dijkstra(arcs, directed=False, indices=roots, unweighted=True, min_only=True)
    return steps % 2 == 1, int((sizes > 1).sum())
