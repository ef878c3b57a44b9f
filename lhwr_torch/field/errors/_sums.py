"""The error of weighted sums of the field's estimates. See "Group averages" in docs/methods.md."""

from typing import Annotated

import torch
from torch import Tensor

from ...inference._estimator import SumError
from .._fitted import FittedPrior
from ..solvers._condensed import times
from ._bias import bias_variance
from ._pointwise import Noise, shares_by_node


def field_sum_error(
    fitted: FittedPrior, weights: Annotated[Tensor, "G n"], errors: str, node_variance: Annotated[Tensor, "p"] | None
) -> SumError:
    """If the locations were exact.

    ``node_variance`` is the part of the prior's that counts as smoothing error. With None, that error is left out.
    """
    rows, noise = fitted.rows, Noise(fitted, errors)
    operators = fitted.basis @ fitted.posterior.summed_operators(fitted.all_rows.rows, weights)
    shares = shares_by_node(operators, noise.assumed, rows.nodes)
    response, df = shares.sum(2), torch.full_like(operators[..., 0], torch.inf)
    if noise.observed is not None:
        df = response.square() / shares.square().sum(2)
        response = shares_by_node(operators, noise.observed, rows.nodes).sum(2)
    on_table = times(rows.rotation.T, operators.flatten(0, 1).mT.contiguous()).mT.unflatten(0, response.shape)
    smoothing = torch.zeros_like(response)
    if node_variance is not None:
        smoothing = bias_variance(fitted.random_fields(node_variance), fitted.x, on_table, weights)
    if node_variance is not None and not fitted.node_effects_are_noise(errors):
        # The rest of the node effects still reaches the estimates through the responses.
        x = rows.by_node(rows.x)
        rest = rows.block_diagonal((x * (fitted.prior.node_variance - node_variance)) @ x.mT)
        smoothing += shares_by_node(operators, rest, rows.nodes).sum(2)
    return SumError(response, smoothing, torch.zeros_like(response), df, on_table)
