"""The response term: under the model, or for uneven or clustered noise a sandwich of rescaled residuals.

See "The three parts of the error" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ...glm._outcome import variance_of
from .._regression import Regression
from .._smoother import LocalFits
from .._statistics import hat_rows
from ._bias_model import BiasModel
from ._smoothing import Bias


@dataclass(frozen=True, eq=False)
class ResponseNoise:
    """The noise as a multiple of independent unit draws, one for each row or for each cluster."""

    regression: Regression
    dispersion: float  # of the paper's interval, which has no model
    model: BiasModel | None
    estimates: Annotated[Tensor, "n"] | None  # for a sandwich, as ``noise_estimates`` gives them

    @property
    def clusters(self) -> Annotated[Tensor, "n"]:
        is_clustered = self.model is not None and self.model.is_clustered
        return self.regression.groups if is_clustered else torch.arange(len(self.regression.y))

    def loadings(self, fits: LocalFits, operator: Annotated[Tensor, "m p K"]) -> Annotated[Tensor, "m p K"]:
        """What each neighbour's draw adds to the estimates."""
        if self.model is None:
            return self.dispersion**0.5 * fits.whitened(operator)
        sd = self.model.row_variance(fits.near.gather(self.regression.x), fits.variances).sqrt()
        if self.estimates is not None:
            # Responses that are all alike leave no residuals, however little they say.
            sd = torch.where(fits.stabilised[:, None], sd, fits.near.gather(self.estimates) * fits.variances)
        return operator * sd[:, None]

    def of_fits(
        self, fits: LocalFits, operator: Annotated[Tensor, "m p K"]
    ) -> tuple[Annotated[Tensor, "m p p"], Annotated[Tensor, "m p"]]:
        """The covariance, and Satterthwaite's degrees of freedom: few clusters make a sandwich a noisy estimate."""
        scores = self.loadings(fits, operator)
        if self.model is None or self.estimates is None:
            return scores @ scores.mT, torch.full_like(operator[..., 0], torch.inf)
        by_cluster = _by_cluster(scores, self.regression, fits, self.model)
        scores = torch.where(fits.stabilised[:, None, None], scores, by_cluster)
        shares = _cluster_variances(operator, self.regression, fits, self.model)
        return scores @ scores.mT, shares.sum(2).square() / shares.square().sum(2)

    def of_sums(
        self,
        weights: Annotated[Tensor, "G n p"],
        operators: Annotated[Tensor, "G p n"],
        precision: Annotated[Tensor, "n"],
    ) -> tuple[Annotated[Tensor, "G*p G*p"], Annotated[Tensor, "G p"]]:
        """The same for weighted sums of the fits, whose summed ``operators`` are known."""
        regression, clusters = self.regression, self.clusters

        def by_cluster(values: Annotated[Tensor, "G p n"]) -> Annotated[Tensor, "G p clusters"]:
            return values.new_zeros(*values.shape[:2], int(clusters.max()) + 1).index_add_(2, clusters, values)

        summed = regression.summed_operators(weights, lambda fits: self.loadings(fits, fits.system.operator()))
        scores = by_cluster(summed).flatten(0, 1)
        if self.model is None or self.estimates is None:
            return scores @ scores.mT, torch.full_like(operators[..., 0], torch.inf)
        shares = by_cluster(operators.square() * self.model.row_variance(regression.x, variance_of(precision)))
        for loading in self.model.node_loadings(regression.x).unbind(1):
            shares += by_cluster(operators * loading).square()
        return scores @ scores.mT, shares.sum(2).square() / shares.square().sum(2)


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
