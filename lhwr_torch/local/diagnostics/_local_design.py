"""How well each neighbourhood determines its fit."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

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
