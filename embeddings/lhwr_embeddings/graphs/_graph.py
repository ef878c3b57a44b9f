"""A graph as a matrix of arcs, and the rules that reduce it to links."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import sparse

from lhwr_torch.internal import coloring, edge_list, find_ids, natural_order, node_positions

# Past this share of linked pairs, having a link says little and the weights carry the structure.
_DENSE = 0.25


@dataclass(frozen=True, eq=False)
class Graph:
    nodes: pd.Index
    arcs: Annotated[sparse.csr_array, "N N"]  # positive weights; symmetric for an undirected source
    weighted: bool  # whether the source gave weights; repeated edges add up in any case
    hierarchy: bool  # whether the source declares itself one
    notes: tuple[str, ...]
    upward: bool = False  # whether the source says that its arcs run from child to parent
    lineages: Mapping[Hashable, str] = field(default_factory=dict)  # of the nodes of ``hierarchy_graph``
    lengths: Annotated[sparse.csr_array | None, "N N"] = None  # of the arcs, which may be zero
    dated: bool = False  # whether the source gave the lengths
    whole: "Graph | None" = None  # of a graph with lengths: as it was before nodes were left out
    sides: Annotated[np.ndarray | None, "N"] = None  # True for the second, if the graph is embedded as bipartite
    uses_weights: bool = False  # whether the likelihood counts them

    def without(self, exclude: Collection[Hashable]) -> "Graph":
        keep = np.ones(len(self.nodes), bool)
        keep[node_positions(self.nodes, exclude, "exclude")] = False
        return replace(self._subgraph(keep), whole=None if self.lengths is None else self)

    def in_natural_order(self) -> "Graph":
        """Training is random, so only a fixed order of the nodes gives all forms of a graph one embedding."""
        return self._subgraph(natural_order(self.nodes))

    def _subgraph(self, chosen: np.ndarray) -> "Graph":
        arcs = self.arcs[chosen][:, chosen].sorted_indices()
        lengths = None if self.lengths is None else self.lengths[chosen][:, chosen]
        sides = None if self.sides is None else self.sides[chosen]
        return replace(self, nodes=self.nodes[chosen], arcs=arcs, lengths=lengths, sides=sides)

    @property
    def has_strengths(self) -> bool:
        """Whether the graph is dense, and its edges differ in weight or in how often they are repeated."""
        n, weights = len(self.nodes), self.arcs.data
        return 2 * self.n_links > _DENSE * n * (n - 1) and bool(weights.min() < weights.max())

    @property
    def n_links(self) -> int:
        """The number of linked pairs."""
        return (self.arcs + self.arcs.T).nnz // 2

    def notes_on_sides(self) -> list[str]:
        """A forest has two sides whatever its nodes are, so that says nothing."""
        if self.sides is not None or self.n_links < len(self.nodes):
            return []
        sides, (first, second) = coloring(self.arcs)[0], self.arcs.nonzero()
        note = (
            "Every edge runs between two sides of the graph, yet pairs within a side count as missing links. If the "
            "sides are two kinds of node, pass bipartite=True to the embedder (--bipartite)."
        )
        return [note] if (sides[first] != sides[second]).all() else []

    def weights(self) -> Annotated[sparse.csr_array, "N N"]:
        """For each linked pair, that of its heavier direction. So it is the same whether a list names both or one."""
        return self.arcs.maximum(self.arcs.T).tocsr()

    def links(self) -> tuple[Annotated[sparse.csr_array, "N N"], list[str]]:
        """Undirected 0/1 links, and what was given up to get them."""
        n, weights = len(self.nodes), (self.arcs + self.arcs.T).tocsr()
        if not self.has_strengths:
            note = (
                "The edges' weights were ignored: in a sparse graph, every edge counts as one link. "
                "To use them, pass weighted=True (--weighted)."
            )
            return binary(weights), [note] if self.weighted and not self.uses_weights else []
        keep, owner = math.ceil(math.sqrt(n)), np.repeat(np.arange(n), np.diff(weights.indptr))
        descending = weights.data[np.lexsort((-weights.data, owner))]
        # Ties with a node's last kept weight stay, so that the order of the nodes decides nothing.
        last = np.minimum(weights.indptr[:-1] + keep, weights.indptr[1:]) - 1
        strong = weights.copy()
        strong.data = (weights.data >= descending[last[owner]]).astype(float)
        links = binary(strong + strong.T)
        note = (
            f"The graph is dense and weighted, so each node keeps its {keep} heaviest partners: "
            f"{links.nnz // 2} of {weights.nnz // 2} linked pairs. To use all weights, pass weighted=True (--weighted)."
        )
        return links, [] if self.uses_weights else [note]


def binary(matrix: sparse.sparray) -> sparse.csr_array:
    result = sparse.csr_array(matrix > 0, dtype=np.float64)
    result.sort_indices()
    return result


def renumbered(
    matrix: Annotated[sparse.csr_array, "N N"], old: pd.Index, new: pd.Index
) -> Annotated[sparse.csr_array, "M M"]:
    """A matrix over the ``old`` nodes as one over the ``new`` nodes, which include them."""
    entries = matrix.tocoo()
    number = find_ids(new, old)
    return sparse.csr_array((entries.data, (number[entries.row], number[entries.col])), shape=(len(new),) * 2)


def read_graph(source: Any, weighted: bool = False, bipartite: bool = False) -> Graph:
    edges = edge_list(source, bipartite).simplified()
    arcs, has_weights = edges.arcs(), len(np.unique(edges.strengths())) > 1
    if weighted and len(np.unique(arcs.data)) == 1:
        raise ValueError(
            "weighted=True needs edges that differ in weight, but these are all alike. Put the weights in the column "
            "or attribute 'weight', or leave out weighted."
        )
    graph = Graph(edges.nodes, arcs, has_weights, edges.hierarchy, edges.notes, edges.upward, edges.lineages)
    graph = replace(graph, sides=edges.sides if bipartite else None, uses_weights=weighted)
    return graph if edges.lengths is None else replace(graph, lengths=edges.matrix(edges.lengths), dated=True)
