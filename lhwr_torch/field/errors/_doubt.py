"""The error that comes of not knowing how rough a field is. See "Choosing the scales" in docs/methods.md.

The prior has one roughness everywhere, estimated from few independent changes. Where the coefficient jumps, the
estimate lags behind and the residuals show it, so that is where the allowance goes.
"""

from typing import Annotated

import torch
from torch import Tensor

from .._fitted import FittedPrior
from ._pointwise import Noise, model_errors

_ROWS = 300


class Doubt:
    """Everything here is in standardised terms."""

    def __init__(self, fitted: FittedPrior, counted: Annotated[Tensor, "p"]) -> None:
        """Errors of the locations pass for roughness too, so the variance ``counted`` for them is allowance enough."""
        rows, posterior = fitted.rows, fitted.posterior
        self._posterior = posterior
        self._residuals = rows.y - (rows.x * fitted.coefficients).sum(1)
        sites = fitted.counted_space.rows[fitted.counted_space.spread_rows(_ROWS)]
        identity = torch.eye(len(counted), dtype=counted.dtype)
        node_variance = fitted.node_variance_of_coefficients("iid")
        _, smoothing, _ = model_errors(posterior, sites, Noise(fitted, "iid"), node_variance, identity)
        allowance = (fitted.unseen.doubt * smoothing.diagonal(0, 1, 2).mean(0) - counted).clamp(min=0)
        self._factor = (allowance / self._lag(sites).square().mean(0)).nan_to_num(0, 0).sqrt()

    def _lag(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "m p"]:
        """The estimates that the residuals would give."""
        return self._posterior.apply(self._residuals[:, None], sites)[..., 0]

    def covariance(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "m p p"]:
        errors = self._factor * self._lag(sites)
        return errors[:, :, None] * errors[:, None]
