"""Local condition numbers and variance inflation factors (Wheeler and Tiefelsdorf)."""

from typing import Annotated

import torch
from torch import Tensor

from ...glm._least_squares import singular_tolerance
from .._regression import Regression
from .._smoother import LocalFits


def collinearity(regression: Regression) -> Annotated[Tensor, "n 1+q"]:
    """From the weighted correlations of the ``q`` predictors. Both are infinite where a predictor is redundant."""
    predictors, tolerance = regression.x[:, regression.constant == 0], singular_tolerance(regression.x.dtype)
    if not predictors.shape[1]:
        return regression.x.new_ones(len(predictors), 1)

    def describe(fits: LocalFits) -> Annotated[Tensor, "m 1+q"]:
        w, x = (fits.weights / fits.weights.sum(1, keepdim=True))[..., None], fits.near.gather(predictors)
        x = x - x[:, :1]  # exact, so that a locally constant column becomes zero
        scaled = torch.nn.functional.normalize((x - (w * x).sum(1, keepdim=True)) * w.sqrt(), dim=1, eps=1e-300)
        values, vectors = torch.linalg.eigh(scaled.mT @ scaled)
        null = values < tolerance
        inflation = (vectors.square() / values.masked_fill(null, torch.inf)[:, None]).sum(2)
        redundant = (vectors.square() * null[:, None]).sum(2) > tolerance**0.5
        condition = (values[:, -1:] / values[:, :1]).sqrt().masked_fill(null[:, :1], torch.inf)
        return torch.cat([condition, inflation.masked_fill(redundant, torch.inf)], 1)

    return regression.per_row(describe)
