"""Recognise a hierarchy, and find each node's ancestors."""

from typing import Annotated

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._graph import Graph, binary


def upward_arcs(graph: Graph) -> Annotated[sparse.csr_array, "N N"] | None:
    """Arcs from child to ancestor if the graph is a forest or a transitively closed DAG, else None.

    Being acyclic is not enough: most undirected edge lists are.
    """
    arcs, n = binary(graph.arcs), len(graph.nodes)
    acyclic = csgraph.connected_components(arcs, connection="strong")[0] == n
    links = binary(arcs + arcs.T)
    components = csgraph.connected_components(links, directed=False)[0]
    if acyclic and graph.hierarchy:
        return arcs
    if links.nnz == 2 * (n - components):
        for oriented in (arcs, arcs.T.tocsr()) if acyclic else ():
            if np.diff(oriented.indptr).max(initial=0) <= 1:
                return oriented
        return _toward_centers(links)
    if not acyclic or graph.weighted or graph.has_strengths:
        return None
    # A few rows rule out a network cheaply; squaring all of a large one would not fit in memory.
    sample = np.arange(0, n, max(1, n // 100))
    if (binary(arcs[sample] @ arcs) > arcs[sample]).nnz:
        return None
    two_steps = binary(arcs @ arcs)
    # Without any path of two steps the graph is closed only vacuously: it is bipartite.
    return arcs if two_steps.nnz and not (two_steps > arcs).nnz else None


def closure(upward: Annotated[sparse.csr_array, "N N"]) -> Annotated[sparse.csr_array, "N N"]:
    while (wider := binary(upward + upward @ upward)).nnz > upward.nnz:
        upward = wider
    return wider


def _toward_centers(links: sparse.csr_array) -> sparse.csr_array:
    """Root each tree of an undirected forest at its centre, by peeling leaves."""
    n = links.shape[0]
    degree, parent = np.diff(links.indptr), np.full(n, -1)
    # A leaf's one remaining neighbour is the sum of the numbers of its remaining neighbours.
    neighbor_sum = (links @ np.arange(n)).astype(int)
    queue = np.flatnonzero(degree == 1).tolist()
    for leaf in queue:
        if degree[leaf] == 1:
            parent[leaf] = up = neighbor_sum[leaf]
            degree[leaf], degree[up], neighbor_sum[up] = 0, degree[up] - 1, neighbor_sum[up] - leaf
            if degree[up] == 1:
                queue.append(up)
    children = np.flatnonzero(parent >= 0)
    return sparse.csr_array((np.ones(len(children)), (children, parent[children])), shape=(n, n))
