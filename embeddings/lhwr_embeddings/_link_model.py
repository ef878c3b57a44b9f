"""``LinkModel``: the embedders' likelihood as a module that users train themselves."""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from lhwr_torch import Embedding
from lhwr_torch.internal import (
    check_count,
    check_points,
    from_normal,
    inverse_length,
    node_positions,
    some,
    to_normal,
    warn,
    wide,
    without_autocast,
)

from ._labelling import labelled, lorentz_points, unit_length
from .graphs._graph import read_graph
from .likelihood._embedding import layout_at
from .likelihood._loss import loss_of_weights, negative_log_posterior
from .likelihood._model import Likelihood, State
from .likelihood._pairs import PairSource
from .likelihood._refining import chance_shortfall, refine, shortfall_caveat, with_fitted_link
from .likelihood._weighting import with_weights
from .shared._given_prior import GivenPrior
from .shared._given_start import as_embedding, normal_start
from .shared._layout import Request
from .shared._manifolds import Hyperboloid, NormalCoordinates, within_limit
from .shared._starts import spectral_start

_BARE_PAIRS = Tensor, np.ndarray, list, tuple, pd.DataFrame  # graphs without an order of their nodes


class LinkModel(nn.Module):
    """The model ``P(i ~ j) = sigmoid((r0 - d_ij) / T)`` of a graph's links, with the embedders' priors.

    Its parameters are ``position``, a geoopt parameter with the normal coordinates of the ``nodes``, and ``r0`` and
    ``log_T``. ``start`` is an ``Embedding``, or Lorentz points in the order of the graph's nodes; the default is a
    spectral layout. ``seed`` fixes that layout, and the samples of a large graph's non-links. A ``prior``, as for
    the embedders, joins the loss, and is the default start. ``weighted`` and ``bipartite`` are as for the embedders
    too. The first adds the parameters ``weight_intercept`` and ``weight_slope``, and costs one embedding.

    >>> import geoopt, networkx as nx
    >>> model = LinkModel(nx.karate_club_graph())
    >>> optimizer, before = geoopt.optim.RiemannianAdam(model.parameters(), lr=0.05), model.loss().item()
    >>> for _ in range(20):
    ...     optimizer.zero_grad()
    ...     model.loss().backward()
    ...     _ = optimizer.step()
    >>> model.loss().item() < before
    True
    """

    _is_reordered = False  # that of a model which was pickled without it

    def __init__(
        self,
        graph: Any,
        dim: int | None = None,
        start: Any = None,
        *,
        curvature: float = -1.0,
        seed: int | None = 0,
        prior: Embedding | None = None,
        weighted: bool = False,
        bipartite: bool = False,
    ) -> None:
        """``dim`` is by default that of ``start``, or else 2."""
        super().__init__()
        dim = None if dim is None else check_count("dim", dim)
        self.curvature, self._unit = float(curvature), unit_length(curvature)
        self._seed, rng = seed, np.random.default_rng(seed)
        self._graph = read_graph(graph, weighted, bipartite)
        self.nodes = self._graph.nodes
        self._is_reordered = isinstance(graph, _BARE_PAIRS) and _are_shuffled_numbers(self.nodes)
        if not self._graph.arcs.nnz:
            raise ValueError(f"The graph's {len(self.nodes)} node(s) have no edges to explain. Check the source.")
        links, notes = self._graph.links()
        self._notes = notes + self._graph.notes_on_sides()
        given = None
        if prior is not None:
            given = GivenPrior.of(prior, self.nodes, self.curvature, dim)
            start, dim = prior if start is None else start, given.mean.shape[1]
        self._likelihood = Likelihood(PairSource(links, sides=self._graph.sides), rng, given=given)
        if start is None:
            layouts = list(spectral_start(links, dim or 2, rng))
        else:
            self._warn_of_order(start)
            start = as_embedding(start, self.nodes, curvature)
            q, notes = normal_start(start, self._graph, dim, rng)
            layouts, self._notes = [q], self._notes + notes
        state = max((with_fitted_link(self._likelihood, q) for q in layouts), key=self._likelihood.rough_value)
        if weighted:
            state = self._with_weights(state)
        self.position = NormalCoordinates().parameter(state.q)
        self.r0 = nn.Parameter(torch.tensor(state.r0 * self._unit, dtype=torch.float64))
        self.log_T = nn.Parameter(torch.tensor(math.log(state.T * self._unit), dtype=torch.float64))

    def _with_weights(self, start: State) -> State:
        """Free points could fit most weights exactly, so the weights' sd is that of an embedder's run, and stays."""
        self._likelihood, _ = with_weights(
            self._likelihood, refine(self._likelihood, start.q).search.best, self._graph.weights()
        )
        assert self._likelihood.weights is not None
        intercept, slope, _ = self._likelihood.weights.refitted(start.q, None).law
        self.weight_intercept = nn.Parameter(torch.tensor(intercept, dtype=torch.float64))
        self.weight_slope = nn.Parameter(torch.tensor(slope / self._unit, dtype=torch.float64))
        return with_fitted_link(self._likelihood, start.q)

    def extra_repr(self) -> str:
        return f"{len(self.nodes)} nodes, dim={self.position.shape[1]}, curvature={self.curvature:g}"

    def points(self) -> Annotated[Tensor, "N d+1"]:
        """The Lorentz points of the ``nodes``."""
        return lorentz_points(self.position, self.curvature)

    def forward(self, z: Annotated[Tensor, "N d+1"] | None = None) -> Annotated[Tensor, ""]:
        return self.loss(z)

    @without_autocast()
    def loss(self, z: Annotated[Tensor, "N d+1"] | None = None) -> Annotated[Tensor, ""]:
        """The negative log posterior, summed over the pairs, at the model's own points or at ``z``.

        Past 1,000 nodes it is an unbiased estimate, from the links and a new sample of the other pairs.
        """
        spatial = self._spatial(z)
        r0, T = wide(self.r0).to(spatial.device), wide(self.log_T).to(spatial.device).exp()
        loss = negative_log_posterior(self._likelihood, wide(spatial), r0 / T, self._unit / T)
        if self._likelihood.weights is not None:
            law = (wide(part).to(spatial.device) for part in (self.weight_intercept, self.weight_slope * self._unit))
            loss = loss + loss_of_weights(self._likelihood.weights, wide(spatial), *law)
        return loss.to(spatial.dtype)

    def shortfall(self, z: Annotated[Tensor, "N d+1"] | None = None) -> float:
        """By how much the links' log-likelihood would rise if these points were refined. It costs one embedding.

        Chance alone gives the true positions about ``N d / 2``. A covariance counts errors of that size, and no more.
        """
        return refine(replace(self._reseeded(), weights=None), self._normal(z)).shortfall

    def embedding(self, z: Annotated[Tensor, "N d+1"] | None = None) -> Embedding:
        """The model's own points, or ``z``, as they are, with the Laplace covariance of the links.

        ``info["shortfall"]`` holds their ``shortfall``. One beyond chance draws a warning, and a caveat in a fit.
        """
        likelihood, q = self._reseeded(), self._normal(z)
        if likelihood.weights is not None:
            law = likelihood.weights.refitted(q, None).law._replace(sd=likelihood.weights.law.sd)
            likelihood = replace(likelihood, weights=replace(likelihood.weights, law=law))
        state = with_fitted_link(likelihood, q)
        request = Request(q.shape[1], Hyperboloid(), likelihood.rng, "laplace", None, 0, None)
        layout, shortfall = layout_at(likelihood, state, request), self.shortfall(z)
        layout.findings["shortfall"] = shortfall
        notes = [*self._notes, *layout.notes]
        if shortfall > chance_shortfall(q):
            notes.append(shortfall_caveat(shortfall, q))
            warn(notes[-1])
        return labelled(
            self._graph, layout._replace(notes=notes), self.nodes, self.curvature, "LinkModel", "likelihood"
        )

    def _spatial(self, z: Any) -> Annotated[Tensor, "N d"]:
        """At unit curvature."""
        if z is None:
            return from_normal(self.position)
        if isinstance(z, Embedding | pd.DataFrame):
            given = as_embedding(z, self.nodes, self.curvature)
            return given.z[node_positions(given.nodes, self.nodes, "the graph"), 1:] * inverse_length(given.curvature)
        z = check_points(z, self.curvature)
        if z.ndim != 2 or len(z) != len(self.nodes):
            raise ValueError(
                f"z needs a Lorentz point for each of the {len(self.nodes)} nodes, in the order of model.nodes, "
                f"but it has the shape {list(z.shape)}."
            )
        self._warn_of_order(z)
        return z[:, 1:] / self._unit

    def _warn_of_order(self, z: Any) -> None:
        if self._is_reordered and not isinstance(z, Embedding | pd.DataFrame):
            warn(
                f"The points are read in the order of model.nodes, {some(self.nodes, 3)}, in which the pairs first "
                "name them. For points in the order 0, 1, 2, pass the pairs as an edge_index, [2, E]."
            )

    def _normal(self, z: Any) -> Annotated[Tensor, "N d"]:
        q = to_normal(self._spatial(z).detach().to("cpu", torch.float64))
        if not q.isfinite().all():
            raise ValueError("Some points are not finite, so training has diverged. Start again with a lower rate.")
        return within_limit(q)

    def _reseeded(self) -> Likelihood:
        """So that a result does not depend on the calls before it, and changes none after it."""
        return replace(self._likelihood, rng=np.random.default_rng(self._seed))


def _are_shuffled_numbers(nodes: pd.Index) -> bool:
    return set(nodes) == set(range(len(nodes))) and not nodes.is_monotonic_increasing
