"""Make a field's expected counts add up to the observed ones. See "Binary and count responses" in docs/methods.md.

Node effects give large counts less weight, so the fields alone expect too little where the counts have a long tail.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...glm._outcome import Outcome
from ...glm._scoring import global_fit
from .._fitted import FittedPrior

_MOST_LEVERAGE = 0.99


class Shift(NamedTuple):
    """What the constants gain."""

    coefficients: Annotated[Tensor, "p"]
    left_out: Annotated[Tensor, "n"]  # of each row's x' beta, when that row has no say in it

    @classmethod
    def of(cls, x: Annotated[Tensor, "n p"], outcome: Outcome, fitted: FittedPrior) -> "Shift":
        """It is the global fit with the field as its offset. Without node effects, that has nothing to add."""
        if outcome.is_gaussian or not fitted.prior.node_variance.any():
            return cls(torch.zeros_like(x[0]), torch.zeros_like(outcome.y))
        found = global_fit(x, replace(outcome, offset=outcome.with_offset((x * fitted.row_estimates).sum(1))))
        (responses, precision), linear = found.working, x @ found.coefficients
        assert precision is not None
        leverage = torch.linalg.qr(precision.sqrt()[:, None] * x).Q.square().sum(1).clamp(max=_MOST_LEVERAGE)
        return cls(found.coefficients, linear - leverage / (1 - leverage) * (responses - linear))
