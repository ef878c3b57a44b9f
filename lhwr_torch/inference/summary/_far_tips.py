"""The advice to prune tips that have no rows and lie far from those that do."""

from typing import Annotated, Any

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph

from ...support._ids import find_ids, node_index
from ...support._notes import Caveat, Risk
from .._result import Result

_FAR = 3.0  # the tree's longest path, over the longest between rows


def far_tip_notes(result: Result) -> list[Caveat]:
    """The distance objective scales the whole tree to one depth, so a far tip crowds all others together."""
    locations = result.locations
    tree = locations.info("tree", None)
    if locations.embedding is None or locations.info("objective") != "distance" or not tree or not tree["length"]:
        return []
    rows = find_ids(node_index(tree["nodes"]), locations.embedding.nodes[locations.index.numpy()])
    if (rows < 0).any() or tree["parent"].count(-1) > 1:
        return []
    branches = _branches(tree)
    among_rows = _farthest(branches, _farthest(branches, rows[0], rows)[0], rows)[1]
    nodes = np.arange(len(tree["nodes"]))
    far_tip = _farthest(branches, rows[0], nodes)[0]
    longest = _farthest(branches, far_tip, nodes)[1]
    if not longest > _FAR * among_rows > 0:
        return []
    problem = (
        f"Tips without rows, such as {tree['nodes'][far_tip]!r}, make the tree's longest path "
        f"{longest / among_rows:.1f} times that between rows, so the embedding tells the rows apart less well."
    )
    return [Caveat(Risk.PRECISION, problem, "Prune the distant tips from the tree, and embed it again.")]


def _branches(tree: dict[str, Any]) -> Annotated[sparse.csr_array, "N N"]:
    parent, length = np.array(tree["parent"]), np.array(tree["length"], float)
    children = np.flatnonzero(parent >= 0)
    return sparse.csr_array((length[children], (children, parent[children])), shape=(len(parent), len(parent)))


def _farthest(branches: sparse.csr_array, start: int, among: Annotated[ndarray, "m"]) -> tuple[int, float]:
    """The node and its distance. In a tree, it is one end of the longest path among them."""
    distances = csgraph.dijkstra(branches, directed=False, indices=start)[among]
    return int(among[distances.argmax()]), float(distances.max())
