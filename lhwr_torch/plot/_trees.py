"""A tree as a circular dendrogram, cut down to the branches that lead to a fit's rows."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy import ndarray

from ..inference._result import Result
from ..support._ids import find_ids, node_index

_OPENING = 0.04  # the share of the circle between the last tip and the first
_STRAIGHT_BELOW = 0.05  # radians; a shorter arc is drawn as its chord


def tree_nodes_of_rows(result: Result) -> Annotated[ndarray, "n"] | None:
    """None unless the fit is on a tree, or its embedding records one that holds every row's node."""
    locations = result.locations
    if locations.tree is not None:
        return locations.nodes.numpy()
    tree = locations.info("tree", None)
    if tree is None or locations.embedding is None:
        return None
    nodes = find_ids(node_index(tree["nodes"]), locations.embedding.nodes[locations.index.numpy()])
    return nodes if (nodes >= 0).all() else None


def chosen_view(result: Result, view: str) -> str:
    """A fit on a tree alone has no other."""
    return "tree" if view == "auto" and result.locations.is_layout and result.locations.tree else view


@dataclass(frozen=True, eq=False)
class Dendrogram:
    parent: Annotated[ndarray, "N"]  # the last node is a root above all others
    order: list[int]  # the nodes that are drawn, each before its descendants
    angle: Annotated[ndarray, "N"]
    radius: Annotated[ndarray, "N"]
    rows: Annotated[ndarray, "n"]  # each row's node
    caption: str

    @classmethod
    def of(cls, result: Result) -> "Dendrogram":
        rows, tree = tree_nodes_of_rows(result), result.locations.info("tree", None)
        if (own := result.locations.tree) is not None:
            tree = {"parent": own.parent.tolist(), "length": None if own.lengths is None else own.lengths.tolist()}
        if rows is None:
            raise ValueError(
                "view='tree' needs a fit on a tree, or on a graph embedder's embedding of one with every row's node. "
                "Embed the whole tree again, or pass view='auto'."
            )
        top = len(tree["parent"])
        parent = np.array([*(top if above < 0 else above for above in tree["parent"]), top])
        order, children = _preorder(parent.tolist(), rows.tolist())
        length = tree["length"] or [1.0] * top
        depth, turn = np.zeros(top + 1), np.zeros(top + 1)
        for node in order[1:]:
            depth[node] = depth[parent[node]] + length[node]
        tips = [node for node in order if not children[node]]
        turn[tips] = (np.arange(len(tips)) + 0.5) / len(tips)
        for node in reversed(order):
            if children[node]:
                turn[node] = (turn[children[node][0]] + turn[children[node][-1]]) / 2
        # The picture starts at the last common ancestor of the rows.
        occupied = set(rows.tolist())
        while len(children[order[0]]) == 1 and order[0] not in occupied:
            order = order[1:]
        depth -= depth[order[0]]
        height = depth[order].max()
        caption = f"Branches to scale; {height:.3g} from the centre to the rim"
        if tree["length"] is None:
            caption = "Each branch is one step down the tree"
        angle = np.pi / 2 - 2 * np.pi * (_OPENING / 2 + (1 - _OPENING) * turn)
        return cls(parent, order, angle, depth / (height or 1), rows, caption)

    def frame(self, ax: Axes) -> Annotated[ndarray, "n 2"]:
        """Set up the axes, and return where the rows stand."""
        ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal", xticks=[], yticks=[], frame_on=False)
        ax.set_xlabel(self.caption, fontsize=9, color="0.3")
        return _cartesian(self.radius[self.rows], self.angle[self.rows])

    def draw_branches(self, ax: Axes, values: Annotated[ndarray, "n"] | None = None, **scale: Any) -> None:
        """Each branch takes the colour of the mean of ``values`` over the rows that it leads to."""
        nodes = np.array(self.order[1:], int)
        width = float(np.clip(30 / max(len(nodes), 1) ** 0.5, 0.4, 2))
        means = None if values is None else self.clade_means(values)
        is_short = np.abs(self.angle[nodes] - self.angle[self.parent[nodes]]) < _STRAIGHT_BELOW
        for chosen, steps in ((nodes[is_short], 2), (nodes[~is_short], 64)):
            above = self.parent[chosen]
            arcs = _cartesian(self.radius[above, None], np.linspace(self.angle[above], self.angle[chosen], steps).T)
            ends = _cartesian(self.radius[chosen], self.angle[chosen])
            paths = list(np.concatenate([arcs, ends[:, None]], 1))
            if means is None:
                ax.add_collection(LineCollection(paths, colors="0.8", linewidths=width, zorder=0))
            else:
                ax.add_collection(LineCollection(paths, array=means[chosen], linewidths=width, zorder=1, **scale))

    def mark(self, ax: Axes, node: int, label: str) -> None:
        """A clade's inner node."""
        disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 1.2}
        place = tuple(_cartesian(self.radius[node], self.angle[node]))
        ax.annotate(label, place, ha="center", va="center", fontsize=8, fontweight="bold", bbox=disc, zorder=4)

    def clade_means(self, values: Annotated[ndarray, "n"]) -> Annotated[ndarray, "N"]:
        total = np.bincount(self.rows, values, len(self.parent))
        count = np.bincount(self.rows, minlength=len(self.parent))
        for node in reversed(self.order[1:]):
            total[self.parent[node]] += total[node]
            count[self.parent[node]] += count[node]
        return total / count.clip(min=1)

    def beyond_rim(self) -> Annotated[ndarray, "n 2"]:
        """For each row, a place for a mark outside the tree."""
        return _cartesian(np.array(1.06), self.angle[self.rows])


def _preorder(parent: list[int], wanted: list[int]) -> tuple[list[int], list[list[int]]]:
    """The ``wanted`` nodes and their ancestors, from the last node down; and each node's children among them."""
    top = len(parent) - 1
    children: list[list[int]] = [[] for _ in parent]
    seen = {top}
    for node in sorted(wanted):
        while node not in seen:
            seen.add(node)
            children[parent[node]].append(node)
            node = parent[node]
    order, stack = [], [top]
    while stack:
        order.append(stack.pop())
        stack += reversed(children[order[-1]])
    return order, children


def _cartesian(radius: ndarray, angle: ndarray) -> Annotated[ndarray, "... 2"]:
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1)
