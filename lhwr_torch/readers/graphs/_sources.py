"""Tell what kind of graph an object is."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from ...support._ids import among, id_keys
from ...support._tables import as_pandas
from ._arrays import from_array, from_edge_index, from_items, from_tensor
from ._columns import named_ends
from ._edge_list import EdgeList, Origin
from ._matrices import from_sparse, matrix_in
from ._objects import from_geometric, from_igraph, from_networkx
from ._sides import from_rectangle, with_sides
from ._spellings import is_whole
from ._tables import from_table


class Network:
    """A graph in any form that the embedders read, to pass as ``z`` or as ``links``.

    Graphs of networkx, igraph and PyTorch Geometric need no wrapper, but fits that share one ``Network`` also share the
    work on its links. Tables and matrices count as directed, so pass ``directed=False`` for a list that names each
    mutual link once. With ``bipartite``, a rectangular matrix links its rows to its columns.

    >>> Network([("a", "b"), ("b", "c")])
    Network(3 nodes, 2 edges)
    """

    def __init__(self, source: Any, *, directed: bool = True, bipartite: bool = False) -> None:
        edges = edge_list(source, bipartite)
        edges.strengths()
        self.internal = edges if directed else edges.undirected()
        self.nodes = edges.nodes

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.internal.ends)} edges)"


def is_graph(source: Any) -> bool:
    """Whether it could be nothing else, as a table or an array could."""
    marks = ("is_multigraph", "get_edgelist", "edge_types")
    has_edge_index = not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "edge_index")
    return isinstance(source, Network | EdgeList) or has_edge_index or any(hasattr(type(source), m) for m in marks)


def edge_list(source: Any, bipartite: bool = False) -> EdgeList:
    """The nodes and edges of any supported graph. That of a ``bipartite`` one has its ``sides``.

    >>> edges = edge_list(pd.DataFrame({"parent": [None, 1, 1], "child": [1, 2, 3]}))
    >>> edges.nodes[edges.ends[:, 0]].tolist(), edges.nodes[edges.ends[:, 1]].tolist()
    ([2, 3], [1, 1])
    """
    if bipartite:
        return with_sides(from_rectangle(as_pandas(source)) or edge_list(source))
    if isinstance(source, Network | EdgeList):
        return source.internal if isinstance(source, Network) else source
    if sparse.issparse(source):
        return from_sparse(source)
    if isinstance(source, Tensor):
        return from_tensor(source)
    if isinstance(source, np.ndarray):
        return from_array(np.ma.filled(source, 0) if np.ma.isMaskedArray(source) else np.asarray(source))
    kind = type(source)
    if hasattr(kind, "is_multigraph") and hasattr(kind, "adjacency"):
        return from_networkx(source, Origin())
    if hasattr(kind, "get_edgelist") and hasattr(kind, "vs"):
        return from_igraph(source)
    source = as_pandas(source)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if any(base.__name__ == "Dataset" for base in kind.__mro__):
        raise TypeError(f"A {kind.__name__} is a collection of graphs. Pass one of them, such as dataset[0].")
    if hasattr(kind, "edge_types") or hasattr(source, "edge_index"):
        return from_geometric(source)
    # networkx's views of edges are mappings too.
    is_view = kind.__module__.startswith("networkx")
    if isinstance(source, Iterable) and (is_view or not isinstance(source, str | bytes | Mapping)):
        return from_items(source)
    remedy = ""
    if isinstance(source, str | PathLike):
        remedy = " Read a file with pandas or networkx first, or pass it to lhwr embed."
    elif isinstance(source, Mapping):
        remedy = " Wrap columns in pandas.DataFrame, and lists of neighbours in networkx.Graph."
    raise TypeError(
        "The source must be a graph of networkx, igraph or PyTorch Geometric, an edge table, a list of pairs, "
        f"an edge_index or an adjacency matrix, not a {kind.__name__}.{remedy}"
    )


def _from_frame(table: pd.DataFrame) -> EdgeList:
    if named_ends(table.columns) and not among(table.columns, table.index[: table.shape[1]]).all():
        return from_table(table, Origin())
    matrix = matrix_in(table)
    if matrix is not None:
        return matrix
    if len(table) == 2 and named_ends(table.index):
        return from_table(table.T, Origin())
    if _is_edge_index(table):
        note = "The table has two rows, and was read as an edge_index, with a column for each edge."
        return from_edge_index(table.to_numpy(int)).noting(note)
    labels = [name for name in table.index.names if name is not None]
    others = [name for name in table.columns if str(name).casefold() != "weight"]
    if labels and not set(labels) & set(table.columns):
        has_parents = any("parent" in str(name).casefold() for name in others)
        if has_parents or len(others) < 2 or named_ends([*labels, *others]):
            table = table.reset_index()
    return from_table(table, Origin())


def _is_edge_index(table: pd.DataFrame) -> bool:
    if len(table) != 2 or table.shape[1] < 3:
        return False
    numbers = [key.removeprefix("column_") if isinstance(key, str) else key for key in id_keys(table.columns)]
    return numbers == list(map(str, range(table.shape[1]))) and all(map(is_whole, table.to_numpy().ravel()))
