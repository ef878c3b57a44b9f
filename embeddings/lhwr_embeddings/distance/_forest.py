"""A forest in preorder, in which the path between any two nodes is found in constant time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy.sparse import csgraph

from ..graphs._graph import Graph, binary


@dataclass(frozen=True, eq=False)
class Forest:
    """Nodes go by their place in the order, where each is followed by all its descendants."""

    source: Annotated[ndarray, "N"]  # each node's position in the graph
    parent: Annotated[ndarray, "N"]  # -1 at a root
    depth: Annotated[ndarray, "N"]  # the length of the path from the root

    @classmethod
    def of(cls, graph: Graph, height: Annotated[ndarray, "N"]) -> "Forest":
        """Each tree is rooted at its node of greatest ``height``."""
        assert graph.lengths is not None
        links = binary(graph.arcs + graph.arcs.T)
        component = csgraph.connected_components(links, directed=False)[1]
        from_top = np.argsort(-height, kind="stable")
        roots = np.sort(from_top[np.unique(component[from_top], return_index=True)[1]])
        lengths = graph.lengths.maximum(graph.lengths.T).tocsr()
        starts, neighbors = links.indptr.tolist(), links.indices.tolist()
        steps = lengths[links.nonzero()].tolist() if links.nnz else []

        source: list[int] = []
        parent, depth = [], []
        stack = [(root, -1, 0.0) for root in roots.tolist()]
        while stack:
            node, above, distance = stack.pop()
            came_from = source[above] if above >= 0 else -1
            for link in range(starts[node], starts[node + 1]):
                if neighbors[link] != came_from:
                    stack.append((neighbors[link], len(source), distance + steps[link]))
            source.append(node)
            parent.append(above)
            depth.append(distance)
        return cls(np.array(source), np.array(parent), np.array(depth))

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def root(self) -> Annotated[ndarray, "N"]:
        return np.maximum.accumulate(np.where(self.parent < 0, np.arange(len(self)), 0))

    def above(self, chosen: Annotated[ndarray, "N"]) -> Annotated[ndarray, "N"]:
        """Whether a node is chosen, or an ancestor of one that is."""
        result = chosen.copy()
        for node in np.flatnonzero(self.parent >= 0)[::-1]:
            result[self.parent[node]] |= result[node]
        return result

    def subset(self, keep: Annotated[ndarray, "N"]) -> "Forest":
        """``keep`` holds the ancestors of all that it holds."""
        number = np.append(np.cumsum(keep) - 1, -1)
        return Forest(self.source[keep], number[self.parent[keep]], self.depth[keep])

    def joined(self, length: float) -> "Forest":
        """One tree, whose new root lies ``length`` above the old ones, and is no node of the graph."""
        return Forest(np.append(-1, self.source), np.append(-1, self.parent + 1), np.append(0.0, self.depth + length))

    def paths(self, a: Annotated[ndarray, "P"], b: Annotated[ndarray, "P"]) -> Annotated[ndarray, "P"]:
        """The path lengths between distinct nodes of one tree.

        Their last common ancestor is the shallowest parent of the nodes after the first, up to the second.
        """
        first, last = np.minimum(a, b) + 1, np.maximum(a, b)
        level = np.log2(last - first + 1).astype(int)
        shared = np.minimum(self._least_depths[level, first], self._least_depths[level, last + 1 - 2**level])
        return self.depth[a] + self.depth[b] - 2 * shared

    def partners(self, nodes: Annotated[ndarray, "P"], rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        """Most of ``nodes``, each with another node of its tree. Clades of every size get about as many pairs."""
        gap = (len(self) ** rng.random(len(nodes))).astype(int) * rng.choice([-1, 1], len(nodes))
        others = (nodes + gap) % len(self)
        usable = (others != nodes) & (self.root[others] == self.root[nodes])
        return nodes[usable], others[usable]

    @cached_property
    def _least_depths(self) -> Annotated[ndarray, "levels N"]:
        """Row ``k`` holds the least depth of the parents of the ``2^k`` nodes from each node on."""
        rows, width = [self.depth[self.parent]], 1
        while 2 * width <= len(self):
            rows.append(np.minimum(rows[-1], np.roll(rows[-1], -width)))
            width *= 2
        return np.stack(rows)
