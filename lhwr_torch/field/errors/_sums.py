"""The error of weighted sums of the field's estimates. See "Effects and averages" in docs/methods.md."""

from typing import Annotated

import torch
from torch import Tensor

from ...inference._estimator import SumError
from .._fitted import FittedField
from .._prior import Component
from ..kernels._kernels import first_rows
from ..solvers._condensed import times
from ..solvers._sandwich import shares_by_node
from ._pointwise import NoiseCovariance


def field_sums(
    fitted: FittedField,
    weights: Annotated[Tensor, "G n p"],
    errors: str,
    of_population: bool,
    own_nodes: Component | None = None,
) -> SumError:
    """If the locations were exact. Sums ``of_population`` leave out the components that are not centred."""
    rows, posterior, noise = fitted.rows, fitted.posterior, NoiseCovariance.of(fitted, errors)
    in_truth, others = fitted.coefficient_components(errors, own_nodes or fitted.prior.of_nodes)
    aimed_at = [each for each in in_truth if each.kernels.is_centered or not of_population]
    aims = weights.new_zeros(len(weights), len(rows.y), weights.shape[2]).index_add_(1, rows.cells.of_table, weights)
    operators = posterior.summed_operators(rows.sites, aims, [each for each in aimed_at if not each.is_of_nodes])
    flat = operators.flatten(0, 1).mT.contiguous()

    df = torch.full_like(operators[..., 0], torch.inf)
    if noise.observed is not None:
        shares = shares_by_node(operators, noise.assumed, rows.sites.nodes)
        df = shares.sum(2).square() / shares.square().sum(2)
    response = flat.mT @ times(noise.assumed if noise.observed is None else noise.observed, flat)
    smoothing = torch.zeros_like(response)
    for component in in_truth + others:
        # The error is a contrast of the component's effects: what the estimate takes of them, less what it aims at.
        contrasts = (rows.x @ component.basis.matrix).mT[:, :, None] * flat
        if component in aimed_at:
            contrasts -= torch.einsum("grp,pq->qrgp", aims, component.basis.matrix).flatten(2)
        covariance = posterior.prior_covariance(component, contrasts)
        smoothing += covariance
        if component.is_of_groups:
            # Satterthwaite's formula, on the scale of the response part.
            ratio = (covariance.diagonal() / response.diagonal()).view_as(df)
            df = 1 / (1 / df + ratio.square() / _between_groups_df(fitted, component))
    estimate = operators @ rows.y + weights.sum(1) * fitted.shift
    return SumError(estimate, response, smoothing, df, rows.on_table(operators))


def _between_groups_df(fitted: FittedField, component: Component) -> int:
    """The groups, less the terms that are constant within each."""
    groups, x = fitted.groups_of(component), fitted.data.x[fitted.training.counted]
    first = first_rows(groups)
    return max(1, len(first) - int((x == x[first][groups]).all(0).sum()))
