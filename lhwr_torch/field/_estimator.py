"""The field estimator on a table: the posterior mean of random coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._data import Data, groupings_of, varying_terms
from ..design._links import Links
from ..design._locations import Locations
from ..design._rows import Rows, check_rank
from ..design._settings import Settings
from ..geometry._metrics import Lorentz, check_oriented
from ..glm._family import information_criteria
from ..inference._damping import independent_probes
from ..inference._estimates import Calibration, Estimates, Stats
from ..inference._estimator import LINKS_ALONE, TREE_ALONE, WITH_LINKS, Estimator, GroupError, SamplingError, SumError
from ..inference._prediction_shrinkage import representation_share
from ..representation._factored import FactoredCovariance
from ..support._messages import check_choice
from ..support._modes import OrdinaryOperands, differentiating, ordinary, without_autocast
from ._components import TREE
from ._fitted import FittedField, distinct
from ._log_likelihood import likelihood_of
from ._notes import effects_in_words, field_notes, scales_in_words
from ._prior import Component
from ._prior_draws import normals
from ._saving import restored_field, saved_field
from ._training import TrainingSites, one_row_a_node
from .errors._draws import response_draws, smoothing_draws
from .errors._jacobian import estimate_changes, site_gradient
from .errors._pointwise import sampling_error
from .errors._site_jacobian import SiteJacobian
from .errors._sums import field_sums
from .errors._unmodelled_groups import group_error
from .kernels._charts import Charts
from .kernels._kernels import Sites
from .variances._choosing import field_effort
from .variances._responses import WorkingRows
from .variation._shares import component_table
from .variation._shifts import shift_table
from .variation._table import variation

# A root of the locations' covariance with more cells than this gives way to random draws.
_MOST_ROOT_CELLS, _DRAWS = 50_000_000, 256
_KERNEL_OPTIONS = ("kernel", "degree", "ridge")
# The default of the option means the penalised likelihood here.
_CRITERIA = {"aicc": "penalised restricted likelihood", "ml": "maximum likelihood", "reml": "restricted likelihood"}


class FieldEstimator:
    bandwidth = float("nan")
    found_no_variation = True  # no variance is ever zero, so only the comparison with other fits can tell

    def __init__(self, rows: Rows, locations: Locations, settings: Settings, field: FittedField) -> None:
        self.rows, self.locations, self.settings, self.field = rows, locations, settings, field
        self.x, self.outcome, self.metric = field.data.x, field.data.outcome, field.data.metric
        self._shrinkages: dict[str, float] = {}

    @classmethod
    def check(cls, rows: Rows, settings: Settings) -> None:
        given = {"k": settings.adaptive and settings.candidates is not None, "radius": not settings.adaptive}
        given |= {name: getattr(settings, name) != getattr(Settings(), name) for name in _KERNEL_OPTIONS}
        given["criterion='cv'"] = settings.criterion == "cv"
        if name := next((name for name, is_given in given.items() if is_given), None):
            raise ValueError(
                f"{name} belongs to the local estimator, but estimator='field' finds its own scales. "
                f"Leave out {name}, or pass estimator='local'."
            )
        check_choice("criterion", settings.criterion, _CRITERIA)
        if rows.variances is not None and settings.family.name != "gaussian":
            raise ValueError(f"Under family={settings.family.name!r} the mean sets the variance. Leave out variances.")
        if not varying_terms(rows, settings) and settings.jumps:
            raise ValueError("Only a term that may vary can jump, but vary names none. Name some, or leave out jumps.")
        groupings_of(rows)
        check_rank(rows.counted_x, takes_ridge=False)

    @classmethod
    @without_autocast()
    def fitted(cls, rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None) -> Self:
        data = Data.of(rows, locations, settings)
        if settings.jumps and data.tree is None:
            raise ValueError("jumps looks for clades, so it needs a tree. Pass that as z, or as links beside these.")
        if settings.reference is None:
            counted = one_row_a_node(data.nodes, data.outcome.counted)
            data = replace(data, metric=replace(data.metric, reference=None).centered_on(data.z[counted]))
        return cls(
            rows,
            locations,
            settings,
            FittedField.of(data, _charts_of(data), field_effort(data.network is not None), settings.criterion),
        )

    @classmethod
    @without_autocast()
    def restored(cls, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any]) -> Self:
        return cls(rows, locations, settings, restored_field(Data.of(rows, locations, settings), saved))

    def choices(self) -> dict[str, Any]:
        return saved_field(self.field)

    @property
    def name(self) -> str:
        if self.locations.links is None:
            return "field"
        if not self.locations.is_layout:
            return WITH_LINKS
        return LINKS_ALONE if self.locations.tree is None else TREE_ALONE

    def on_network(self, links: Links) -> "FieldEstimator":
        locations, field = self.locations.on_network(links), self.field
        data = replace(field.data, z=locations.z, nodes=locations.nodes, network=locations.network, tree=locations.tree)
        charts = _charts_of(data) if data.is_layout else field.training.charts
        larger = replace(field, data=data, training=TrainingSites.of(data, charts))
        return FieldEstimator(self.rows, locations, self.settings, larger)

    @property
    def df(self) -> float:
        return self.outcome.count + self.outcome.extra_observations - self.x.shape[1]

    @property
    def noise_share_variance(self) -> float:
        """The relative variance of the noise's estimate, less that which independent draws alone would give it."""
        if self.field.precision is None:
            return 0.0
        return max(0.0, float(self.field.precision.covariance[-1, -1]) / self.field.noise.dispersion**2 - 2 / self.df)

    @cached_property
    def row_estimates(self) -> Estimates:
        return Estimates.regular(self.field.row_estimates)

    @cached_property
    def calibration(self) -> Calibration:
        field, residuals, scales = self.field, self.field.residuals, self.field.rows.scales
        left_out = field.working.responses - residuals.left_out() / scales + self.x @ field.shift
        # A row without weight is left out already.
        left_out = torch.where(scales > 0, left_out, (self.x * field.row_estimates).sum(1))
        traces = residuals.hat_trace, residuals.hat_squares
        return Calibration.of(self.x, self.outcome, self.row_estimates, left_out, *traces)

    @cached_property
    def stats(self) -> Stats:
        """The criteria are those of the model's likelihood, which unlike the fit in sample can compare formulas."""
        stats = self.calibration.stats
        if self.outcome.is_gaussian:
            stats = replace(stats, sigma2=self.field.noise.dispersion)
        if self.field.precision is None:
            return stats
        log_likelihood, parameters, _ = self.likelihood
        return replace(stats, **information_criteria(-2 * log_likelihood, parameters, self.outcome.count)._asdict())

    @cached_property
    def likelihood(self) -> pd.Series:
        return likelihood_of(self.field, restricted=self.settings.criterion == "reml")

    def components(self, level: float) -> pd.DataFrame:
        return component_table(self.field, self.rows.x.columns.tolist(), level)

    def signal(self, level: float) -> pd.Series | None:
        table = self.components(level)
        return table.loc[TREE].iloc[0] if TREE in table.index else None

    def shifts(self, level: float) -> pd.DataFrame | None:
        return shift_table(self.field, self.rows.x.columns, level) if self.settings.jumps else None

    def variation(self, seed: int) -> pd.DataFrame:
        return variation(self.rows, lambda: self.field, seed)

    def _sites(self, targets: Locations) -> Sites:
        return self.field.training.of_targets(targets, self.locations, self.rows.group_labels)

    def estimates(self, targets: Locations) -> Estimates:
        return Estimates.regular(self.field.estimates(self._sites(targets)))

    def sampling_error(self, targets: Locations, method: str, errors: str) -> SamplingError:
        sites = self._sites(targets)
        first, position = distinct(sites)
        of_nodes = self.field.covariance_of(self._own_nodes) if method == "total" else self.field.node_covariance
        parts = sampling_error(self.field, sites[first], errors, of_nodes)
        response, smoothing, df = (part[position] for part in parts)
        return SamplingError(response, smoothing * (method == "total"), df)

    @cached_property
    def _own_nodes(self) -> Component | None:
        """The node effects, less what the errors of the locations bring: to the likelihood those look the same."""
        component = self.field.prior.of_nodes
        if component is None or self.locations.covariance is None or not self.field.prior.located:
            return component
        changes, position = self._own_changes
        is_located = self.outcome.counted & torch.from_numpy(~self.locations.unlocated)
        basis = self.field.prior.located[0].basis
        standardised = torch.linalg.solve(
            basis.matrix[basis.terms], changes[position[is_located].unique()][:, basis.terms]
        )
        counted = standardised.square().sum(2).mean(0)[[basis.terms.index(term) for term in component.basis.terms]]
        return replace(component, variances=(component.variances - counted).clamp(min=0))

    def conditional_iid_variances(self, estimates: Estimates) -> None:
        return None

    def sum_error(self, weights: Annotated[Tensor, "G n p"], method: str, errors: str, of_population: bool) -> SumError:
        if method == "total":
            return field_sums(self.field, weights, errors, of_population, self._own_nodes)
        error = field_sums(self.field, weights, errors, of_population)
        return error._replace(smoothing=torch.zeros_like(error.smoothing))

    def sum_representation(self, weights: Annotated[Tensor, "G n p"]) -> Annotated[Tensor, "G*p G*p"]:
        changes, position = self._own_changes
        by_target = weights.new_zeros(len(weights), *changes.shape[:2]).index_add_(1, position, weights)
        summed = torch.einsum("gnp,npb->gpb", by_target, changes).flatten(0, 1)
        return summed @ summed.mT

    def error_draws(
        self, count: int, rng: np.random.Generator, method: str, errors: str
    ) -> Annotated[Tensor, "3 n p B"]:
        draws = self.x.new_zeros(3, *self.x.shape, count)
        draws[0] = response_draws(self.field, errors, count, rng)
        if method == "total":
            draws[1] = smoothing_draws(self.field, errors, self._own_nodes, count, rng)
        if method == "total" and self.locations.covariance is not None:
            changes, position = self._own_changes
            draws[2] = (changes @ normals(rng, changes.shape[2], count))[position]
        return draws

    def group_error(
        self, error: SumError, weights: Annotated[Tensor, "G n p"], codes: Annotated[np.ndarray, "n"], errors: str
    ) -> GroupError:
        return group_error(self.field, error, weights, codes)

    def variance_cap(self, errors: str) -> Annotated[Tensor, "p"]:
        return self.field.variance_cap

    def representation_shrinkage(self, errors: str) -> float:
        if self.rows.variances is not None:
            return 1.0
        if errors not in self._shrinkages:
            # The likelihood has matched the model to all of the residuals, so here no proof of a surplus is needed.
            self._shrinkages[errors] = representation_share(self, self._on_subset, errors, clear=0)
        return self._shrinkages[errors]

    def _on_subset(self, kept: Annotated[np.ndarray, "m"]) -> "FieldEstimator":
        """The fit to some of the rows, at the same variances."""
        field, rows = self.field, torch.from_numpy(kept)
        data, working = field.data.subset(rows), WorkingRows(*(part[rows] for part in field.working))
        smaller = replace(field, data=data, training=TrainingSites.of(data, field.training.charts), working=working)
        return FieldEstimator(self.rows.subset(kept), self.locations.subset(kept), self.settings, smaller)

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        changes, position = self._own_changes if targets is self.locations else self._changes(targets, training)
        return (changes @ changes.mT)[position]

    def location_jvp(
        self, targets: Locations, training: Annotated[Tensor, "n"], moves: Annotated[Tensor, "N d B"]
    ) -> Annotated[Tensor, "m p B"]:
        changes, position = self._changes(targets, training, moves)
        return changes[position]

    @differentiating()
    def location_gradient(
        self, weights: Annotated[Tensor, "n"], term: int, steps: Annotated[Tensor, "N d d"]
    ) -> Annotated[Tensor, "N d"]:
        points, index = ordinary(self.locations.points), ordinary(self.locations.index)
        moves, nodes = (
            self._moves(points, index, independent_probes(ordinary(steps))),
            index[self.field.rows.cells.source],
        )
        of_term = weights[:, None] * (torch.arange(self.x.shape[1]) == term)
        return moves.pulled_back(site_gradient(self.field, of_term, moves.of(nodes)), nodes)

    def smoother_times(self, responses: Annotated[Tensor, "n B"], targets: Locations) -> Annotated[Tensor, "m p B"]:
        slopes = self.outcome.variance(self.calibration.linear)
        return self.field.posterior.apply(self.field.rows.of_table(responses / slopes[:, None]), self._sites(targets))

    @cached_property
    def _own_changes(self) -> tuple[Annotated[Tensor, "u p B"], Annotated[Tensor, "n"]]:
        return self._changes(self.locations, self.locations.index)

    @differentiating()
    def _changes(
        self, targets: Locations, training: Annotated[Tensor, "n"], errors: Annotated[Tensor, "N d B"] | None = None
    ) -> tuple[Annotated[Tensor, "u p B"], Annotated[Tensor, "m"]]:
        """``J F`` at the distinct targets, and each target's place among them. By default ``Sigma = F F'``."""
        sites = self._sites(targets)
        first, position = distinct(sites)
        if errors is None:
            assert targets.covariance is not None
            errors = _root_or_draws(targets.covariance.internal)
        training = ordinary(training)
        moves, rows = self._moves(ordinary(targets.points), training, ordinary(errors)), self.field.rows.cells.source
        return estimate_changes(
            self.field.in_blocks, moves, training[rows], targets.index[first], sites[first]
        ), position

    def _moves(
        self, points: Annotated[Tensor, "N D"], training: Annotated[Tensor, "n"], errors: Annotated[Tensor, "N d B"]
    ) -> SiteJacobian:
        check_oriented(self.metric)
        centered_on = training[self.outcome.counted].unique() if self.settings.reference is None else None
        with OrdinaryOperands():  # the charts may have been made in inference mode
            return SiteJacobian(self.field.training.charts, self.metric, points, errors, centered_on)

    def noise_variance(
        self, x: Annotated[Tensor, "m p"], method: str, errors: str, variances: Annotated[Tensor, "m"] | float = 1.0
    ) -> Annotated[Tensor, "m"]:
        field, own = self.field, x.new_full((len(x),), self.field.noise.row_variance)
        if method == "conditional" or field.node_effects_are_noise(errors):
            own += (x @ field.node_covariance * x).sum(1)
        # A lognormal factor with this log variance has the relative variance exp(own) - 1.
        return field.noise.dispersion * variances + (own.expm1() if self.outcome.family.name == "poisson" else own)

    def in_words(self) -> dict[str, str]:
        criterion = _CRITERIA[self.settings.criterion]
        metric = f"on the {self.name} alone" if self.locations.is_layout else f"{self.settings.metric} metric"
        jumps = ", with a search for jumps" if self.settings.jumps else ""
        words = {"Estimator": f"field, {metric}{jumps}, variances by {criterion}"}
        if self.settings.vary is not None:
            words["May vary"] = ", ".join(map(str, self.settings.vary)) or "no term"
        return words

    def effects_in_words(self) -> str:
        return effects_in_words(self.field.prior)

    def statistics_in_words(self) -> dict[str, str]:
        if self.field.precision is None:
            return {}
        log_likelihood, parameters, aic = self.likelihood
        words = f"log-likelihood {log_likelihood:.6g}, {parameters:.3g} parameters, AIC {aic:.6g}"
        if self.settings.criterion == "reml":
            words = f"restricted {words} (it compares only fits with the same terms)"
        return {"Likelihood": words}

    def scales_in_words(self) -> dict[str, str]:
        return scales_in_words(self.components(0.95), [component.name for component in self.field.prior.located])

    def notes(self) -> list[str]:
        covariance = self.locations.covariance
        draws = _DRAWS if covariance is not None and _needs_draws(covariance.internal) else None
        hat_share = self.calibration.stats.tr_s / self.outcome.count
        return field_notes(self.field, hat_share, draws, has_ids=bool(self.locations.embedding or self.locations.links))


def as_field(estimator: Estimator, member: str) -> FieldEstimator:
    """For a ``member`` of ``Fit`` that only a field has."""
    if not isinstance(estimator, FieldEstimator):
        raise ValueError(
            f"{member} describes a model of the coefficients, and a local fit has none. Fit with estimator='field'."
        )
    return estimator


def _charts_of(data: Data) -> Charts:
    counted = one_row_a_node(data.nodes, data.outcome.counted)
    return Charts.of(data.metric, data.z, counted, curved=isinstance(data.metric, Lorentz))


def _needs_draws(covariance: FactoredCovariance) -> bool:
    nodes, dim = covariance.shape
    own = 0 if covariance.blocks is None else dim * int(covariance.blocks.flatten(1).any(1).sum())
    return own > _DRAWS and nodes * dim * own > _MOST_ROOT_CELLS


def _root_or_draws(covariance: FactoredCovariance) -> Annotated[Tensor, "N d B"]:
    if _needs_draws(covariance):
        return covariance.sample(_DRAWS, np.random.default_rng(0)) / _DRAWS**0.5
    return covariance.root()
