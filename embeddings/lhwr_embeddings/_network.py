"""The likelihood objective from end to end: embed a network, and place new nodes in it."""

import math

import numpy as np
import pandas as pd
import torch

from ._graph import Graph, renumbered
from ._laplace import laplace_covariance, placed_covariance
from ._layout import Layout
from ._likelihood import Likelihood, State
from ._manifolds import Hyperboloid, at_limit
from ._pairs import PairSource
from ._starts import spectral_start, strain_start


def embed_network(
    graph: Graph, dim: int, uncertainty: str | None, manifold: Hyperboloid, rng: np.random.Generator
) -> Layout:
    links, notes = graph.links()
    likelihood, density = Likelihood(PairSource(links), manifold, rng), links.nnz / links.shape[0] ** 2
    states = []
    for start in (spectral_start, strain_start):
        sizes = (State(q, math.log(density / (1 - density)), 0.0) for q in start(links, dim, rng))
        states.append(likelihood.improve(max(map(likelihood.with_best_link, sizes), key=likelihood.value), 4))
    best = likelihood.ascend(likelihood.improve(max(states, key=likelihood.value), 6), 60, settle=True)
    info = {
        "objective": "likelihood",
        "r0": best.a / best.b,
        "T": 1 / best.b,
        "log_likelihood": likelihood.value(best),
        "at_radius_limit": at_limit(best.q),
        "notes": notes,
    }
    return Layout(best.q, laplace_covariance(likelihood, best) if uncertainty else None, info)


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
    state = likelihood.ascend(likelihood.improve(state, 4), 40, settle=True)
    covariance = known.covariance and placed_covariance(likelihood, state, known.covariance)
    return Layout(state.q, covariance, {"unplaced": np.diff(links.indptr) == 0})
