"""Assemble the parts of the coefficients' error at a set of targets."""

from dataclasses import dataclass, field
from itertools import starmap
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..fields._marginal_likelihood import fit_field_model
from ..geometry._neighbors import NeighborSearch
from ..inputs._locations import Locations
from ..smoothing._regression import Estimates, Regression
from ..smoothing._smoother import LocalFits
from ..smoothing._statistics import Calibration
from ..support._messages import check_choice, warn
from ..support._parallel import parallel_map
from ..uncertainty._jacobians import propagate
from ..uncertainty._response import noise_estimates, sandwich
from ..uncertainty._smoothing import Bias
from ..uncertainty._table import critical_value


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
    _biases: dict[str, Bias] = field(default_factory=dict)

    def bias(self, errors: str) -> Bias:
        if errors not in self._biases:
            self._biases[errors] = Bias(self.regression, *fit_field_model(self.regression, errors))
        return self._biases[errors]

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
        return self.bias(errors).model.noise_variance(x)

    def parts(self, targets: Targets, method: str, errors: str) -> Parts:
        if (method, errors) not in targets.known:
            if errors == "cluster" and not self.regression.shares_groups:
                warn("No rows share a node, so errors='cluster' is the same as 'robust'. Index X by node to cluster.")
            response, smoothing, df = self._response_and_smoothing(targets.locations.z, method, errors)
            covariances = torch.stack([response, smoothing, torch.zeros_like(response)])
            if method == "total" and targets.carries_error:
                covariances[2] = self._representation(targets)
            covariances[:, targets.estimates.irregular | torch.from_numpy(targets.locations.unlocated)] = torch.nan
            variances, edf = covariances.diagonal(0, 2, 3), self.calibration.stats.edf
            df = (df * (variances.sum(0) / variances[0]).square()).nan_to_num(edf).clamp(max=edf)
            targets.known[method, errors] = Parts(covariances.numpy(), df.numpy())
        return targets.known[method, errors]

    def _response_and_smoothing(self, at: Annotated[Tensor, "m D"], method: str, errors: str) -> list[Tensor]:
        """Both covariances, and the degrees of freedom of the first."""
        regression, sigma2 = self.regression, self.calibration.stats.sigma2
        if method == "total" or errors != "iid":
            model = self.bias(errors).model
            sigma2, sites = model.sigma2, model.space.sites(at if len(at) else regression.z[:1])
        bias = self.bias(errors) if method == "total" else None
        noise = None if errors == "iid" else noise_estimates(regression, self.calibration.residuals, model, bias)

        def describe(fits: LocalFits) -> tuple[Tensor, ...]:
            operator = fits.system.operator()
            if noise is None:
                response, df = sigma2 * operator @ operator.mT, torch.full_like(operator[..., 0], torch.inf)
            else:
                response, df = sandwich(regression, fits, operator, noise, model)
            smoothing = 0 * response if bias is None else bias.covariance(fits, operator, sites[fits.near.targets])
            return response, smoothing, df

        return regression.per_target(describe, at)

    def _representation(self, targets: Targets) -> Annotated[Tensor, "m p p"]:
        fit, where = self.regression, targets.locations
        # The rows of a node have one answer.
        nodes, position = where.index.unique(return_inverse=True)
        if (count := fit.shares(len(nodes))) > 1:
            # Shares of neighbouring nodes have their neighbours in common.
            order = NeighborSearch(fit.smoother.metric, fit.rows).order(fit.targets(where.points[nodes]))
            nodes, position = nodes[order], order.argsort()[position]
        shared = fit.smoother, fit.x, fit.y, where.points, where.covariance, targets.training
        jobs = [(*shared, part, self.recentered) for part in nodes.tensor_split(count)]
        results = (
            parallel_map(propagate, jobs, fit.n_jobs, "Representation error") if count > 1 else starmap(propagate, jobs)
        )
        return torch.cat(list(results))[position]
