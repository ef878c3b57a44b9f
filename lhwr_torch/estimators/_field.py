"""The field estimator on a table: the posterior mean of random coefficients, each term at its own scales."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..fields._space import FieldSpace
from ..fields._terms import standardising_basis
from ..geometry._metrics import Lorentz
from ..inputs._design import Rows
from ..inputs._locations import Locations
from ..inputs._settings import Settings
from ..kriging._choosing import choose_prior
from ..kriging._condensed import Condensed
from ..kriging._errors import model_errors, node_effects_are_noise
from ..kriging._extent import Extent, extent
from ..kriging._motion import estimate_changes
from ..kriging._moves import Moves
from ..kriging._posterior import Posterior
from ..kriging._prior import Prior, charts_for
from ..kriging._residuals import Residuals
from ..representation._factored import FactoredCovariance
from ..smoothing._regression import Estimates
from ..smoothing._statistics import Calibration, fit_statistics
from ..support._modes import differentiating, ordinary, without_autocast
from ..uncertainty._jacobians import check_oriented
from ..uncertainty._saturation import hidden_in_noise
from ._estimator import SamplingError
from ._field_notes import field_notes

# A root of the locations' covariance with more cells than this gives way to random draws.
_MOST_ROOT_CELLS, _DRAWS = 50_000_000, 256


class FieldEstimator:
    bandwidth = float("nan")

    @without_autocast()
    def __init__(
        self,
        rows: Rows,
        locations: Locations,
        settings: Settings,
        prior: Prior | None = None,
        per_unit: float | None = None,
    ) -> None:
        """The ``prior`` and the first chart's unit are by default chosen from the rows."""
        bound = settings.regression(rows, locations)
        self.locations, self.settings, self.metric = locations, settings, bound.smoother.metric
        self.x, self.y = bound.x, bound.y
        self.basis = standardising_basis(bound.x, bound.constant)
        self.rows = Condensed.of(bound.x @ self.basis, bound.y, locations.index)
        charts = charts_for(self.metric, bound.z, per_unit)
        self.space = FieldSpace(charts, charts.sites(bound.z[self.rows.source]))
        self.is_intercept = bound.constant != 0
        self.prior = choose_prior(self.rows, self.space, self.is_intercept) if prior is None else prior
        self.posterior = Posterior(self.rows, self.space, self.prior)

    @classmethod
    def restored(cls, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any]) -> "FieldEstimator":
        parts = (saved[key] for key in ("variance", "decay", "node_variance", "sigma2"))
        prior = Prior(*(torch.tensor(part, dtype=torch.float64) for part in parts))
        return cls(rows, locations, settings, prior, saved["per_unit"])

    def choices(self) -> dict[str, Any]:
        return {
            "variance": self.prior.variance.tolist(),
            "decay": self.prior.decay.tolist(),
            "node_variance": self.prior.node_variance.tolist(),
            "per_unit": self.space.charts.per_unit,
            "sigma2": float(self.prior.sigma2),
        }

    @property
    def df(self) -> float:
        return float(self.x.shape[0] - self.x.shape[1])

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.posterior)

    @cached_property
    def calibration(self) -> Calibration:
        estimates = self.estimates(self.locations.z)
        mean = (self.x * estimates.coef).sum(1)
        left_out = self.residuals.left_out()
        traces = self.residuals.hat_trace, self.residuals.hat_squares
        stats = fit_statistics(self.settings.family, self.y, mean, left_out, *traces)
        return Calibration(estimates, self.y - mean, left_out, replace(stats, sigma2=float(self.prior.sigma2)))

    @cached_property
    def extent(self) -> Extent:
        return extent(self.prior, self.space, self.basis)

    def estimates(self, at: Annotated[Tensor, "m D"]) -> Estimates:
        sites, position = self._distinct_sites(at)
        coef = (self.posterior.mean(sites) @ self.basis.mT)[position]
        never = torch.zeros_like(coef, dtype=torch.bool)
        return Estimates(coef, torch.full_like(coef, torch.nan), never, never[:, 0])

    def sampling_error(self, at: Annotated[Tensor, "m D"], method: str, errors: str) -> SamplingError:
        sites, position = self._distinct_sites(at)
        residuals = None if errors == "iid" else self.residuals
        node_variance = self.prior.node_variance if method == "conditional" else self._unexplained_node_variance
        response, smoothing, df = model_errors(self.posterior, sites, errors, residuals, node_variance)
        if method == "conditional":
            smoothing = torch.zeros_like(smoothing)
        return SamplingError(self._in_terms(response)[position], self._in_terms(smoothing)[position], df[position])

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        linear = self._own_representation if targets is self.locations else self._representation(targets, training)
        scale = self.credible_share.sqrt()
        return self._in_terms(scale[:, None] * linear * scale)

    @cached_property
    def _own_representation(self) -> Annotated[Tensor, "n p p"]:
        return self._representation(self.locations, self.locations.index)

    @cached_property
    def _mean_representation(self) -> Annotated[Tensor, "p"]:
        return self._own_representation.diagonal(0, 1, 2)[~self.locations.unlocated].mean(0)

    @cached_property
    def credible_share(self) -> Annotated[Tensor, "p"]:
        """Of each standardised term's ``J Sigma J'``, the share that the responses do not refute."""
        most = self.prior.node_variance + hidden_in_noise(self.x @ self.basis, self.is_intercept, self.prior.sigma2)
        return (most / self._mean_representation).nan_to_num(1).clamp(max=1)

    @cached_property
    def _unexplained_node_variance(self) -> Annotated[Tensor, "p"]:
        """Errors of the locations look like node effects to the likelihood, and must not be counted twice."""
        if self.locations.covariance is None or not self.prior.node_variance.any():
            return self.prior.node_variance
        return (self.prior.node_variance - self._mean_representation).clamp(min=0)

    def _representation(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        nodes, position = targets.index.unique(return_inverse=True)
        changes = self.representation_root(targets, training, nodes)
        return (changes @ changes.mT)[position]

    @differentiating()
    def representation_root(
        self, targets: Locations, training: Annotated[Tensor, "n"], nodes: Annotated[Tensor, "m"]
    ) -> Annotated[Tensor, "m p B"]:
        """``J F`` at some nodes of ``targets``, in standardised terms, where ``Sigma = F F'``."""
        check_oriented(self.metric)
        assert targets.covariance is not None
        errors = ordinary(_root_or_draws(targets.covariance.internal))
        follows_rows = isinstance(self.metric, Lorentz) or self.settings.option("reference") is None
        training = ordinary(training)
        charts = self.space.charts
        moves = Moves(charts, self.metric, ordinary(targets.points), errors, training if follows_rows else None)
        return estimate_changes(self.posterior, moves, training[self.rows.source], nodes)

    def noise_variance(self, x: Annotated[Tensor, "m p"], method: str, errors: str) -> Annotated[Tensor, "m"]:
        variance = self.prior.sigma2.expand(len(x))
        if method == "conditional" or node_effects_are_noise(self.posterior, errors):
            return variance + (x @ self.basis).square() @ self.prior.node_variance
        return variance

    def in_words(self) -> dict[str, str]:
        return {"Estimator": f"field, {self.settings.option('metric')} metric, scales by restricted likelihood"}

    def notes(self) -> list[str]:
        covariance = self.locations.covariance
        draws = _DRAWS if covariance is not None and _needs_draws(covariance.internal) else None
        hat_share = self.calibration.stats.tr_s / len(self.y)
        return field_notes(len(self.rows.y), hat_share, self.locations.shares_nodes, draws)

    def _distinct_sites(
        self, at: Annotated[Tensor, "m D"]
    ) -> tuple[Annotated[Tensor, "u c F"], Annotated[Tensor, "m"]]:
        """And each target's position among them."""
        sites = self.space.charts.sites(at)
        if not len(at):
            return sites, torch.arange(0)
        return sites.unique(dim=0, return_inverse=True)

    def _in_terms(self, covariance: Annotated[Tensor, "m p p"]) -> Annotated[Tensor, "m p p"]:
        return self.basis @ covariance @ self.basis.mT


def _needs_draws(covariance: FactoredCovariance) -> bool:
    nodes, dim = covariance.shape
    own = 0 if covariance.blocks is None else dim * int(covariance.blocks.flatten(1).any(1).sum())
    return own > _DRAWS and nodes * dim * own > _MOST_ROOT_CELLS


def _root_or_draws(covariance: FactoredCovariance) -> Annotated[Tensor, "N d B"]:
    if _needs_draws(covariance):
        return covariance.sample(_DRAWS, np.random.default_rng(0)) / _DRAWS**0.5
    return covariance.root()
