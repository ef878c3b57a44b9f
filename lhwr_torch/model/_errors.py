"""Assemble the parts of the coefficients' error at a set of targets."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._messages import check_choice
from ..smoothing._regression import Estimates, Regression
from ..smoothing._statistics import Calibration
from ..uncertainty._jacobians import propagate
from ..uncertainty._table import critical_value
from ._locations import Locations


def check_interval_options(level: float, method: str, errors: str) -> None:
    critical_value(level, 1)
    check_choice("method", method, ("total", "conditional"))
    check_choice("errors", errors, ("iid",))


@dataclass(eq=False)
class Targets:
    locations: Locations
    training: Annotated[Tensor, "n"] | None  # the training rows' nodes among these locations
    estimates: Estimates
    own: bool = False
    representation: Annotated[Tensor, "m p p"] | None = field(default=None, init=False)


@dataclass(eq=False)
class ErrorModel:
    regression: Regression
    calibration: Calibration
    recentered: bool

    def variances(self, targets: Targets, method: str, errors: str) -> Annotated[np.ndarray, "3 m p p"]:
        check_choice("method", method, ("total", "conditional"))
        check_choice("errors", errors, ("iid",))
        response = torch.diag_embed(self.calibration.stats.sigma2 * targets.estimates.unit_variance)
        parts = torch.stack([response, 0 * response, 0 * response])
        if method == "total":
            parts[2] += self.representation(targets)
        return parts.numpy()

    def representation(self, targets: Targets) -> Annotated[Tensor, "m p p"]:
        fit, where = self.regression, targets.locations
        if where.covariance is None or targets.training is None:
            return fit.x.new_zeros(())
        if targets.representation is None:
            targets.representation = propagate(
                fit.smoother,
                fit.x,
                fit.y,
                where.points,
                where.covariance,
                targets.training,
                where.index,
                self.recentered,
            )
        return targets.representation
