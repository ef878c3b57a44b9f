"""The ranking objective from end to end. A node's positives are its ancestors, or in a network its neighbours."""

import math
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ._graph import Graph, binary, renumbered
from ._hierarchy import closure, upward_arcs
from ._layout import Layout
from ._manifolds import Hyperboloid, at_limit
from ._ranking import rank
from ._starts import spectral_start
from ._wedges import deepest, wedge_start

_STEPS, _PLACING_STEPS = 600, 200


def embed_ranked(
    graph: Graph, dim: int, uncertainty: str | None, manifold: Hyperboloid, rng: np.random.Generator
) -> Layout:
    if graph.hierarchy:
        positives, notes = (
            closure(graph.arcs),
            ["Ranking a hierarchy does not use the edge weights."] * graph.weighted,
        )
        start = wedge_start(positives, dim, rng)
    else:
        positives, notes = graph.links()
        start = list(spectral_start(positives, dim, rng))[2]
    q = rank(start, positives, manifold, rng, _STEPS)
    info = {"objective": "ranking", "hierarchy": graph.hierarchy, "at_radius_limit": at_limit(q), "notes": notes}
    if graph.hierarchy and np.diff(graph.arcs.indptr).max() == 1:
        q = _contracted(q, int(np.diff(positives.indptr).max()))
        notes.append(
            f"After training, the tree's radii were scaled down to at most {q.norm(dim=1).max():.3g} curvature lengths."
        )
    elif graph.hierarchy:
        notes.append(
            "Ranking sets even siblings far apart, and AICc then chooses too large a k. Prefer criterion='cv'."
        )
    return Layout(q, None, info)


def _contracted(q: Annotated[Tensor, "n d"], depth: int) -> Annotated[Tensor, "n d"]:
    """Scale the radii into the smallest ball that has room for the tree.

    Ranking pushes leaves out until a row's own weight dwarfs all others in a local fit. Training within
    the small ball would not do: the loss cannot be met there, and scatters the subtrees.
    """
    return q * min(1, (max(math.log(len(q)), depth) + 1) / float(q.norm(dim=1).max()))


def place_ranked(
    graph: Graph, nodes: pd.Index, known: Layout, manifold: Hyperboloid, rng: np.random.Generator
) -> Layout:
    n, radii = len(known.q), known.q.norm(dim=1)
    links = renumbered(graph.links()[0], graph.nodes, nodes)
    beside = deepest(links[n:, :n], radii.numpy())
    if known.info["hierarchy"]:
        # A new node takes the direction of its deepest known ancestor, as far out as a typical node. Descending
        # the loss from there would pull it inwards, where no trained leaf lies.
        if (upward := upward_arcs(graph)) is not None:
            ancestor = deepest(renumbered(closure(upward), graph.nodes, nodes)[n:, :n], radii.numpy())
            beside = np.where(ancestor >= 0, ancestor, beside)
        q = torch.nn.functional.normalize(known.q[beside]) * radii[beside, None].clamp(min=radii.median())
    else:
        between_new = sparse.block_diag([sparse.csr_array((n, n)), links[n:, n:]])
        start = torch.cat(
            [known.q, known.q[beside] + 0.01 * torch.from_numpy(rng.standard_normal(known.q[beside].shape))]
        )
        q = rank(start, binary(links - between_new), manifold, rng, _PLACING_STEPS, fixed=n)[n:]
    return Layout(q, None, {"unplaced": beside < 0})
