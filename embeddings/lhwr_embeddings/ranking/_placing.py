"""Place new nodes in a ranked embedding. See "Placing new nodes" in docs/methods.md."""

from typing import Annotated

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.internal import among, stretch_matrix

from ..graphs._graph import Graph, binary, renumbered
from ..graphs._hierarchy import closure, deepest, upward_arcs
from ..graphs._lineage import ROOT_LINEAGE
from ..graphs._namesakes import trained_ancestors
from ..shared._layout import Anchors, Placement
from ..shared._manifolds import Hyperboloid
from ._loss import rank

_STEPS = 200


def place_ranked(
    graph: Graph, nodes: pd.Index, known: Anchors, manifold: Hyperboloid, rng: np.random.Generator
) -> Placement:
    """Each new node has a *guide* among the known ones, or -1. See "Placing new nodes" in docs/methods.md."""
    n = len(known.q)
    radii = known.q.norm(dim=1)
    all_links, _ = graph.links()
    links = renumbered(all_links, graph.nodes, nodes)
    if known.info["hierarchy"]:
        # A new node takes the direction of its guide, as far out as a typical node. Descending
        # the loss from there would pull it inwards, where no trained leaf lies.
        guide = _guides_in_hierarchy(graph, nodes, links, known)
        q = torch.nn.functional.normalize(known.q[guide]) * radii[guide, None].clamp(min=radii.median())
    else:
        guide = deepest(links[n:, :n], radii.numpy())
        between_new = sparse.block_diag([sparse.csr_array((n, n)), links[n:, n:]])
        start = known.q[guide] + 0.01 * torch.from_numpy(rng.standard_normal(known.q[guide].shape))
        q = rank(torch.cat([known.q, start]), binary(links - between_new), manifold, rng, _STEPS, fixed=n)[n:]
    covariance = None if known.covariance is None else _joint_covariance(q, guide, known.q, known.covariance)
    return Placement(q, covariance, unplaced=guide < 0)


def _guides_in_hierarchy(
    graph: Graph, nodes: pd.Index, links: Annotated[sparse.csr_array, "n+m n+m"], known: Anchors
) -> Annotated[ndarray, "m"]:
    """Each new node's outermost known ancestor, or failing that its outermost known neighbour."""
    n = len(known.q)
    radii = known.q.norm(dim=1).numpy()
    upward = upward_arcs(graph)
    if upward is None:
        return deepest(links[n:, :n], radii)
    ancestors = renumbered(closure(upward.arcs), graph.nodes, nodes)
    # A root above all other nodes has no direction to give. The source may show only a few of them.
    descendants = binary(ancestors + trained_ancestors(known.info, nodes))[:n, :n].sum(0)
    roots = [node for node, lineage in graph.lineages.items() if lineage == ROOT_LINEAGE]
    has_direction = (descendants < n - 1) & ~among(nodes[:n], roots)
    without_roots = sparse.diags_array(has_direction.astype(float))
    ancestor = deepest(binary(ancestors[n:, :n] @ without_roots), radii)
    neighbor = deepest(binary(links[n:, :n] @ without_roots), radii)
    return np.where(ancestor >= 0, ancestor, neighbor)


def _joint_covariance(
    q: Annotated[Tensor, "m d"],
    guide: Annotated[ndarray, "m"],
    anchors: Annotated[Tensor, "n d"],
    known: LocationCovariance,
) -> LocationCovariance:
    """A placed node moves with its guide, and errs as much again by itself.

    See "Placing new nodes" in docs/methods.md.
    """
    anchor_factor = known.internal.root()
    guide_factor = anchor_factor[guide]
    followed = stretch_matrix(q) @ stretch_matrix(anchors[guide], -1) @ guide_factor
    # Its own error is in units of distance: an angle that is small near the centre is a long way farther out.
    own = guide_factor @ guide_factor.mT
    factor = torch.cat([anchor_factor, followed])
    blocks = torch.cat([own.new_zeros(len(anchors), *own.shape[1:]), own])
    return LocationCovariance(factor, blocks, known.internal.draws)
