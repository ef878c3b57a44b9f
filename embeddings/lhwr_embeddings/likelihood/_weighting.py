"""Refine an embedding of the links by their weights. See "Weights and sides" in docs/methods.md."""

from dataclasses import replace
from typing import Annotated

import torch
from scipy import sparse

from lhwr_torch.internal import stretch_matrix

from ..graphs._graph import binary
from ._ascent import ascend, improve
from ._model import Likelihood, State
from ._pairs import PairSource
from ._refining import with_fitted_link
from ._weights import WeightLaw, Weights

_ROUNDS, _LAST_STEPS = 8, 60
UNRELATED = "The weights do not fall with the distance, so they did not move the points. Are they lengths or costs?"


def with_weights(
    likelihood: Likelihood, state: State, weights: Annotated[sparse.csr_array, "N N"]
) -> tuple[Likelihood, State]:
    """From the optimum of the links alone, which in a dense graph were only the heaviest."""
    if weights.nnz != likelihood.source.links.nnz:
        likelihood = replace(likelihood, source=PairSource(binary(weights), sides=likelihood.source.sides))
        state = with_fitted_link(likelihood, state.q)
    likelihood = replace(likelihood, weights=Weights.of(weights, WeightLaw()).refitted(state.q, None))
    for _ in range(_ROUNDS):
        state = improve(likelihood, state, 1)
        likelihood = with_fitted_law(likelihood, state)
    return likelihood, ascend(likelihood, state, _LAST_STEPS)


def with_fitted_law(likelihood: Likelihood, state: State) -> Likelihood:
    assert likelihood.weights is not None
    to_frame, blocks = stretch_matrix(state.q), likelihood.precision_blocks(state.q, likelihood.score(state))
    covariances = to_frame @ torch.linalg.solve(blocks, to_frame)
    return replace(likelihood, weights=likelihood.weights.refitted(state.q, covariances))
