"""Assemble the parts of the coefficients' error at a set of targets."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._messages import check_choice
from ..smoothing._regression import Estimates, Regression
from ..smoothing._statistics import Calibration
from ..uncertainty._field_model import FieldModel, fit_field_model
from ..uncertainty._jacobians import propagate
from ..uncertainty._response import noise_estimates, sandwich
from ..uncertainty._smoothing import Bias
from ..uncertainty._table import critical_value
from ._locations import Locations


def check_interval_options(level: float, method: str, errors: str) -> None:
    critical_value(level, 1)
    check_choice("method", method, ("total", "conditional"))
    check_choice("errors", errors, ("iid", "robust", "cluster"))


class Parts(NamedTuple):
    """The response, smoothing and representation covariances, and the degrees of freedom of their sum."""

    covariances: Annotated[np.ndarray, "3 m p p"]
    df: Annotated[np.ndarray, "m p"]

    @property
    def variances(self) -> Annotated[np.ndarray, "3 m p"]:
        return self.covariances.diagonal(0, 2, 3).clip(min=0)


@dataclass(eq=False)
class Targets:
    locations: Locations
    training: Annotated[Tensor, "n"] | None  # the training rows' nodes among these locations
    estimates: Estimates
    known: dict[tuple[str, str], Parts] = field(default_factory=dict)

    @property
    def carries_error(self) -> bool:
        return self.locations.covariance is not None and self.training is not None


@dataclass(eq=False)
class ErrorModel:
    regression: Regression
    calibration: Calibration
    recentered: bool
    _models: dict[str, FieldModel] = field(default_factory=dict)

    def field_model(self, errors: str) -> FieldModel:
        if errors not in self._models:
            self._models[errors] = fit_field_model(self.regression, errors)
        return self._models[errors]

    def variances(
        self, targets: Targets, method: str, errors: str
    ) -> tuple[Annotated[np.ndarray, "3 m p"], Annotated[np.ndarray, "m p"]]:
        """The diagonals of ``parts``. Those of the paper's method need no further pass over the fits."""
        if (method, errors) != ("conditional", "iid"):
            parts = self.parts(targets, method, errors)
            return parts.variances, parts.df
        stats = self.calibration.stats
        response = stats.sigma2 * targets.estimates.unit_variance.numpy()
        return np.stack([response, 0 * response, 0 * response]), np.full(response.shape, stats.edf)

    def noise_variance(self, x: Annotated[Tensor, "m p"], method: str, errors: str) -> Annotated[Tensor, "m"]:
        if (method, errors) == ("conditional", "iid"):
            return x.new_full((len(x),), self.calibration.stats.sigma2)
        return self.field_model(errors).noise_variance(x)

    def parts(self, targets: Targets, method: str, errors: str) -> Parts:
        if (method, errors) not in targets.known:
            m, p = targets.estimates.coef.shape
            covariances, edf = self.regression.x.new_zeros(3, m, p, p), self.calibration.stats.edf
            if method == "total":
                covariances[2] = self._representation(targets)
            df = self._fill(covariances, targets, method, errors)
            covariances[:, targets.estimates.irregular | torch.from_numpy(targets.locations.unlocated)] = torch.nan
            variances = covariances.diagonal(0, 2, 3)
            df = (df * (variances.sum(0) / variances[0]).square()).nan_to_num(edf).clamp(max=edf)
            targets.known[method, errors] = Parts(covariances.numpy(), df.numpy())
        return targets.known[method, errors]

    def _fill(self, covariances: Tensor, targets: Targets, method: str, errors: str) -> Annotated[Tensor, "m p"]:
        """Fill in the response and smoothing parts, and return the degrees of freedom of the first."""
        regression, at = self.regression, targets.locations.z
        df, sigma2 = torch.full_like(targets.estimates.coef, torch.inf), self.calibration.stats.sigma2
        if method == "total" or errors != "iid":
            model = self.field_model(errors)
            sigma2, sites = model.sigma2, model.space.sites(at)
        bias = Bias(regression, model) if method == "total" else None
        noise = None if errors == "iid" else noise_estimates(regression, self.calibration.residuals, model, bias)
        for fits in regression.blocks(at):
            where, operator = fits.near.targets, fits.system.operator()
            if noise is None:
                covariances[0, where] = sigma2 * operator @ operator.mT
            else:
                covariances[0, where], df[where] = sandwich(regression, fits, operator, noise, model)
            if bias is not None:
                covariances[1, where] = bias.covariance(fits, operator, sites[where])
        return df

    def _representation(self, targets: Targets) -> Annotated[Tensor, "m p p"] | float:
        fit, where = self.regression, targets.locations
        if where.covariance is None or targets.training is None:
            return 0.0
        return propagate(
            fit.smoother, fit.x, fit.y, where.points, where.covariance, targets.training, where.index, self.recentered
        )
