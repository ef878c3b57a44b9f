"""The ranking objective from end to end. A node's positives are its ancestors, or in a network its neighbours."""

import math
from functools import partial
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.representation._normal import stretch_matrix
from lhwr_torch.support._ids import among

from ._bootstrap import bootstrap_covariance
from ._graph import Graph, binary, renumbered
from ._hierarchy import closure, upward_arcs
from ._layout import Layout, Request
from ._lineage import ROOT_LINEAGE
from ._manifolds import Hyperboloid, at_limit
from ._namesakes import trained_ancestors
from ._ranking import rank
from ._starts import spectral_start
from ._wedges import deepest, wedge_start

_STEPS, _LATER_STEPS = 600, 200


def embed_ranked(graph: Graph, request: Request) -> Layout:
    if graph.hierarchy:
        positives = closure(graph.arcs)
        notes = ["Ranking a hierarchy does not use the edge weights."] if graph.weighted else []
        start = wedge_start(positives, request.dim, request.rng)
    else:
        positives, notes = graph.links()
        start = list(spectral_start(positives, request.dim, request.rng))[2]
    q, scale = rank(start, positives, request.manifold, request.rng, _STEPS), 1.0
    if graph.hierarchy and np.diff(graph.arcs.indptr).max() == 1:
        scale = _contraction(q, int(np.diff(positives.indptr).max()))
        notes.append(f"After training, the tree's radii were multiplied by {scale:.2g}, to suit local fits.")
    elif graph.hierarchy:
        notes.append(
            "Ranking sets even siblings far apart, and AICc then chooses too large a k. Prefer criterion='cv'."
        )
    covariance, limited = None, at_limit(scale * q)
    if request.uncertainty == "bootstrap":
        redraw = partial(_reweighted, q, scale, positives, graph.hierarchy, request.manifold)
        covariance = bootstrap_covariance(scale * q, redraw, request)
        notes.append("The ranking loss has no sampling model: its bootstrap shows sensitivity to the edges' weights.")
    info = {"objective": "ranking", "hierarchy": graph.hierarchy, "at_radius_limit": limited, "notes": notes}
    return Layout(scale * q, covariance, info)


def _contraction(q: Annotated[Tensor, "n d"], depth: int) -> float:
    """The factor that takes the radii into the smallest ball that has room for the tree.

    Ranking pushes leaves out until a row's own weight dwarfs all others in a local fit. Training within
    the small ball would not do: the loss cannot be met there, and scatters the subtrees.
    """
    return min(1, (max(math.log(len(q)), depth) + 1) / float(q.norm(dim=1).max()))


def _reweighted(
    q: Tensor,
    scale: float,
    positives: sparse.csr_array,
    directed: bool,
    manifold: Hyperboloid,
    rng: np.random.Generator,
) -> Annotated[Tensor, "n d"]:
    """The Bayesian bootstrap: exponential weights resample the pairs, and cut no node loose."""
    weights = (positives if directed else sparse.triu(positives, format="csr")).copy()
    weights.data = rng.exponential(size=weights.nnz)
    return scale * rank(q, weights if directed else (weights + weights.T).tocsr(), manifold, rng, _LATER_STEPS)


def place_ranked(
    graph: Graph, nodes: pd.Index, known: Layout, manifold: Hyperboloid, rng: np.random.Generator
) -> Layout:
    n, radii = len(known.q), known.q.norm(dim=1)
    links = renumbered(graph.links()[0], graph.nodes, nodes)
    beside = deepest(links[n:, :n], radii.numpy())
    if known.info["hierarchy"]:
        # A new node takes the direction of its deepest known ancestor, as far out as a typical node. Descending
        # the loss from there would pull it inwards, where no trained leaf lies.
        upward = upward_arcs(graph)
        if upward is not None:
            ancestors = renumbered(closure(upward.arcs), graph.nodes, nodes)
            # A root above all other nodes has no direction to give. The source may show only a few of them.
            below = binary(ancestors + trained_ancestors(known.info, nodes))[:n, :n].sum(0)
            roots = [node for node, lineage in graph.lineages.items() if lineage == ROOT_LINEAGE]
            branches = sparse.diags_array(1.0 * ((below < n - 1) & ~among(nodes[:n], roots)))
            ancestor, beside = (deepest(binary(part[n:, :n] @ branches), radii.numpy()) for part in (ancestors, links))
            beside = np.where(ancestor >= 0, ancestor, beside)
        q = torch.nn.functional.normalize(known.q[beside]) * radii[beside, None].clamp(min=radii.median())
    else:
        between_new = sparse.block_diag([sparse.csr_array((n, n)), links[n:, n:]])
        start = known.q[beside] + 0.01 * torch.from_numpy(rng.standard_normal(known.q[beside].shape))
        q = rank(torch.cat([known.q, start]), binary(links - between_new), manifold, rng, _LATER_STEPS, fixed=n)[n:]
    return Layout(q, known.covariance and _followed(known, known.covariance, q, beside), {"unplaced": beside < 0})


def _followed(known: Layout, covariance: LocationCovariance, q: Tensor, beside: np.ndarray) -> LocationCovariance:
    """A placed node moves with the known node beside it, and errs as much again by itself."""
    factor = covariance.internal.root()
    followed = stretch_matrix(q) @ stretch_matrix(known.q[beside], -1) @ factor[beside]
    # Its own error is in units of distance: an angle that is small near the centre is a long way farther out.
    own = factor[beside] @ factor[beside].mT
    blocks = torch.cat([own.new_zeros(len(factor), *own.shape[1:]), own])
    return LocationCovariance(torch.cat([factor, followed]), blocks, covariance.internal.draws)
