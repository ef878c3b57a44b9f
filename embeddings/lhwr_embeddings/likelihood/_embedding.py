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
from ..shared._given_prior import GivenPrior
from ..shared._layout import DimensionScore, Findings, Layout, Request
from ..shared._manifolds import Hyperboloid
from ._ascent import ascend
from ._dimension import choose_dimension
from ._laplace import laplace_covariance
from ._model import Likelihood, State
from ._pairs import PairSource
from ._refining import prior_misfit, refine
from ._restarts import best_of_runs, best_of_starts

_REFITTING_STEPS = 25
_LAPLACE_DRAWS = 128


def embed_network(graph: Graph, request: Request) -> Layout:
    links, notes = graph.links()
    likelihood = Likelihood(PairSource(links), request.manifold, request.rng, given=request.prior)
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
    layout = layout_at(likelihood, search.best, request)
    findings.update(layout.findings)
    findings["runs"] = search.runs
    return layout._replace(findings=findings, notes=notes + layout.notes + search.notes)


def layout_at(likelihood: Likelihood, state: State, request: Request) -> Layout:
    """With the covariance that is asked for."""
    covariance = None
    notes: list[str] = []
    if request.uncertainty == "bootstrap":
        covariance = bootstrap_covariance(
            state.q, partial(_redrawn, state, request.manifold, likelihood.given), request
        )
    elif request.uncertainty == "laplace":
        covariance, notes = laplace_covariance(likelihood, state, request.draws or _LAPLACE_DRAWS)
    if likelihood.source.sampled:
        notes.append("The graph is large, so its likelihood and information are estimated from sampled non-links.")
    findings = Findings(log_likelihood=likelihood.value(state))
    layout = Layout(state.q, covariance, {"r0": state.r0, "T": state.T}, findings, notes)
    if likelihood.given is None:
        return layout
    findings["prior_misfit"], caveats = prior_misfit(likelihood, state)
    return layout._replace(notes=notes + caveats, has_prior=likelihood.given.is_given)


def _redrawn(
    state: State, manifold: Hyperboloid, given: GivenPrior | None, rng: np.random.Generator
) -> Annotated[Tensor, "N d"]:
    """The parametric bootstrap: draw a graph from the fitted model, and embed it from the fitted positions."""
    n, given = len(state.q), None if given is None else given.redrawn(state.q, rng)
    ends = draw_links(geometry.lift(from_normal(state.q)), state.r0, state.T, -1.0, rng)
    arcs = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(n, n))
    likelihood = Likelihood(PairSource(binary(arcs + arcs.T)), manifold, rng, given=given)
    return ascend(likelihood, state, _REFITTING_STEPS).q
