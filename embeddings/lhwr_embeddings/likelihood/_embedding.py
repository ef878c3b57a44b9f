"""Embed a network by the likelihood of its links."""

from functools import partial
from typing import Annotated

import numpy as np
from scipy import sparse
from torch import Tensor

from lhwr_torch import geometry
from lhwr_torch.internal import draw_links, from_normal

from ..graphs._graph import Graph, binary
from ..shared._bootstrap import bootstrap_covariance
from ..shared._layout import DimensionScore, Findings, Layout, Request
from ._ascent import ascend
from ._dimension import choose_dimension
from ._laplace import laplace_covariance
from ._model import Likelihood, State
from ._pairs import PairSource
from ._refining import prior_misfit, refine
from ._restarts import best_of_runs, best_of_starts
from ._weighting import UNRELATED, with_weights
from ._weights import Weights

_REFITTING_STEPS = 25
_LAPLACE_DRAWS = 128


def embed_network(graph: Graph, request: Request) -> Layout:
    links, notes = graph.links()
    likelihood = Likelihood(PairSource(links, sides=graph.sides), request.rng, given=request.prior)
    findings = Findings()
    if request.start is not None:
        search, findings["start_shortfall"] = refine(likelihood, request.start, request.restarts)
        notes.append(
            f"Refining the given points raised the links' log-likelihood by {findings['start_shortfall']:.0f}."
        )
    elif request.dim is None:
        choice = choose_dimension(likelihood)
        search = best_of_runs(likelihood, choice.begun, request.restarts)
        findings["hidden_link_auc"] = [DimensionScore(dim=dim, auc=auc) for dim, auc in choice.auc.items()]
    else:
        search = best_of_starts(likelihood, request.dim, request.restarts)
    state = search.best
    if graph.uses_weights:
        likelihood, state = with_weights(likelihood, state, graph.weights())
    layout = layout_at(likelihood, state, request)
    findings.update(layout.findings)
    findings["runs"] = search.runs
    return layout._replace(findings=findings, notes=notes + graph.notes_on_sides() + layout.notes + search.notes)


def layout_at(likelihood: Likelihood, state: State, request: Request) -> Layout:
    """With the covariance that is asked for."""
    covariance = None
    notes: list[str] = []
    if request.uncertainty == "bootstrap":
        covariance = bootstrap_covariance(state.q, partial(_redrawn, likelihood, state), request)
    elif request.uncertainty == "laplace":
        covariance, notes = laplace_covariance(likelihood, state, request.draws or _LAPLACE_DRAWS)
    if likelihood.source.sampled:
        notes.append("The graph is large, so its likelihood and information are estimated from sampled non-links.")
    findings = Findings(log_likelihood=likelihood.value(state))
    if likelihood.weights is not None:
        findings["weight_law"] = likelihood.weights.law._asdict()
        notes += [] if likelihood.weights.law.slope else [UNRELATED]
    layout = Layout(state.q, covariance, {"r0": state.r0, "T": state.T}, findings, notes)
    if likelihood.given is None:
        return layout
    findings["prior_misfit"], caveats = prior_misfit(likelihood, state)
    return layout._replace(notes=notes + caveats, has_prior=likelihood.given.is_given)


def _redrawn(fitted: Likelihood, state: State, rng: np.random.Generator) -> Annotated[Tensor, "N d"]:
    """The parametric bootstrap: draw a graph from the fitted model, and embed it from the fitted positions."""
    n, sides, given = len(state.q), fitted.source.sides, fitted.given and fitted.given.redrawn(state.q, rng)
    z = geometry.lift(from_normal(state.q))
    ends = draw_links(z, state.r0, state.T, -1.0, rng)
    ends = ends if sides is None else ends[sides[ends[:, 0]] != sides[ends[:, 1]]]
    logs = np.zeros(len(ends))
    if fitted.weights is not None:
        intercept, slope, sd = fitted.weights.law
        logs = rng.normal(intercept - slope * geometry.dist(z[ends[:, 0]], z[ends[:, 1]]).numpy(), sd)
    arcs = sparse.csr_array((np.exp(logs), tuple(ends.T)), shape=(n, n))
    weights = fitted.weights and Weights.of(arcs + arcs.T, fitted.weights.law)
    source = PairSource(binary(arcs + arcs.T), sides=sides)
    return ascend(Likelihood(source, rng, given=given, weights=weights), state, _REFITTING_STEPS).q
