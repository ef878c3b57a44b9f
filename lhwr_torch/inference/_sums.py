"""Weighted sums of the estimates, with all parts of their error. See "Effects and averages" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._error_parts import representation_cap, satterthwaite_df
from ._result import Result


class Sums(NamedTuple):
    estimate: Annotated[Tensor, "G p"]
    covariances: Annotated[Tensor, "3 G*p G*p"]
    df: Annotated[Tensor, "G p"]
    bias: Annotated[Tensor, "G p"]  # what the responses show of the error; its square is part of the variances

    @property
    def variances(self) -> Annotated[Tensor, "3 G p"]:
        return self.covariances.diagonal(0, 1, 2).unflatten(1, self.df.shape).clamp(min=0)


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
    response, smoothing, representation = error.response, error.smoothing, error.representation
    bias = torch.zeros_like(error.estimate)
    if representation.any():
        # Independent scatter averages out over the nodes.
        nodes = result.locations.index.unique(return_inverse=True)[1]
        by_node = torch.zeros_like(weights).index_add_(1, nodes, weights)
        cap = representation_cap(error.sampling_variance, by_node.square().sum(1) * estimator.variance_cap(errors))
        representation = _with_variances(representation, representation.diagonal().minimum(cap.flatten()))
    if method == "total":
        of_groups = estimator.group_error(
            error, weights, np.zeros(weights.shape[1], int) if codes is None else codes, errors
        )
        if of_groups is not None:
            bias, mean_square = of_groups.mean, of_groups.mean.square() + of_groups.variance
            smoothing = _with_variances(smoothing, (mean_square.flatten() - response.diagonal()).clamp(min=0))
        if (reuse := result.own_targets.reuse(errors)) is not None:
            response = response + reuse.of_sums(weights).covariance((response + smoothing).diagonal()[None])[0]
    sums = Sums(error.estimate, torch.stack([response, smoothing, representation]), error.df, bias)
    return sums._replace(df=satterthwaite_df(sums.variances[0], sums.variances.sum(0), error.df, estimator.df))


def _with_variances(
    covariance: Annotated[Tensor, "B B"], variances: Annotated[Tensor, "B"]
) -> Annotated[Tensor, "B B"]:
    """The same correlations."""
    before = covariance.diagonal()
    scales = torch.where(before > 0, variances.clamp(min=0) / before, 0).sqrt()
    return (scales[:, None] * covariance * scales).diagonal_scatter(variances)


def for_all_terms(weights: Annotated[np.ndarray, "G n"], result: Result) -> Annotated[Tensor, "G n p"]:
    return torch.from_numpy(weights)[..., None].expand(-1, -1, result.rows.x.shape[1])
