"""Place the new nodes of a tree among the known ones. See "The distance objective" in docs/methods.md."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from lhwr_torch.internal import find_ids, some, warn

from ..graphs._graph import Graph, binary
from ..graphs._hierarchy import is_forest
from ..shared._layout import Anchors, Placement
from ..shared._manifolds import Hyperboloid
from ._forest import Forest
from ._half_space import normal_coordinates, positions_and_levels
from ._steps import fit_positions

# Past this level, float64 no longer resolves short branches.
_LEVEL_LIMIT = 27.0
# Depths may differ from those of training by a hundredth of the tree's height, as after rounding.
_SAME_LEVEL = 0.18


def place_in_tree(
    graph: Graph, nodes: pd.Index, known: Anchors, manifold: Hyperboloid, rng: np.random.Generator
) -> Placement:
    """See "The distance objective" in docs/methods.md."""
    n, scale = len(known.q), known.lengths["branch_scale"]
    graph = _measured_as_in_training(graph, known.info["has_lengths"])
    number = find_ids(nodes, graph.nodes)
    u, level = np.zeros((len(nodes), known.q.shape[1] - 1)), np.full(len(nodes), np.inf)
    u[:n], level[:n] = (part.numpy() for part in positions_and_levels(known.q))

    forest = Forest.of(graph, height=-np.diff(graph.arcs.indptr) if graph.upward else -level[number])
    forest = forest.subset(np.isin(forest.root, forest.root[number[forest.source] < n]))
    number = number[forest.source]
    fixed = number < n
    q = known.q.new_zeros(len(nodes), known.q.shape[1])
    if not fixed.all():
        levels = _levels(forest, scale, fixed, level[number], nodes[number])
        positions = fit_positions(forest, scale, levels, fixed, u[number], rng)
        q[number] = normal_coordinates(positions, torch.from_numpy(levels))
    return Placement(q[n:], None, unplaced=~np.isin(np.arange(n, len(nodes)), number))


def _measured_as_in_training(graph: Graph, had_lengths: bool) -> Graph:
    if not is_forest(graph):
        raise ValueError("The distance objective places the nodes of a tree, but this graph has a cycle. Pass a tree.")
    if not had_lengths:
        if graph.dated:
            warn("The tree of the embedding had no branch lengths, so those of the new tree are not used.")
        return replace(graph, lengths=binary(graph.arcs))
    if not graph.dated and (graph.arcs.data == 1).all():
        raise ValueError("The tree of the embedding had branch lengths, but the new one has none. Pass a dated tree.")
    return replace(graph, lengths=graph.lengths if graph.dated else graph.arcs)


def _levels(
    forest: Forest, scale: float, fixed: Annotated[ndarray, "N"], level: Annotated[ndarray, "N"], ids: pd.Index
) -> Annotated[ndarray, "N"]:
    """A level is the scaled depth plus a shift, which is the same throughout a tree that agrees with training."""
    shift = np.where(fixed, level - scale * forest.depth, np.nan)
    typical = pd.Series(shift).groupby(forest.root).transform("median").to_numpy()
    moved = np.abs(shift - typical) > _SAME_LEVEL
    if moved.any():
        warn(
            f"The node(s) {some(ids[moved])} lie at other depths in this tree than in training. Known nodes do not "
            "move, so the new ones are placed only roughly. Use the same root and unit of length, or fit again."
        )
    for node in np.flatnonzero(~fixed):
        shift[node] = typical[node] if forest.parent[node] < 0 else shift[forest.parent[node]]
    level = scale * forest.depth + shift
    if np.abs(level).max() > _LEVEL_LIMIT:
        raise ValueError(
            f"The new node(s) {some(ids[np.abs(level) > _LEVEL_LIMIT])} lie far outside the range of depths of the "
            "training tree. Check the unit of the branch lengths, or fit again on the whole tree."
        )
    return level
