"""Links that form a tree, such as a phylogeny or a taxonomy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.sparse import csgraph

from ..geometry._branches import Branches
from ..readers.graphs._edge_list import EdgeList
from ..representation._embedding import Embedding
from ..support._ids import find_ids, node_index
from ..support._messages import some, warn
from ._links import IS_LAYOUT, Links

_ROUNDED_PATHS = 0.01  # a share of the mean path, by which two files of one tree may differ
_MIDPOINT = "The tree has no direction, so its root was put at the node nearest the middle of its longest path."


@dataclass(frozen=True, eq=False, kw_only=True)
class Tree(Links):
    """Several roots, as the kingdoms of a taxonomy are, hang from a node without an id. Its number is the last."""

    parent: Annotated[ndarray, "N"]  # -1 at a root
    lengths: Annotated[ndarray, "N"] | None  # of the branch above each node; None if each counts 1

    @classmethod
    def of(cls, nodes: pd.Index, parent: ndarray, lengths: ndarray | None, notes: tuple[str, ...]) -> "Tree":
        children = np.flatnonzero(parent >= 0)
        arcs = EdgeList(nodes, np.column_stack([children, parent[children]])).arcs()
        return cls(nodes, arcs, notes, parent=parent, lengths=lengths)

    @property
    def steps(self) -> Annotated[ndarray, "N"]:
        """The ``lengths``, or ones."""
        return np.ones(len(self.nodes)) if self.lengths is None else self.lengths

    @cached_property
    def branches(self) -> Branches:
        return self._rooted_at(len(self.nodes))

    def from_ancestor_of(self, nodes: Annotated[ndarray, "m"]) -> Branches:
        """Rooted at their last common ancestor, so that it does not matter whether other tips were pruned."""
        whole = self.branches
        return self._rooted_at(whole.nodes[whole.ancestor_of_all(whole.place[nodes])])

    def _rooted_at(self, root: int) -> Branches:
        count = len(self.nodes)
        ends = np.column_stack([np.arange(count), np.where(self.parent < 0, count, self.parent)])
        return Branches.of(ends, self.steps, root)

    @cached_property
    def tips(self) -> Annotated[ndarray, "T"]:
        """In preorder."""
        return self.branches.nodes[self.branches.sizes == 1]

    def holds(self, clade: int, nodes: Annotated[ndarray, "m"]) -> Annotated[ndarray, "m"]:
        """Whether each is the node ``clade``, or descends from it."""
        place, places = self.branches.place[clade], self.branches.place[nodes]
        return (place <= places) & (places < place + self.branches.sizes[place])

    def in_words(self) -> str:
        lengths = "each branch counts 1" if self.lengths is None else "with branch lengths"
        return f"a tree of {len(self.tips)} tips, {lengths}"

    def without(self, hidden: pd.Index) -> "Tree":
        """A node without rows has no say in a fit anyway."""
        return self

    def extended(self, other: Links) -> "Tree":
        """With the new nodes of ``other`` grafted on. The known ones keep their numbers and their paths."""
        if not isinstance(other, Tree):
            raise ValueError(
                "This fit is on a tree, but the new graph is none. Pass a tree with known tips and the new."
            )
        numbers = find_ids(self.nodes, other.nodes)
        is_new = numbers < 0
        if is_new.all():
            raise ValueError(
                f"The new tree has no node of training, such as {some(self.nodes[self.tips], 3)}. Add some."
            )
        numbers[is_new] = len(self.nodes) + np.arange(is_new.sum())
        grafted = self._with_grafts(other, numbers) if is_new.any() else self
        # The paths between successive tips cover all branches.
        here, there = grafted.paths(numbers[other.tips]), other.paths(other.tips)
        if len(here) and (differences := np.abs(here - there)).max() > _ROUNDED_PATHS * here.mean():
            worst = differences.argmax()
            warn(
                f"The path between {some(other.nodes[other.tips[worst : worst + 2]])} is {there[worst]:.4g} long in "
                f"this tree, but {here[worst]:.4g} in that of training, which counts. To change that, fit again on "
                "this tree."
            )
        return grafted

    def _with_grafts(self, other: "Tree", numbers: Annotated[ndarray, "M"]) -> "Tree":
        """A new node with a known descendant lies as far above that as in ``other``. The rest keep their parent."""
        new, there = np.flatnonzero(numbers >= len(self.nodes)), other.branches
        parent = np.append(self.parent, np.append(numbers, -1)[other.parent[new]])
        lengths = np.append(self.steps, other.steps[new])
        known = np.append(np.sort(there.place[np.flatnonzero(numbers < len(self.nodes))]), len(there))
        places = np.sort(there.place[new])[::-1]
        descendants = known[np.searchsorted(known, places)]
        is_above = descendants < places + there.sizes[places]
        for place, descendant in zip(places[is_above], descendants[is_above], strict=True):
            node, below = numbers[there.nodes[place]], numbers[there.nodes[descendant]]
            height = there.depths[descendant] - there.depths[place]
            while height > lengths[below] and parent[below] >= 0:
                below, height = parent[below], height - lengths[below]
            parent[node], lengths[node] = parent[below], max(0, lengths[below] - height)
            parent[below], lengths[below] = node, height
        return Tree.of(node_index([*self.nodes, *other.nodes[new]]), parent, lengths, self.notes)

    def paths(self, nodes: Annotated[ndarray, "m"]) -> Annotated[ndarray, "m-1"]:
        """The lengths of those between successive nodes."""
        places = self.branches.place[nodes]
        return self.branches.distances(places[:-1], places[1:])

    @cached_property
    def layout(self) -> Embedding:
        """Each node's place and depth. No kernel reads them."""
        branches = self.branches
        points = np.column_stack([np.linspace(0, 1, len(branches)), branches.depths / (branches.depths.max() or 1)])
        return Embedding(points[branches.place[:-1]], self.nodes, 0.0, None, {IS_LAYOUT: True, "description": "none"})


