"""Recognise a hierarchy, find each node's ancestors, and keep its shape for drawing."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph

from lhwr_torch.internal import Caveat, Risk

from ._graph import Graph, binary

_TURNED = (
    "The edges of the hierarchy seem to run from parent to child, and were turned round: as given, it has {roots} "
    "root(s) and {leaves} leaf node(s). To fix the direction, pass a table with the columns child and parent."
)
_KEPT = (
    "The hierarchy keeps the direction that its source names, although it then has {roots} root(s) and only "
    "{leaves} leaf node(s)."
)


class Upward(NamedTuple):
    arcs: Annotated[sparse.csr_array, "N N"]  # from child to ancestor
    notes: list[str]


def upward_arcs(graph: Graph) -> Upward | None:
    """The hierarchy, if the graph is a forest or a transitively closed DAG, else None.

    Being acyclic is not enough: most undirected edge lists are.
    """
    arcs, n = binary(graph.arcs), len(graph.nodes)
    acyclic = csgraph.connected_components(arcs, connection="strong")[0] == n
    if acyclic and graph.hierarchy:
        return Upward(arcs, [])
    if is_forest(graph):
        one_parent_each = any(np.diff(way.indptr).max(initial=0) <= 1 for way in (arcs, arcs.T.tocsr()))
        if acyclic and (graph.upward or one_parent_each):
            return _oriented(arcs, graph.upward)
        return Upward(_toward_centers(binary(arcs + arcs.T)), [])
    if acyclic and not graph.weighted and not graph.has_strengths and _is_closed(arcs):
        return _oriented(arcs, graph.upward)
    return None


def is_forest(graph: Graph) -> bool:
    return graph.n_links == len(graph.nodes) - csgraph.connected_components(graph.arcs, directed=False)[0]


def _is_closed(arcs: sparse.csr_array) -> bool:
    # A few rows rule out a network cheaply; squaring all of a large one would not fit in memory.
    sample = np.arange(0, arcs.shape[0], max(1, arcs.shape[0] // 100))
    if (binary(arcs[sample] @ arcs) > arcs[sample]).nnz:
        return False
    two_steps = binary(arcs @ arcs)
    # Without any path of two steps the graph is closed only vacuously: it is bipartite.
    return two_steps.nnz > 0 and not (two_steps > arcs).nnz


def _oriented(arcs: sparse.csr_array, declared: bool) -> Upward:
    """A hierarchy has fewer roots than leaves. In a tie, it is the side where few nodes gather many arcs that is up."""
    outgoing = np.diff(arcs.indptr).astype(float)
    incoming = np.bincount(arcs.indices, minlength=arcs.shape[0]).astype(float)
    counts = {
        "roots": int(((outgoing == 0) & (incoming > 0)).sum()),
        "leaves": int(((incoming == 0) & (outgoing > 0)).sum()),
    }
    if (counts["roots"], outgoing @ outgoing) <= (counts["leaves"], incoming @ incoming):
        return Upward(arcs, [])
    if declared:
        doubt = Caveat(Risk.INPUT, _KEPT.format(**counts), "Check that child and parent are not swapped.")
        return Upward(arcs, [doubt] if counts["roots"] > counts["leaves"] else [])
    return Upward(binary(arcs.T), [_TURNED.format(**counts)])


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


def deepest(links: Annotated[sparse.csr_array, "m n"], depth: Annotated[ndarray, "n"]) -> Annotated[ndarray, "m"]:
    """Each row's linked column of greatest ``depth``, or -1."""
    rows, result = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr)), np.full(links.shape[0], -1)
    order = np.lexsort((depth[links.indices], rows))
    linked = np.diff(links.indptr) > 0
    result[linked] = links.indices[order[links.indptr[1:][linked] - 1]]
    return result


def tree_shape(graph: Graph) -> dict[str, Any] | None:
    """The ``nodes``, each one's ``parent`` among them or -1, and its branch's ``length`` if the source gave any.

    None unless the graph is a forest, or the transitive closure of one.
    """
    upward = upward_arcs(graph)
    if upward is None:
        return None
    arcs = upward.arcs
    if np.diff(arcs.indptr).max() <= 1:
        parent = deepest(arcs, np.zeros(len(graph.nodes)))
    else:
        arcs = closure(arcs)
        ancestors = np.diff(arcs.indptr)
        parent = deepest(arcs, ancestors)
        if (ancestors != ancestors[parent] + 1)[parent >= 0].any():
            return None
    length = None
    if graph.lengths is not None and (graph.dated or graph.weighted):
        lengths = graph.lengths.maximum(graph.lengths.T).tocsr()
        length = np.where(parent >= 0, lengths[np.arange(len(parent)), parent], 0).tolist()
    return {"nodes": graph.nodes.tolist(), "parent": parent.tolist(), "length": length}
