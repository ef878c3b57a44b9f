"""The error of a weighted sum of estimates over the rows. See "Effects and averages" in docs/methods.md."""

from typing import Annotated

import torch
from torch import Tensor

from ._bias_model import BiasModel
from ._contrasts import covariance_of_sums

# Beyond this many rows in a sum, half as many keep their places, and as many landmarks stand for the rest.
EXACT_UP_TO = 4000


def bias_covariance(
    model: BiasModel,
    x: Annotated[Tensor, "n p"],
    operators: Annotated[Tensor, "G p n"],
    weights: Annotated[Tensor, "G n p"],
) -> Annotated[Tensor, "G*p G*p"]:
    """That of ``operator (x' beta(z)) - sum_i weight_i beta(z_i)``, over the random fields."""
    loadings = model.loadings
    contrasts = operators * (x @ loadings.mT).mT[:, None, None] - weights.mT * loadings[:, None, :, None]
    # These are zero, unless a ridge shrinks the estimates.
    of_mean = operators @ (x @ model.mean) - weights.sum(1) * model.mean
    shrunk = torch.cat([contrasts.sum(3), of_mean[None]]).flatten(1)
    total = _of_contrasts(model, contrasts.flatten(1, 2))
    if len(x) > EXACT_UP_TO and len(weights) > 1:
        # Each sum gets the stand-ins that suit it best, and only the correlations come from common ones.
        variances = torch.cat([_of_contrasts(model, of_sum).diagonal() for of_sum in contrasts.unbind(1)])
        scales = (variances / total.diagonal()).nan_to_num(0, 0, 0).clamp(min=0).sqrt()
        total = scales[:, None] * total * scales
    return total + shrunk.mT @ shrunk


def _of_contrasts(model: BiasModel, contrasts: Annotated[Tensor, "fields B n"]) -> Annotated[Tensor, "B B"]:
    sites = model.space.rows
    if len(sites) <= EXACT_UP_TO:
        return covariance_of_sums(model, sites, contrasts[:, None])[0]
    sizes = contrasts.square().sum(0)
    importance = (sizes / sizes.sum(1, keepdim=True).clamp(min=1e-300)).sum(0)
    (used,) = importance.nonzero(as_tuple=True)
    stand_ins, kept = model.space.landmarks(EXACT_UP_TO // 2), importance.topk(EXACT_UP_TO // 2).indices
    stand_ins[kept] = kept
    places, position = stand_ins[used].unique(return_inverse=True)
    merged = contrasts.new_zeros(*contrasts.shape[:2], len(places)).index_add_(2, position, contrasts[..., used])
    return covariance_of_sums(model, sites[places], merged[:, None])[0]
