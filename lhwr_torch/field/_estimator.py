"""The field estimator on a table: the posterior mean of random coefficients, each term at its own scales."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._data import Data
from ..design._locations import Locations
from ..design._rows import Rows, check_rank
from ..design._settings import Settings
from ..geometry._metrics import Lorentz, check_oriented
from ..inference._damping import independent_probes
from ..inference._estimates import Calibration, Estimates
from ..inference._estimator import SamplingError, SumError
from ..representation._factored import FactoredCovariance
from ..support._messages import printable
from ..support._modes import differentiating, ordinary, without_autocast
from ._fitted import FittedPrior
from ._notes import field_notes, unsettled_notes
from ._prior import Prior
from .errors._doubt import Doubt
from .errors._gradient import site_gradient
from .errors._group_effects import with_group_effects
from .errors._jacobian import estimate_changes
from .errors._pointwise import Noise, model_errors
from .errors._site_jacobian import SiteJacobian
from .errors._sums import field_sum_error
from .kernels._charts import Charts
from .solvers._condensed import times
from .solvers._layout import Approximation
from .variances._choosing import field_effort
from .variances._linearising import fit_fields, lag
from .variances._rebalancing import Shift
from .variances._unseen import Unseen
from .variances._whitened_rows import WhitenedRows
from .variation._extent import Extent, extent
from .variation._table import variation

# A root of the locations' covariance with more cells than this gives way to random draws.
_MOST_ROOT_CELLS, _DRAWS = 50_000_000, 256
_KERNEL_OPTIONS = ("criterion", "kernel", "degree", "ridge")


class FieldEstimator:
    bandwidth = float("nan")
    name = "field"

    @without_autocast()
    def __init__(
        self, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any] | None = None
    ) -> None:
        """Without ``saved`` choices, the prior and the first chart's unit are chosen from the rows."""
        bound, self._rows = Data.of(rows, locations, settings), rows
        self.locations, self.settings, self.metric = locations, settings, bound.metric
        self.x, self.outcome = bound.x, bound.outcome
        self._counted = self.outcome.counted  # the rows that centre and scale the terms and the charts
        if saved is None:
            if settings.reference is None:
                self.metric = replace(self.metric, reference=None).centered_on(bound.z[self._counted])
            charts = Charts.of(self.metric, bound.z, self._counted, curved=isinstance(self.metric, Lorentz))
            self.fields = fit_fields(bound, charts, field_effort())
        else:
            even, charts = WhitenedRows.of(bound, saved["around"]), Charts.restored(self.metric, saved["charts"])
            stated = saved["basis"], Approximation(**saved["approximation"])
            self.fields = FittedPrior.of(bound, even, charts, field_effort(), chosen=_restored(saved), stated=stated)
        self.basis, self.rows, self.space = self.fields.basis, self.fields.rows, self.fields.space
        self.prior = self.fields.prior
        self.posterior = self.fields.posterior
        self._shift = Shift.of(self.x, self.outcome, self.fields)

    @classmethod
    def check(cls, rows: Rows, settings: Settings) -> None:
        plain = Settings()
        given = {"k": settings.adaptive and settings.candidates is not None, "radius": not settings.adaptive}
        given |= {name: getattr(settings, name) != getattr(plain, name) for name in _KERNEL_OPTIONS}
        for name in (name for name, is_given in given.items() if is_given):
            raise ValueError(
                f"{name} belongs to the local estimator, but estimator='field' finds its own scales. "
                f"Leave out {name}, or pass estimator='local'."
            )
        check_rank(rows.counted_x, takes_ridge=False)

    @classmethod
    def fitted(cls, rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None) -> Self:
        return cls(rows, locations, settings)

    @classmethod
    def restored(cls, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any]) -> Self:
        return cls(rows, locations, settings, saved)

    def choices(self) -> dict[str, Any]:
        return {
            "variance": self.prior.variance.tolist(),
            "decay": self.prior.decay.tolist(),
            "node_variance": self.prior.node_variance.tolist(),
            "unseen_variance": self.fields.unseen.variance.tolist(),
            "unseen_decay": float(self.fields.unseen.decay),
            "doubt": self.fields.unseen.doubt.tolist(),
            "basis": self.basis,
            "charts": self.space.charts.saved(),
            "approximation": self.fields.approximation._asdict(),
            "sigma2": float(self.prior.sigma2),
            "around": self.fields.even.around,
        }

    @property
    def df(self) -> float:
        return float(self.outcome.count - self.x.shape[1])

    @cached_property
    def calibration(self) -> Calibration:
        even, residuals = self.fields.even, self.fields.residuals
        # A row without weight is left out already.
        linear = (self.x * self.fields.row_estimates).sum(1)
        left_out = torch.where(even.scales > 0, (even.y - residuals.left_out()) / even.scales, linear)
        left_out += self._shift.left_out
        estimates = Estimates.regular(self.fields.row_estimates + self._shift.coefficients)
        found = Calibration.of(self.x, self.outcome, estimates, left_out, residuals.hat_trace, residuals.hat_squares)
        return found._replace(stats=replace(found.stats, sigma2=self.dispersion)) if self.outcome.is_gaussian else found

    @cached_property
    def extent(self) -> Extent:
        found = extent(self.prior, self.space, self.basis)
        # A few large differences can exceed what the prior expects.
        seen = self.calibration.estimates.coef.std(0, correction=0) * (found.sd > 0)
        return found._replace(sd=found.sd.maximum(seen))

    def estimates(self, targets: Locations) -> Estimates:
        sites, position = self._distinct_sites(targets.z)
        return Estimates.regular((self.posterior.mean(sites) @ self.basis.mT)[position] + self._shift.coefficients)

    def sampling_error(self, targets: Locations, method: str, errors: str) -> SamplingError:
        sites, position = self._distinct_sites(targets.z)
        node_variance = self._smoothing_node_variance(method, errors)
        response, smoothing, df = model_errors(
            self.posterior, sites, Noise(self.fields, errors), node_variance, self.basis
        )
        response += self._shift.coefficients.outer(self._shift.coefficients)
        if method == "conditional":
            smoothing = torch.zeros_like(smoothing)
        else:
            smoothing += self.basis @ self._beyond_prior(sites) @ self.basis.mT
        return SamplingError(response[position], smoothing[position], df[position])

    def _beyond_prior(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "m p p"]:
        """In standardised terms, the error from fields that the prior lacks or underrates."""
        unseen, p = self.fields.unseen, len(self.basis)
        total = sites.new_zeros(len(sites), p, p)
        if unseen.variance.any():
            total += torch.diag_embed(unseen.at(sites, self.fields.counted_space))
        if unseen.doubt.any():
            total += self._doubt.covariance(sites)
        return total

    @cached_property
    def _doubt(self) -> Doubt:
        if self.locations.covariance is None:
            return Doubt(self.fields, torch.zeros_like(self.prior.node_variance))
        return Doubt(self.fields, self._variance_cap_ratio * self._mean_representation)

    def sum_error(self, weights: Annotated[Tensor, "G n"], method: str, errors: str) -> SumError:
        """See "Group averages" in docs/methods.md."""
        node_variance = self._smoothing_node_variance(method, errors) if method == "total" else None
        error = field_sum_error(self.fields, weights, errors, node_variance)
        error = error._replace(response=error.response + weights.sum(1).outer(self._shift.coefficients).square())
        if method == "conditional" or self.locations.covariance is None:
            return error
        changes, position = self._own_changes
        by_node = weights.new_zeros(len(weights), len(changes)).index_add_(1, position, weights)
        summed = torch.einsum("gn,npb->gpb", by_node, changes) * self._variance_cap_ratio.sqrt()[:, None]
        return error._replace(representation=(self.basis @ summed).square().sum(2))

    def with_group_effects(
        self, error: SumError, weights: Annotated[Tensor, "G n"], codes: Annotated[np.ndarray, "n"], errors: str
    ) -> SumError:
        return with_group_effects(self.fields, error, weights, codes)

    def conditional_iid_variances(self, estimates: Estimates) -> None:
        return None

    def representation_shrinkage(self, errors: str) -> float:
        """The responses have bounded the representation part already."""
        return 1.0

    def variation(self, seed: int) -> pd.DataFrame:
        return variation(self._rows, self.fields, seed)

    @property
    def found_no_variation(self) -> bool:
        return not self.prior.fields()

    def scales_in_words(self) -> dict[str, str]:
        words = {}
        for term, sd, alike, node_sd in zip(
            self._rows.x.columns, *(part.tolist() for part in self.extent), strict=True
        ):
            text = "no variation found"
            if sd > 0:
                count = max(1, round(alike * len(self.x)))
                share = "under 1%" if alike < 0.01 else f"{alike:.0%}"
                text = f"sd {sd:.3g}; similar over about {count} row(s) ({share})"
            if node_sd > 0:
                text += f"; unrelated to the locations, sd {node_sd:.3g} between nodes (or uneven noise)"
            words[printable(str(term))] = text
        return words

    def _smoothing_node_variance(self, method: str, errors: str) -> Annotated[Tensor, "p"]:
        """Errors of the locations look like node effects to the likelihood, and must not be counted twice."""
        variance = self.fields.node_variance_of_coefficients(errors)
        if method == "conditional":
            return torch.zeros_like(variance)
        if self.locations.covariance is None or not variance.any():
            return variance
        return (variance - self._mean_representation).clamp(min=0)

    def variance_cap(self, errors: str) -> Annotated[Tensor, "p"]:
        return self.basis.square() @ self.fields.variance_cap

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        changes, position = self._own_changes if targets is self.locations else self._changes(targets, training)
        to_terms = self.basis * self._variance_cap_ratio.sqrt()
        return (to_terms @ (changes @ changes.mT) @ to_terms.mT)[position]

    @cached_property
    def _own_changes(self) -> tuple[Annotated[Tensor, "N p B"], Annotated[Tensor, "n"]]:
        return self._changes(self.locations, self.locations.index)

    @cached_property
    def _mean_representation(self) -> Annotated[Tensor, "p"]:
        changes, position = self._own_changes
        return (
            changes.square()
            .sum(2)[position][self.outcome.counted & torch.from_numpy(~self.locations.unlocated)]
            .mean(0)
        )

    @cached_property
    def _variance_cap_ratio(self) -> Annotated[Tensor, "p"]:
        """Of each standardised term's ``J Sigma J'``, the share that the responses do not refute."""
        of_constants = self.posterior.weight_covariance.diagonal()[: len(self.basis)]
        most = self.fields.variance_cap + of_constants * ~self.prior.variance.any(0)
        return (most / self._mean_representation).nan_to_num(1).clamp(max=1)

    def location_jvp(
        self, targets: Locations, training: Annotated[Tensor, "n"], moves: Annotated[Tensor, "N d B"]
    ) -> Annotated[Tensor, "m p B"]:
        changes, position = self._changes(targets, training, moves)
        return (self.basis @ changes)[position]

    @differentiating()
    def location_gradient(
        self, weights: Annotated[Tensor, "n"], term: int, steps: Annotated[Tensor, "N d d"]
    ) -> Annotated[Tensor, "N d"]:
        points, index = ordinary(self.locations.points), ordinary(self.locations.index)
        moves, nodes = self._moves(points, index, independent_probes(ordinary(steps))), index[self.rows.source]
        return moves.pulled_back(site_gradient(self.fields, weights, self.basis[term], moves.of(nodes)), nodes)

    def smoother_times(self, responses: Annotated[Tensor, "n B"], targets: Locations) -> Annotated[Tensor, "m p B"]:
        even = self.fields.even
        scaled = responses * (self.outcome.weighted(even.inverse_scales) / even.mean_precision)[:, None]
        return self.basis @ self.posterior.apply(times(self.rows.rotation, scaled), self.space.charts.sites(targets.z))

    @differentiating()
    def _changes(
        self, targets: Locations, training: Annotated[Tensor, "n"], errors: Annotated[Tensor, "N d B"] | None = None
    ) -> tuple[Annotated[Tensor, "nodes p B"], Annotated[Tensor, "m"]]:
        """``J F`` in standardised terms at the targets' nodes, and each target's node. By default ``Sigma = F F'``."""
        nodes, position = targets.index.unique(return_inverse=True)
        if errors is None:
            assert targets.covariance is not None
            errors = _root_or_draws(targets.covariance.internal)
        training = ordinary(training)
        moves = self._moves(ordinary(targets.points), training, ordinary(errors))
        return estimate_changes(self.posterior, moves, training[self.rows.source], nodes), position

    def _moves(
        self, points: Annotated[Tensor, "N D"], training: Annotated[Tensor, "n"], errors: Annotated[Tensor, "N d B"]
    ) -> SiteJacobian:
        check_oriented(self.metric)
        follows_rows = isinstance(self.metric, Lorentz) or self.settings.reference is None
        return SiteJacobian(
            self.space.charts, self.metric, points, errors, training[self._counted] if follows_rows else None
        )

    @property
    def dispersion(self) -> float:
        """The noise's variance at a precision of 1."""
        return float(self.prior.sigma2) * self.fields.even.mean_precision

    def noise_variance(
        self, x: Annotated[Tensor, "m p"], method: str, errors: str, variances: Annotated[Tensor, "m"] | float = 1.0
    ) -> Annotated[Tensor, "m"]:
        variance = x.new_full((len(x),), self.dispersion) * variances
        if method == "conditional" or self.fields.node_effects_are_noise(errors):
            return variance + (x @ self.basis).square() @ self.prior.node_variance
        return variance

    def in_words(self) -> dict[str, str]:
        return {"Estimator": f"field, {self.settings.metric} metric, scales by restricted likelihood"}

    def notes(self) -> list[str]:
        covariance = self.locations.covariance
        draws = _DRAWS if covariance is not None and _needs_draws(covariance.internal) else None
        hat_share = self.calibration.stats.tr_s / self.outcome.count
        notes = field_notes(len(self.posterior.layout.blocks) == 1, hat_share, self.locations.shares_nodes, draws)
        return notes if self.outcome.is_gaussian else [*notes, *unsettled_notes(lag(self.x, self.fields))]

    def _distinct_sites(
        self, at: Annotated[Tensor, "m D"]
    ) -> tuple[Annotated[Tensor, "u c F"], Annotated[Tensor, "m"]]:
        """And each target's position among them."""
        sites = self.space.charts.sites(at)
        if not len(at):
            return sites, torch.arange(0)
        return sites.unique(dim=0, return_inverse=True)


def _restored(saved: dict[str, Any]) -> tuple[Prior, Unseen]:
    parts = (saved[key] for key in ("variance", "decay", "node_variance", "sigma2"))
    prior = Prior(*(torch.tensor(part, dtype=torch.float64) for part in parts))
    doubt = saved.get("doubt", [0.0] * len(prior.node_variance))
    of_unseen = saved["unseen_variance"], saved["unseen_decay"], doubt
    return prior, Unseen(*(torch.tensor(part, dtype=torch.float64) for part in of_unseen))


def _needs_draws(covariance: FactoredCovariance) -> bool:
    nodes, dim = covariance.shape
    own = 0 if covariance.blocks is None else dim * int(covariance.blocks.flatten(1).any(1).sum())
    return own > _DRAWS and nodes * dim * own > _MOST_ROOT_CELLS


def _root_or_draws(covariance: FactoredCovariance) -> Annotated[Tensor, "N d B"]:
    if _needs_draws(covariance):
        return covariance.sample(_DRAWS, np.random.default_rng(0)) / _DRAWS**0.5
    return covariance.root()
