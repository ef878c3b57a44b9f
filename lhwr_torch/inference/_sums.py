"""Weighted sums of the estimates, with all parts of their error. See "Effects and averages" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._error_parts import satterthwaite_df
from ._result import Result


class Sums(NamedTuple):
    estimate: Annotated[Tensor, "G p"]
    covariances: Annotated[Tensor, "3 G*p G*p"]
    response_df: Annotated[Tensor, "G p"]
    bias: Annotated[Tensor, "G p"]  # what the responses show of the error; its square is part of the variances

    @property
    def variances(self) -> Annotated[Tensor, "3 G p"]:
        return self.covariances.diagonal(0, 1, 2).unflatten(1, self.estimate.shape).clamp(min=0)

    def df(self, most: float) -> Annotated[Tensor, "G p"]:
        return satterthwaite_df(self.variances[0], self.variances.sum(0), self.response_df, most)


def weighted_sums(
    result: Result,
    weights: Annotated[Tensor, "G n p"],
    method: str,
    errors: str,
    codes: Annotated[np.ndarray, "n"] | None = None,
    of_population: bool = False,
) -> Sums:
    """One for each set of weights and each term. ``codes`` put the rows in groups that may differ beyond the model."""
    estimator = result.estimator
    error = estimator.sum_error(weights, method, errors, of_population)
    response, smoothing, representation = error.response, error.smoothing, torch.zeros_like(error.response)
    bias = torch.zeros_like(error.estimate)
    if method == "total":
        if result.locations.covariance is not None:
            representation = estimator.sum_representation(weights * result.own_targets.parts(method, errors).scales[2])
        if codes is not None and (of_groups := estimator.group_error(error, weights, codes, errors)) is not None:
            bias, mean_square = of_groups.mean, of_groups.mean.square() + of_groups.variance
            smoothing = _with_variances(smoothing, (mean_square.flatten() - response.diagonal()).clamp(min=0))
        if (reuse := result.own_targets.reuse(errors)) is not None:
            response = response + reuse.of_sums(weights).covariance((response + smoothing).diagonal()[None])[0]
    return Sums(error.estimate, torch.stack([response, smoothing, representation]), error.df, bias)


def _with_variances(
    covariance: Annotated[Tensor, "B B"], variances: Annotated[Tensor, "B"]
) -> Annotated[Tensor, "B B"]:
    """The same correlations."""
    before = covariance.diagonal()
    scales = torch.where(before > 0, variances.clamp(min=0) / before, 0).sqrt()
    return (scales[:, None] * covariance * scales).diagonal_scatter(variances)


def for_all_terms(weights: Annotated[np.ndarray, "G n"], result: Result) -> Annotated[Tensor, "G n p"]:
    return torch.from_numpy(weights)[..., None].expand(-1, -1, result.rows.x.shape[1])
