"""Arrays, tensors and lists: pairs of ids, an ``edge_index``, or an adjacency matrix, by their shape."""

from collections.abc import Iterable, Mapping, Sized
from numbers import Real
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from ...support._messages import warn
from ...support._notes import Caveat, Risk
from ._edge_list import EdgeList, Origin, check_node_count
from ._matrices import from_dense, from_sparse, is_adjacency
from ._spellings import check_exact
from ._tables import from_table

_NAMES = ["source", "target", "weight"]
_NUMBERED_FROM_ONE = Caveat(
    Risk.INPUT,
    "No edge has node 0, so the edge_index may count from 1. It was read as counting from 0, with node 0 isolated.",
    "If it counts from 1 and your rows from 0, every row meets a wrong node: subtract 1 from it.",
)


def as_array(values: Any) -> ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def from_tensor(tensor: Tensor) -> EdgeList:
    if tensor.layout == torch.strided:
        return from_array(as_array(tensor))
    entries = tensor.detach().cpu().to_sparse_coo().coalesce()
    if entries.ndim != 2 or entries.dense_dim():
        raise ValueError(f"An adjacency matrix is square, but this one has shape {tuple(tensor.shape)}.")
    weights = as_array(entries.values().double())
    return from_sparse(sparse.coo_array((weights, tuple(as_array(entries.indices()))), shape=tuple(entries.shape)))


def from_array(values: ndarray) -> EdgeList:
    if values.dtype.names:
        return from_table(pd.DataFrame(values), Origin())
    rows, columns = values.shape if values.ndim == 2 else (0, 0)
    if (rows, columns) == (2, 2):
        raise ValueError(
            "A 2 x 2 array is ambiguous: it may be two pairs, an edge_index or an adjacency matrix. "
            "Pass a list of tuples, or a DataFrame with the columns source and target."
        )
    if rows == columns > 0 and values.dtype.kind not in "USO":
        if rows == 3 and not (is_adjacency(values) or (values == values.T).all()):
            raise ValueError(
                "This 3 x 3 array is ambiguous: it may be three weighted edges or an adjacency matrix. "
                "Pass a list of tuples, or a scipy sparse matrix."
            )
        return from_dense(values)
    if rows == 2 and (columns != 3 or not _has_fractions(values)):
        notes = ["The 2 x 3 array was read as an edge_index, with a column for each edge."] if columns == 3 else []
        return from_edge_index(values).noting(*notes)
    if columns not in (2, 3):
        raise ValueError(
            f"An array of shape {list(values.shape)} is no graph. Pass pairs [E, 2], pairs with weights [E, 3], "
            "an edge_index [2, E], or an adjacency matrix [N, N]."
        )
    edges = _from_rows(values)
    return edges.noting("The third column of the array gives the weights.") if columns == 3 else edges


def from_edge_index(index: Annotated[ndarray, "2 E"], count: int | None = None) -> EdgeList:
    """Nodes are numbered from zero, so a number that no edge has is an isolated node."""
    index, notes = _as_integers(index), []
    if count is None:
        edges = _from_rows(index.T)
        if index.dtype.kind not in "iu" or not index.size:
            return edges
        count = int(index.max()) + 1
        # Where most numbers are unused, they are ids and no positions.
        if index.min() < 0 or count > 2 * len(edges.nodes):
            return edges
        if index.min() == 1:
            notes.append(_NUMBERED_FROM_ONE)
            warn(_NUMBERED_FROM_ONE)
    check_node_count(count)
    if index.ndim != 2 or len(index) != 2 or index.dtype.kind not in "iu":
        raise ValueError(
            f"edge_index must hold integers in shape [2, E], but holds {index.dtype} in shape {list(index.shape)}."
        )
    if index.size and not 0 <= index.min() <= index.max() < count:
        raise ValueError(
            f"edge_index runs from {index.min()} to {index.max()}, but the graph has {count} nodes. "
            "Number the nodes from zero, or set num_nodes."
        )
    return EdgeList(pd.RangeIndex(count), index.T.astype(int)).noting(*notes)


def _as_integers(values: ndarray) -> ndarray:
    """Whole numbers that are stored as floats or as objects. Anything else stays as it is."""
    if values.dtype == object:
        values = pd.Series(values.ravel()).infer_objects().to_numpy().reshape(values.shape)
    if values.dtype.kind != "f" or not np.isfinite(values).all() or _has_fractions(values):
        return values
    check_exact([np.abs(values).max(initial=0)])
    return values.astype(int)


def from_items(source: Iterable[Any]) -> EdgeList:
    """Tuples are edges. Lists of lists, and lists of arrays, are read by their shape."""
    items = list(source)
    if any(isinstance(item, str | bytes | Mapping) or not isinstance(item, Sized) for item in items):
        raise TypeError("Each item of an edge list must be a pair of node ids, such as (0, 1) or ('a', 'b').")
    lengths = set(map(len, items))
    tuples = all(isinstance(item, tuple) for item in items) and (len(items) != 2 or max(lengths) <= 4)
    two_arrays = len(items) == 2 and all(isinstance(item, ndarray | Tensor | pd.Series) for item in items)
    if not tuples and len(lengths) == 1 and (lengths != {2} or two_arrays):
        rows = [as_array(item) for item in items]
        if two_arrays or all(row.dtype.kind in "biuf" for row in rows) or max(lengths) > 3:
            return from_array(np.stack(rows))
    # A multigraph's view puts a key after the ends.
    keyed = "Multi" in type(source).__name__ and type(source).__module__.startswith("networkx")
    if not lengths <= ({2, 3, 4} if tuples else {2, 3}) or (len(lengths) > 1 and not tuples):
        raise ValueError(
            "Each item of an edge list must be (source, target) or (source, target, weight). "
            "Turn lists of neighbours into a graph with networkx.from_dict_of_lists."
        )
    edges = [_edge(as_array(item).tolist() if isinstance(item, Tensor) else list(item), keyed) for item in items]
    return from_table(pd.DataFrame(edges, columns=_NAMES, dtype=object), Origin())


def _edge(item: list[Any], keyed: bool) -> list[Any]:
    ends = [end.item() if isinstance(end, Tensor | np.generic) else end for end in item[:2]]
    if isinstance(item[-1], Mapping):
        return [*ends, item[-1].get("weight", 1.0)]
    if len(item) == 2 or keyed:
        return [*ends, 1.0]
    return [*ends, item[2] if isinstance(item[2], Real | str) or item[2] is None else float(item[2])]


def _from_rows(values: Annotated[ndarray, "E columns"]) -> EdgeList:
    ends = values[:, :2]
    if _has_fractions(ends) or ends.dtype == bool:
        raise ValueError(
            f"The ends of edges are node ids, but this array holds values such as {ends[ends % 1 != 0][:1].tolist()}. "
            "Pass a graph here; coordinates go to lh.fit or lh.FeatureMap."
        )
    table = pd.DataFrame(values, columns=_NAMES[: values.shape[1]])
    if ends.dtype.kind == "f" and np.isfinite(ends).all():  # weights beside the ids make floats of them
        check_exact([np.abs(ends).max(initial=0)])
        table = table.astype({"source": int, "target": int})
    return from_table(table, Origin())


def _has_fractions(values: ndarray) -> bool:
    return values.dtype.kind == "f" and bool((values[np.isfinite(values)] % 1 > 0).any())
