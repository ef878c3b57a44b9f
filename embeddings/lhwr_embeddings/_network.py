"""The likelihood objective from end to end: embed a network, and place new nodes in it."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from lhwr_torch import geometry
from lhwr_torch.representation._normal import from_normal
from lhwr_torch.simulate._graphs import draw_links

from ._bootstrap import bootstrap_covariance
from ._graph import Graph, binary, renumbered
from ._laplace import laplace_covariance, placed_covariance
from ._layout import Layout, Request
from ._likelihood import Likelihood, State
from ._manifolds import Hyperboloid, at_limit
from ._pairs import PairSource
from ._restarts import best_of_starts

_REFITTING_STEPS, _LAPLACE_DRAWS = 25, 128


def embed_network(graph: Graph, request: Request) -> Layout:
    links, notes = graph.links()
    likelihood = Likelihood(PairSource(links), request.manifold, request.rng)
    best, runs, rivals = best_of_starts(likelihood, request.dim, request.restarts)
    covariance = None
    if request.uncertainty == "bootstrap":
        covariance = bootstrap_covariance(best.q, partial(_redrawn, best, request.manifold), request)
    elif request.uncertainty:
        covariance, doubts = laplace_covariance(likelihood, best, request.draws or _LAPLACE_DRAWS)
        notes += doubts
    if likelihood.source.sampled:
        notes.append("The graph is large, so its likelihood and information are estimated from sampled non-links.")
    info = {
        "objective": "likelihood",
        "r0": best.a / best.b,
        "T": 1 / best.b,
        "log_likelihood": likelihood.value(best),
        "runs": runs,
        "at_radius_limit": at_limit(best.q),
        "notes": notes + rivals,
    }
    return Layout(best.q, covariance, info)


def _redrawn(state: State, manifold: Hyperboloid, rng: np.random.Generator) -> torch.Tensor:
    """Draw a graph from the fitted model, and embed it from the fitted positions."""
    n, ends = len(state.q), draw_links(geometry.lift(from_normal(state.q)), state.a / state.b, 1 / state.b, -1.0, rng)
    arcs = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(n, n))
    return Likelihood(PairSource(binary(arcs + arcs.T)), manifold, rng).ascend(state, _REFITTING_STEPS).q


def place_in_network(
    graph: Graph, nodes: pd.Index, known: Layout, manifold: Hyperboloid, rng: np.random.Generator
) -> Layout:
    """The most likely position of each new node, given its links and its non-links to the known nodes."""
    n, dim = known.q.shape
    links = renumbered(graph.links()[0], graph.nodes, nodes)[n:, :n]
    likelihood = Likelihood(PairSource(links, own=False), manifold, rng, known.q, learns_link=False)
    direction = torch.from_numpy(links @ known.q.numpy() + 1e-3 * rng.standard_normal((links.shape[0], dim)))
    start = torch.nn.functional.normalize(direction) * known.q.norm(dim=1).median()
    state = State(start, known.info["r0"] / known.info["T"], 1 / known.info["T"])
    state = likelihood.ascend(likelihood.improve(state, 4), 40)
    covariance = known.covariance and placed_covariance(likelihood, state, known.covariance)
    return Layout(state.q, covariance, {"unplaced": np.diff(links.indptr) == 0})
