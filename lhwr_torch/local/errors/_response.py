"""The response term: under the model, or for uneven or clustered noise a sandwich of rescaled residuals.

See "The three parts of the error" in docs/methods.md.
"""

from typing import Annotated

import torch
from torch import Tensor

from ...glm._outcome import variance_of
from .._regression import Regression
from .._smoother import LocalFits
from .._statistics import hat_rows
from ._bias_model import BiasModel
from ._smoothing import Bias


def under_model(
    regression: Regression, fits: LocalFits, operator: Annotated[Tensor, "m p K"], model: BiasModel
) -> Annotated[Tensor, "m p p"]:
    """With independent rows."""
    if fits.working.precision is None:
        return model.sigma2 * operator @ operator.mT
    return (operator * model.row_variance(fits.near.gather(regression.x), fits.variances)[:, None]) @ operator.mT


def noise_estimates(
    regression: Regression, residuals: Annotated[Tensor, "n"], model: BiasModel, bias: Bias | None
) -> Annotated[Tensor, "n"]:
    """Residuals scaled so that, under the model, each has the variance of its row's noise, times its precision.

    A residual is too small by the row's own leverage, as in HC2, and too large by the smoothing ``bias``.
    """

    def residual_variance(fits: LocalFits) -> Annotated[Tensor, "m"]:
        near, operator = fits.near, fits.system.operator()
        own_row = (near.index == near.targets[:, None]).double()
        residual_weights = own_row - hat_rows(regression, fits, operator)  # a row of I - S
        total = _cluster_variances(residual_weights[:, None], regression, fits, model).sum((1, 2))
        if bias is None:
            return total
        x = regression.x[near.targets, :, None]
        squared_bias = x.mT @ bias.covariance(fits, operator, model.space.rows[near.targets]) @ x
        return total + squared_bias[:, 0, 0]

    expected = regression.per_row(residual_variance)
    noise = model.noise_variance(regression.x, variance_of(regression.outcome.row_weights))
    # A row that its own fit reproduces leaves no residual, so the model's variance stands in.
    scaled = torch.where(expected > 1e-8 * noise, residuals * (noise / expected).sqrt(), noise.sqrt())
    return regression.outcome.weighted(scaled)


def sandwich(
    regression: Regression,
    fits: LocalFits,
    operator: Annotated[Tensor, "m p K"],
    noise: Annotated[Tensor, "n"],
    model: BiasModel,
) -> tuple[Annotated[Tensor, "m p p"], Annotated[Tensor, "m p"]]:
    """The covariance, and Satterthwaite's degrees of freedom: few clusters make it a noisy estimate."""
    scores = _by_cluster(operator * (fits.near.gather(noise) * fits.variances)[:, None], regression, fits, model)
    shares = _cluster_variances(operator, regression, fits, model)
    return scores @ scores.mT, shares.sum(2).square() / shares.square().sum(2)


def summed_sandwich(
    regression: Regression, operators: Annotated[Tensor, "G p n"], noise: Annotated[Tensor, "n"], model: BiasModel
) -> tuple[Annotated[Tensor, "G*p G*p"], Annotated[Tensor, "G p"]]:
    """The same for operators on all rows."""
    clusters = regression.groups if model.is_clustered else torch.arange(len(noise))

    def by_cluster(values: Annotated[Tensor, "G p n"]) -> Annotated[Tensor, "G p clusters"]:
        return values.new_zeros(*values.shape[:2], int(clusters.max()) + 1).index_add_(2, clusters, values)

    variances = variance_of(regression.outcome.row_weights)
    shares = by_cluster(operators.square() * model.row_variance(regression.x, variances))
    for loading in model.node_loadings(regression.x).unbind(1):
        shares += by_cluster(operators * loading).square()
    scores = by_cluster(operators * noise * variances).flatten(0, 1)
    return scores @ scores.mT, shares.sum(2).square() / shares.square().sum(2)


def _cluster_variances(
    weights: Annotated[Tensor, "m r K"], regression: Regression, fits: LocalFits, model: BiasModel
) -> Annotated[Tensor, "m r K"]:
    """What each cluster adds, under the model, to the variance of a weighted sum of the noise."""
    x = fits.near.gather(regression.x)
    total = _by_cluster(weights.square() * model.row_variance(x, fits.variances)[:, None], regression, fits, model)
    if model.is_clustered:
        for loading in model.node_loadings(x).unbind(2):
            total += _by_cluster(weights * loading[:, None], regression, fits, model).square()
    return total


def _by_cluster(
    values: Annotated[Tensor, "m r K"], regression: Regression, fits: LocalFits, model: BiasModel
) -> Annotated[Tensor, "m r K"]:
    """Sums over the rows of each node, if the model clusters them, in as many of the columns as are needed."""
    if not model.is_clustered:
        return values
    nodes = fits.near.gather(regression.groups)
    # A node's rank among the neighbours' nodes is a column that all its rows agree on.
    first = torch.searchsorted(nodes.sort(1).values, nodes)
    return torch.zeros_like(values).scatter_add(2, first[:, None].expand_as(values), values)
