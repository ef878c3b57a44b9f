"""Joint draws of the field's response and smoothing errors. See "Joint errors" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...representation._factored import matrix_root
from .._fitted import FittedField, distinct
from .._prior import Component
from .._prior_draws import level_draws, located_draws, normals
from ._pointwise import NoiseCovariance


def response_draws(
    fitted: FittedField, errors: str, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "n p B"]:
    noise, cells = NoiseCovariance.of(fitted, errors), fitted.rows.cells
    draws = normals(rng, len(cells), count)
    blocks = cells.blocks_of(noise.assumed if noise.observed is None else noise.observed)
    for rows, covariances in zip(cells.by_node, blocks, strict=True):
        draws[rows] = matrix_root(covariances) @ draws[rows]
    return _estimates_from(fitted, draws)


def smoothing_draws(
    fitted: FittedField, errors: str, own_nodes: Component | None, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "n p B"]:
    """The errors of fits to noiseless responses, whose coefficients come from the prior."""
    sites, x = fitted.training.rows, fitted.data.x
    aimed_at, others = fitted.coefficient_components(errors, own_nodes)
    truth = x.new_zeros(*x.shape, count)
    if fitted.prior.located:
        truth += located_draws(fitted.prior.located, sites, count, rng)
    for component in aimed_at:
        if component not in fitted.prior.located:
            truth += level_draws(component, sites, count, rng)
    seen = sum((level_draws(component, sites, count, rng) for component in others), truth)
    return _estimates_from(fitted, fitted.rows.of_table(torch.einsum("np,npb->nb", x, seen))) - truth


def _estimates_from(fitted: FittedField, responses: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "n p B"]:
    first, position = distinct(fitted.training.rows)
    return fitted.posterior.apply(responses, fitted.training.rows[first])[position]
