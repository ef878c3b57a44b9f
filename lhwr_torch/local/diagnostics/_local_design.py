"""How well each neighbourhood determines its fit, and its collinearity as in Wheeler and Tiefelsdorf."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...glm._least_squares import singular_tolerance
from .._regression import Regression
from .._smoother import LocalFits


def local_design(regression: Regression, residuals: Annotated[Tensor, "n"]) -> dict[str, np.ndarray]:
    """The size of each neighbourhood, the spectrum of its ``X'WX``, and its weighted R2."""
    smoother, targets = regression.smoother, regression.targets()

    outcome = regression.outcome
    responses = outcome.working().responses if outcome.is_gaussian else outcome.y

    def describe(fits: LocalFits) -> Annotated[Tensor, "m 8"]:
        near, w = fits.near, fits.weights
        offsets = smoother.offsets(targets[near.targets], near.gather(regression.rows))
        design, y = smoother.design(near.gather(regression.x), offsets), near.gather(responses)
        spectrum = torch.linalg.eigvalsh((design * w[..., None]).mT @ design).clamp(min=0)
        spread = (w * (y - (w * y).sum(1, keepdim=True) / w.sum(1, keepdim=True)).square()).sum(1)
        columns = [
            fits.squared_radius[:, 0].sqrt(),
            w.sum(1).square() / w.square().sum(1),
            (w > 0).sum(1),
            spectrum[:, 0],
            spectrum[:, -1] / spectrum[:, 0],
            torch.where(spread > 0, 1 - (w * near.gather(residuals).square()).sum(1) / spread, torch.nan),
            fits.system.singular,
            fits.stabilised,
        ]
        return torch.stack([column.double() for column in columns], 1)

    names = ("radius", "n_eff", "n_positive", "min_eigenvalue", "condition", "r2", "singular", "stabilised")
    table = dict(zip(names, regression.per_row(describe).numpy().T, strict=True))
    stabilised = table.pop("stabilised") > 0
    table |= {"n_positive": table["n_positive"].astype(int), "singular": table["singular"] > 0}
    return table if outcome.is_gaussian else table | {"stabilised": stabilised}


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
