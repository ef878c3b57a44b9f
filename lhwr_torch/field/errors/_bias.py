"""The error of a weighted sum of estimates over the rows. See "Group averages" in docs/methods.md."""

from typing import Annotated

import torch
from torch import Tensor

from ._contrasts import covariance_of_sums
from ._random_fields import RandomFields

# Beyond this many rows in a sum, half as many keep their places, and as many landmarks stand for the rest.
EXACT_UP_TO = 4000


def bias_variance(
    model: RandomFields,
    x: Annotated[Tensor, "n p"],
    operators: Annotated[Tensor, "G p n"],
    weights: Annotated[Tensor, "G n"],
) -> Annotated[Tensor, "G p"]:
    """That of ``operator (x' beta(z)) - sum_i weight_i beta(z_i)``, over the random fields."""
    loadings, sites = model.loadings, model.space.rows
    contrasts = operators * (x @ loadings.mT).mT[:, None, None] - weights[:, None] * loadings[:, None, :, None]
    totals = contrasts.sum(3)  # zero, unless a ridge shrinks the estimates
    of_mean = operators @ (x @ model.mean) - weights.sum(1, keepdim=True) * model.mean
    from_ridge = totals.square().sum(0) + of_mean.square()
    if len(sites) <= EXACT_UP_TO:
        return from_ridge + covariance_of_sums(model, sites, contrasts).diagonal(0, 1, 2)
    landmarks, variances = model.space.landmarks(EXACT_UP_TO // 2), []
    for of_sum in contrasts.unbind(1):
        sizes = of_sum.square().sum(0)
        importance = (sizes / sizes.sum(1, keepdim=True).clamp(min=1e-300)).sum(0)
        (used,) = importance.nonzero(as_tuple=True)
        stand_ins, kept = landmarks.clone(), importance.topk(EXACT_UP_TO // 2).indices
        stand_ins[kept] = kept
        places, position = stand_ins[used].unique(return_inverse=True)
        merged = of_sum.new_zeros(*of_sum.shape[:2], len(places)).index_add_(2, position, of_sum[..., used])
        variances.append(covariance_of_sums(model, sites[places], merged[:, None])[0].diagonal())
    return from_ridge + torch.stack(variances)
