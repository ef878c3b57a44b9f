"""Embed a graph by ranking. A node's positives are its ancestors, or in a network its neighbours."""

import math
from functools import partial
from typing import Annotated

import numpy as np
from scipy import sparse
from torch import Tensor

from ..graphs._graph import Graph
from ..graphs._hierarchy import closure
from ..shared._bootstrap import bootstrap_covariance
from ..shared._layout import Findings, Layout, Request
from ..shared._manifolds import Hyperboloid
from ..shared._starts import spectral_start
from ._loss import rank
from ._wedges import wedge_start

_STEPS, _REFITTING_STEPS = 600, 200


def embed_ranked(graph: Graph, request: Request) -> Layout:
    dim = request.dim or _dimension_for(len(graph.nodes))
    if graph.hierarchy:
        positives = closure(graph.arcs)
        notes = ["Ranking a hierarchy does not use the edge weights."] if graph.weighted else []
        start = wedge_start(positives, dim, request.rng)
    else:
        positives, notes = graph.links()
        sizes = list(spectral_start(positives, dim, request.rng))
        start = sizes[len(sizes) // 2]
    q = rank(start if request.start is None else request.start, positives, request.manifold, request.rng, _STEPS)
    scale = 1.0
    if graph.hierarchy and np.diff(graph.arcs.indptr).max() == 1:
        scale = _contraction(q, int(np.diff(positives.indptr).max()))
        notes.append(f"After training, the tree's radii were multiplied by {scale:.2g}, to suit local fits.")
    elif graph.hierarchy:
        notes.append(
            "Ranking sets even siblings far apart, and AICc then chooses too large a k. Prefer criterion='cv'."
        )
    covariance = None
    if request.uncertainty == "bootstrap":
        redraw = partial(_reweighted, q, scale, positives, graph.hierarchy, request.manifold)
        covariance = bootstrap_covariance(scale * q, redraw, request)
        notes.append("The ranking loss has no sampling model: its bootstrap shows sensitivity to the edges' weights.")
    return Layout(scale * q, covariance, lengths={}, findings=Findings(hierarchy=graph.hierarchy), notes=notes)


def _dimension_for(nodes: int) -> int:
    """More nodes need more directions to keep their branches apart."""
    if nodes <= 100:
        return 2
    return 4 if nodes <= 1000 else 8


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
    return scale * rank(q, weights if directed else (weights + weights.T).tocsr(), manifold, rng, _REFITTING_STEPS)
