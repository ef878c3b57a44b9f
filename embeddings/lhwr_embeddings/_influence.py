"""``link_influence``: which links a conclusion rests on."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from lhwr_torch import Embedding, Fit
from lhwr_torch.internal import among, edge_list, embedding_of, find_ids, mean_estimate_gradient, to_normal, warn

from ._labelling import unit_length
from .graphs._graph import Graph, read_graph
from .likelihood._model import Likelihood, State
from .likelihood._pairs import PairSource
from .likelihood._response import Optimum

_SAMPLING_ERROR = 0.05  # the most by which two estimates of a large graph's log-likelihood differ
_PATHS = (
    "The influences count only how a link moves the embedding. In a fit with links, its part in the components links "
    "and degree is held as it is."
)


def link_influence(fit: Fit, graph: Any, term: Any, rows: Any = None, *, seed: int | None = 0) -> pd.Series:
    """By (source, target): how the mean estimate of ``term`` over ``rows`` would change without that link.

    The largest changes come first. ``fit`` is of either estimator, on an embedding of ``graph`` by the likelihood.
    ``rows`` is a mask or holds labels of the index of ``X``; by default all count. ``seed`` fixes the sample of a large
    graph's non-links. The changes are approximate, and hold the bandwidth or the field's scales. At nodes with few
    links they are rough, so confirm one by removing the link and embedding with ``start=``.

    Only the path through the embedding counts. A fit with ``links`` also reads each link directly, and that is held.
    """
    embedding = _checked_embedding(fit)
    edges = edge_list(graph, "second_side" in embedding.info)
    embedded = _as_embedded(read_graph(edges), embedding)
    sides = among(embedded.nodes, embedding.info["second_side"]) if "second_side" in embedding.info else None
    links, _ = embedded.links()
    order, unit = torch.tensor(find_ids(embedding.nodes, embedded.nodes)), unit_length(embedding.curvature)
    r0, T = embedding.info["r0"], embedding.info["T"]
    state = State(to_normal(embedding.z[order, 1:] / unit), r0 / T, unit / T)

    # Each link once, and the way round that the source first lists it.
    ends = find_ids(embedded.nodes, edges.nodes)[edges.ends]
    ends = ends[(ends >= 0).all(1)]
    ends = ends[np.sort(np.unique(np.sort(ends, 1), axis=0, return_index=True)[1])]
    ends = ends[links[ends[:, 0], ends[:, 1]] > 0]

    likelihood = Likelihood(PairSource(links, sides=sides), np.random.default_rng(seed))
    if abs(likelihood.value(state) / embedding.info["log_likelihood"] - 1) > _SAMPLING_ERROR:
        raise ValueError("These are other links than the embedding was trained on. Pass the graph that was embedded.")
    optimum = Optimum(likelihood, state)
    gradient = unit * mean_estimate_gradient(fit, term, rows, unit * optimum.steps[order.argsort()])[order]
    changes = optimum.changes_without_links(gradient, torch.from_numpy(ends))
    index = pd.MultiIndex.from_arrays([embedded.nodes[column] for column in ends.T], names=["source", "target"])
    influences = pd.Series(changes, index, name="influence").iloc[np.argsort(-np.abs(changes), kind="stable")]
    influences.attrs["note"] = _PATHS
    if fit.internal.locations.links is not None:
        warn(_PATHS)
    return influences


def _checked_embedding(fit: Fit) -> Embedding:
    embedding = embedding_of(fit)
    if embedding is None or embedding.info.get("objective") != "likelihood":
        raise ValueError(
            "A link's influence is traced through the optimum of the link likelihood, but this fit's locations come "
            "from elsewhere. Embed the graph with objective='likelihood' (--objective likelihood), and fit again."
        )
    if "prior_misfit" in embedding.info:
        raise ValueError("A link's influence leaves out a prior, and this embedding had one. Embed without it.")
    if "weight_law" in embedding.info:
        raise ValueError("A link's influence leaves out the weights, which this embedding used. Embed without them.")
    if embedding.info["n_nodes"] != len(embedding.nodes):
        raise ValueError(
            "Some of this embedding's nodes were placed after training. Embed the whole graph, and fit again."
        )
    return embedding


def _as_embedded(graph: Graph, embedding: Embedding) -> Graph:
    """Without the nodes that training left out."""
    embedded = graph.without(graph.nodes[~among(graph.nodes, embedding.nodes)])
    found, trained = (len(embedded.nodes), embedded.n_links), (embedding.info["n_nodes"], embedding.info["n_links"])
    if found != trained:
        raise ValueError(
            f"The embedding was trained on {trained[0]} nodes and {trained[1]} links, but this graph has {found[0]} of "
            f"those nodes, with {found[1]} links. Pass the graph that was embedded."
        )
    return embedded
