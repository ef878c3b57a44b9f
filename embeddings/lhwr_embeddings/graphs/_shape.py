"""The shape of a tree, which an embedding keeps so that its fits can be drawn on it."""

from typing import Any

import numpy as np

from ._graph import Graph
from ._hierarchy import closure, deepest, upward_arcs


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