def tree_in(edges: EdgeList) -> Tree | None:
    """A connected graph without cycles is a tree. So is such a forest, if it is given as a hierarchy."""
    count, is_declared = len(edges.nodes), edges.hierarchy or edges.upward
    arcs = edges.matrix(np.ones(len(edges.ends)))
    parts = csgraph.connected_components(arcs, directed=False)[0]
    if (arcs + arcs.T).nnz != 2 * (count - parts) or (parts > 1 and not is_declared):
        return None
    first = np.unique(edges.ends.min(1) * count + edges.ends.max(1), return_index=True)[1]
    ends, notes, lengths = edges.ends[first], edges.notes, None if edges.lengths is None else edges.lengths[first]
    has_direction = edges.upward or (edges.directed and arcs.nnz == len(ends))
    ways = [way for way in (ends, ends[:, ::-1]) if has_direction and np.bincount(way[:, 0]).max() == 1]
    if not ways and parts > 1:
        return None
    if not ways:
        ways, notes = [_toward_midpoint(ends, np.ones(len(ends)) if lengths is None else lengths)], (*notes, _MIDPOINT)
    children, parents = ways[0].T
    parent, above = np.full(count, -1), np.zeros(count)
    parent[children], above[children] = parents, 1 if lengths is None else lengths
    return Tree.of(edges.nodes, parent, None if lengths is None else above, notes)


def _toward_midpoint(ends: Annotated[ndarray, "E 2"], lengths: Annotated[ndarray, "E"]) -> Annotated[ndarray, "E 2"]:
    """The same edges, from child to parent."""

    def distances_from(node: int) -> Annotated[ndarray, "N"]:
        branches = Branches.of(ends, lengths, node)
        return branches.depths[branches.place]

    from_one_end = distances_from(int(distances_from(0).argmax()))
    from_other_end = distances_from(int(from_one_end.argmax()))
    place = Branches.of(ends, lengths, int(np.maximum(from_one_end, from_other_end).argmin())).place
    return np.where((place[ends[:, 0]] > place[ends[:, 1]])[:, None], ends, ends[:, ::-1])
