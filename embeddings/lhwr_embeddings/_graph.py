"""One internal form for networkx graphs, sparse matrices and edge tables, and the rules that reduce it to links."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import networkx as nx
import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from lhwr_torch._messages import some
from lhwr_torch.representation._embedding import node_index, node_positions

# Past this share of linked pairs, having a link says little and the weights carry the structure.
_DENSE = 0.25


@dataclass(frozen=True, eq=False)
class Graph:
    nodes: pd.Index
    arcs: Annotated[sparse.csr_array, "N N"]  # positive weights; symmetric for an undirected source
    weighted: bool  # whether the source gave weights; repeated edges add up in any case
    hierarchy: bool  # whether the source declares itself one
    notes: tuple[str, ...]

    def without(self, exclude: Collection[Hashable]) -> "Graph":
        keep = np.ones(len(self.nodes), bool)
        keep[node_positions(self.nodes, exclude, "exclude")] = False
        return replace(self, nodes=self.nodes[keep], arcs=self.arcs[keep][:, keep])

    @property
    def has_strengths(self) -> bool:
        """Whether the graph is dense, and its edges differ in weight or in how often they are repeated."""
        n, weights = len(self.nodes), self.arcs.data
        return (self.arcs + self.arcs.T).nnz > _DENSE * n * (n - 1) and bool(weights.min() < weights.max())

    def links(self) -> tuple[Annotated[sparse.csr_array, "N N"], list[str]]:
        """Undirected 0/1 links, and what was given up to get them."""
        n, weights = len(self.nodes), (self.arcs + self.arcs.T).tocsr()
        if not self.has_strengths:
            note = "The graph is sparse, so every edge counts as one link, whatever its weight."
            return binary(weights), [note] * self.weighted
        keep, owner = math.ceil(math.sqrt(n)), np.repeat(np.arange(n), np.diff(weights.indptr))
        descending = weights.data[np.lexsort((-weights.data, owner))]
        # Ties with a node's last kept weight stay, so that the order of the nodes decides nothing.
        last = np.minimum(weights.indptr[:-1] + keep, weights.indptr[1:]) - 1
        strong = weights.copy()
        strong.data = (weights.data >= descending[last[owner]]).astype(float)
        links = binary(strong + strong.T)
        note = (
            f"The graph is dense and weighted, so each node keeps its {keep} heaviest partners: "
            f"{links.nnz // 2} of {weights.nnz // 2} linked pairs."
        )
        return links, [note]


def binary(matrix: sparse.sparray) -> sparse.csr_array:
    result = sparse.csr_array(matrix > 0, dtype=np.float64)
    result.sort_indices()
    return result


def renumbered(
    matrix: Annotated[sparse.csr_array, "N N"], old: pd.Index, new: pd.Index
) -> Annotated[sparse.csr_array, "M M"]:
    """A matrix over the ``old`` nodes as one over the ``new`` nodes, which include them."""
    entries, number = matrix.tocoo(), new.get_indexer(old)
    return sparse.csr_array((entries.data, (number[entries.row], number[entries.col])), shape=(len(new),) * 2)


def read_graph(source: Any) -> Graph:
    if isinstance(source, nx.Graph):
        nodes, number = node_index(source.nodes), {node: i for i, node in enumerate(source)}
        edges = list(source.edges(data="weight", default=1.0))
        ends = np.array([(number[a], number[b]) for a, b, _ in edges], int).reshape(-1, 2)
        graph = _assemble(nodes, ends, [weight for *_, weight in edges], source.is_directed(), [])
        return replace(
            graph,
            hierarchy=source.graph.get("hierarchy") is True,
            notes=(*graph.notes, *source.graph.get("lineage_notes", ())),
        )
    if sparse.issparse(source):
        if source.ndim != 2 or source.shape[0] != source.shape[1]:
            raise ValueError(f"An adjacency matrix is square, but this one has shape {source.shape}.")
        entries = sparse.coo_array(source)
        return _assemble(pd.RangeIndex(source.shape[0]), np.stack(entries.coords, 1), entries.data, True, [])
    if isinstance(source, pd.DataFrame):
        return _from_table(source)
    raise TypeError(
        f"The source must be a networkx graph, a scipy sparse matrix or an edge DataFrame, not a "
        f"{type(source).__name__}. Wrap an adjacency array in scipy.sparse.csr_array, or pairs in a DataFrame."
    )


def _from_table(table: pd.DataFrame) -> Graph:
    if table.shape[1] > 3 and table.index.equals(table.columns):
        raise ValueError("This DataFrame is an adjacency matrix. Convert it with networkx.from_pandas_adjacency.")
    named = {str(column).lower(): column for column in table.columns}
    others = [column for column in table.columns if column != named.get("weight")]
    ends = [named["source"], named["target"]] if {"source", "target"} <= named.keys() else others[:2]
    if len(ends) < 2:
        raise ValueError(f"An edge table needs the columns source and target, but has {some(table.columns)}.")
    codes, nodes = pd.factorize(table[ends].to_numpy(object).ravel())
    if (codes < 0).any():
        raise ValueError(
            f"The edge(s) in row {some(table.index[(codes < 0).reshape(-1, 2).any(1)])} lack an end. Drop them."
        )
    unused = [column for column in others if column not in ends]
    notes = [f"The edge column(s) {some(unused)} are not used; weights go in a column named 'weight'."] * bool(unused)
    weights = table[named["weight"]] if "weight" in named else np.ones(len(table))
    return _assemble(node_index(nodes.tolist()), codes.reshape(-1, 2), weights, True, notes)


def _assemble(nodes: pd.Index, ends: Annotated[ndarray, "E 2"], given: Any, directed: bool, notes: list[str]) -> Graph:
    weights = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
    if len(bad := np.flatnonzero(~((weights >= 0) & np.isfinite(weights)))):
        raise ValueError(
            f"The edge between {some(nodes[ends[bad[0]]])} has weight {some([list(given)[bad[0]]])}, but weights are "
            f"strengths: finite numbers, not negative. Drop or transform the {len(bad)} such edge(s)."
        )
    loops, zero = ends[:, 0] == ends[:, 1], weights == 0
    ends, weights = ends[~loops & ~zero], weights[~loops & ~zero]
    weighted = len(weights) > 0 and weights.min() < weights.max()
    arcs = sparse.csr_array((weights, tuple(ends.T)), shape=(len(nodes),) * 2)
    counts = {"self-loop(s) dropped": loops.sum(), "edge(s) of weight zero dropped": (zero & ~loops).sum()}
    counts["repeated edge(s) merged"] = len(weights) - arcs.nnz
    notes = notes + [f"{count} {what}." for what, count in counts.items() if count]
    return Graph(nodes, arcs if directed else (arcs + arcs.T).tocsr(), bool(weighted), False, tuple(notes))
