"""The paper's estimator: weighted least squares around each target, at one chosen bandwidth."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._data import Data
from ..design._links import Links
from ..design._locations import Locations
from ..design._rows import Rows, check_rank
from ..design._settings import Settings
from ..field._basis import standardising_basis
from ..field._fitted import FittedField
from ..field._prior_draws import normals
from ..field.errors._sums import field_sums
from ..field.errors._unmodelled_groups import group_error, has_large_group
from ..field.kernels._charts import Charts
from ..field.variances._choosing import TESTING_EFFORT
from ..field.variation._table import variation
from ..geometry._metrics import Metric
from ..geometry._neighbors import NeighborSearch
from ..glm._least_squares import global_least_squares
from ..glm._outcome import Dispersion, Outcome
from ..inference._damping import detection_limit
from ..inference._estimates import Estimates, warn_irregular, warn_stabilised
from ..inference._estimator import Estimator, GroupError, SamplingError, SumError
from ..inference._prediction_shrinkage import representation_share
from ..support._messages import check_choice
from ..support._notes import caveat_records, with_caveats
from ..support._parallel import parallel_map
from ._kernels import as_kernel
from ._layer import check_weighting
from ._notes import local_notes, local_settings_in_words, local_statistics_in_words
from ._regression import Regression
from ._rounding import warn_of_rounding
from ._smoother import LocalFits, Smoother
from ._statistics import calibrate
from .bandwidth._candidates import Candidate, Selection
from .bandwidth._search import check_k, select_k, select_radius, smallest_regular_k
from .diagnostics._local_design import local_design
from .errors._bias_model import fit_bias_model
from .errors._draws import response_draws, smoothing_draws
from .errors._jacobian import LocalJacobian
from .errors._linearity import distance_error_ratio
from .errors._response import ResponseNoise, noise_estimates
from .errors._smoothing import Bias, bias_from_link
from .errors._sums import bias_covariance

# How many of the other candidate bandwidths a simulated null response chooses among.
_OTHER_BANDWIDTHS = 10
_PILOT_UP_TO = 20_000  # rows; beyond, the field would cost many times the local fit
_MOST_SHIFT = 1.0  # on the link scale; a left-out prediction farther from the fitted value is an extrapolation


class LocalEstimator:
    def __init__(
        self, rows: Rows, locations: Locations, settings: Settings, without_bandwidth: Regression, selection: Selection
    ) -> None:
        """``without_bandwidth`` is the regression before it has a bandwidth."""
        self.regression = _with_bandwidth(without_bandwidth, settings, selection.best)
        self.x, self.outcome, self.name = without_bandwidth.x, without_bandwidth.outcome, settings.metric
        self.rows, self.locations, self.settings, self.selection = rows, locations, settings, selection
        self.calibration, self.radii = calibrate(self.regression)
        self.row_estimates, self.stats = self.calibration.estimates, self.calibration.stats
        self._biases: dict[str, Bias] = {}
        self._noises: dict[tuple[str, str], ResponseNoise] = {}
        self._shrinkages: dict[str, float] = {}

    @classmethod
    def check(cls, rows: Rows, settings: Settings) -> None:
        given = {"vary": settings.vary, "variances": rows.variances, "A group effect": rows.groupings}
        given["jumps"] = settings.jumps or None
        given[f"criterion={settings.criterion!r}"] = (
            settings.criterion if settings.criterion in ("ml", "reml") else None
        )
        if name := next((name for name, value in given.items() if value is not None), None):
            raise ValueError(
                f"{name} belongs to the field. Pass estimator='field' (--estimator field), or leave it out."
            )
        check_choice("criterion", settings.criterion, ("aicc", "cv"))
        check_weighting(settings.kernel, settings.degree, settings.ridge, settings.metric)
        if not settings.ridge:
            check_rank(rows.counted_x, takes_ridge=True)

    @classmethod
    def fitted(cls, rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None) -> Self:
        without_bandwidth = _regression(rows, locations, settings, n_jobs)
        result = cls(rows, locations, settings, without_bandwidth, _select(without_bandwidth, settings))
        if result.selection.is_estimate and result.calibration.estimates.irregular.any():
            # The sample has missed some singular fits.
            result = cls(
                rows,
                locations,
                settings,
                without_bandwidth,
                select_k(without_bandwidth, settings.criterion, None, may_sample=False),
            )
        estimates = result.calibration.estimates
        if estimates.irregular.any():
            k = smallest_regular_k(without_bandwidth)
            remedy = "Widen the neighbourhoods, or pass a ridge." if k is None else f"With k={k} no fit is singular."
            warn_irregular(rows.x.columns, estimates.undetermined, estimates.no_neighbors, remedy)
        warn_stabilised(estimates.stabilised)
        if result.metric.hyperbolic:
            warn_of_rounding(without_bandwidth.z, float(result.metric.curvature), result.radii)
        return result

    @classmethod
    def restored(cls, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any]) -> Self:
        candidates = [Candidate(value, score, reason) for value, score, reason in saved["candidates"]]
        selection = Selection(saved["bandwidth"], candidates, with_caveats(saved["notes"], saved.get("caveats", ())))
        return cls(rows, locations, settings, _regression(rows, locations, settings), selection)

    def _on_subset(self, kept: Annotated[np.ndarray, "m"]) -> "LocalEstimator":
        """The fit to some of the rows, with neighbourhoods about as wide."""
        rows, locations, bandwidth = self.rows.subset(kept), self.locations.subset(kept), self.bandwidth
        if self.settings.adaptive:
            bandwidth = min(math.ceil(bandwidth * len(kept) / len(self.x)), len(kept) - 1)
        without_bandwidth = _regression(rows, locations, self.settings, self.regression.n_jobs)
        return LocalEstimator(rows, locations, self.settings, without_bandwidth, Selection(bandwidth, [], []))

    def choices(self) -> dict[str, Any]:
        candidates = [[c.value, c.score, c.reason] for c in self.selection.candidates]
        notes = {"notes": self.selection.notes, "caveats": caveat_records(self.selection.notes)}
        return {"bandwidth": self.selection.best, "candidates": candidates, **notes}

    @property
    def metric(self) -> Metric:
        return self.regression.smoother.metric

    @property
    def df(self) -> float:
        return self.calibration.stats.edf

    @property
    def bandwidth(self) -> float:
        return self.selection.best

    @cached_property
    def designs(self) -> dict[str, np.ndarray]:
        """How well each row's neighbourhood determines its fit."""
        return local_design(self.regression, self.calibration.residuals)

    @property
    def noise_share_variance(self) -> float:
        return 0.0  # given the bandwidth

    def signal(self, level: float) -> None:
        return None

    def shifts(self, level: float) -> None:
        return None

    def on_network(self, links: Links) -> "LocalEstimator":
        return self  # it reads no links

    def estimates(self, targets: Locations) -> Estimates:
        return self.regression.estimates(targets.z)

    @cached_property
    def has_fields(self) -> bool:
        """A ridge lets local fits take collinear terms, but no field does."""
        return not global_least_squares(self.x[self.outcome.counted]).singular.any()

    @cached_property
    def fields(self) -> FittedField:
        metric, z = self.metric, self.regression.z
        charts = Charts.of(metric, z, self.outcome.counted, curved=metric.hyperbolic)
        return FittedField.of(Data.plain(self.x, self.outcome, z, self.locations.index, metric), charts, TESTING_EFFORT)

    @cached_property
    def _pilot(self) -> Annotated[Tensor, "n"] | None:
        """The field's ``x' beta``. A likelihood fit that pools unlike rows is flattened, by more than it shows."""
        if self.outcome.is_gaussian or len(self.x) > _PILOT_UP_TO or not self.has_fields:
            return None
        return (self.x * self.fields.row_estimates).sum(1)

    @cached_property
    def least_squares(self) -> Regression:
        """The problem of weighted least squares that this one resembles, with one working response for each row.

        Without a pilot, a likelihood is linearised near the left-out predictions, which a row's noise has not moved.
        """
        outcome, linear = self.outcome, self._pilot
        if linear is None and outcome.anchor is not None:
            linear = torch.where(self.calibration.linear.isfinite(), self.calibration.linear, outcome.anchor)
            linear += (self.calibration.left_out - linear).nan_to_num(0, 0, 0).clamp(-_MOST_SHIFT, _MOST_SHIFT)
        responses, precision = outcome.working(linear)
        return replace(self.regression, outcome=Outcome(responses, weights=precision))

    def bias(self, errors: str) -> Bias:
        if errors not in self._biases:
            dispersion = self.outcome.dispersion
            if self.outcome.extra_observations and dispersion.allows_overdispersion:
                # The bias model sees each row once, and would take a frequent row's scatter for overdispersion.
                pearson = max(1.0, self.calibration.stats.sigma2)
                dispersion = Dispersion(pearson, pearson)
            self._biases[errors] = Bias(self.least_squares, *fit_bias_model(self.least_squares, errors, dispersion))
        return self._biases[errors]

    @property
    def conditional_dispersion(self) -> float:
        """That of the paper's interval, which for a binary or count response allows for no overdispersion."""
        return self.calibration.stats.sigma2 if self.outcome.is_gaussian else 1.0

    def noise_variance(
        self, x: Annotated[Tensor, "m p"], method: str, errors: str, variances: Annotated[Tensor, "m"] | float = 1.0
    ) -> Annotated[Tensor, "m"]:
        if (method, errors) == ("conditional", "iid"):
            return x.new_full((len(x),), self.conditional_dispersion) * variances
        return self.bias(errors).model.noise_variance(x, variances)

    def _response_noise(self, method: str, errors: str) -> ResponseNoise:
        """The paper's interval needs no bias model. Every other takes the noise's variance from it."""
        if (method, errors) not in self._noises:
            model, estimates = None if (method, errors) == ("conditional", "iid") else self.bias(errors).model, None
            if model is not None and errors != "iid":
                residuals, bias = self.least_squares.y - self.calibration.linear, self.bias(errors)
                estimates = noise_estimates(self.least_squares, residuals, model, bias if method == "total" else None)
            self._noises[method, errors] = ResponseNoise(self.regression, self.conditional_dispersion, model, estimates)
        return self._noises[method, errors]

    def conditional_iid_variances(self, estimates: Estimates) -> Annotated[Tensor, "m p"]:
        return self.conditional_dispersion * estimates.unit_variance

    def sampling_error(self, targets: Locations, method: str, errors: str) -> SamplingError:
        """See "The three parts of the error" in docs/methods.md."""
        regression, at, noise = self.regression, targets.z, self._response_noise(method, errors)
        bias = self.bias(errors) if method == "total" else None
        if bias is not None:
            sites = bias.model.charts.sites(at if len(at) else regression.z[:1])

        def describe(fits: LocalFits) -> SamplingError:
            operator = fits.system.operator()
            response, df = noise.of_fits(fits, operator)
            if bias is None:
                return SamplingError(response, torch.zeros_like(response), df)
            smoothing = bias.covariance(fits, operator, sites[fits.near.targets])
            if self._pilot is not None:
                curved = bias_from_link(fits, operator, self.outcome, self._pilot)
                smoothing += curved @ curved.mT
            return SamplingError(response, smoothing, df)

        return SamplingError(*regression.per_target(describe, at))

    @cached_property
    def _link_bias(self) -> Annotated[Tensor, "n p"]:
        if (pilot := self._pilot) is None:
            return torch.zeros_like(self.x)
        found = self.regression.per_row(lambda fits: bias_from_link(fits, fits.system.operator(), self.outcome, pilot))
        return found[..., 0].nan_to_num()

    def sum_error(self, weights: Annotated[Tensor, "G n p"], method: str, errors: str, of_population: bool) -> SumError:
        """See "Effects and averages" in docs/methods.md."""
        operators, precision = self.regression.summed_operators(weights), self.least_squares.outcome.row_weights
        response, df = self._response_noise(method, errors).of_sums(weights, operators, precision)
        smoothing = torch.zeros_like(response)
        if method == "total":
            bias, curved = self.bias(errors), (weights * self._link_bias).sum(1).flatten()
            scales = bias.share.sqrt().repeat(len(weights))
            smoothing = scales[:, None] * bias_covariance(bias.model, self.x, operators, weights) * scales
            smoothing += torch.outer(curved, curved)
        estimate = (weights * self.row_estimates.coef.nan_to_num()).sum(1)
        return SumError(estimate, response, smoothing, df, operators)

    def sum_representation(self, weights: Annotated[Tensor, "G n p"]) -> Annotated[Tensor, "G*p G*p"]:
        locations = self.locations
        assert locations.covariance is not None
        jacobian = self._jacobian(locations.points, locations.index).of_sums(weights).flatten(2)
        return jacobian.flatten(0, 1).mT @ locations.covariance.internal.times(jacobian).flatten(0, 1)

    def error_draws(
        self, count: int, rng: np.random.Generator, method: str, errors: str
    ) -> Annotated[Tensor, "3 n p B"]:
        draws, locations = self.x.new_zeros(3, *self.x.shape, count), self.locations
        draws[0] = response_draws(self._response_noise(method, errors), count, rng)
        if method == "total":
            draws[1] = smoothing_draws(self.regression, self.bias(errors), count, rng)
            draws[1] += self._link_bias[..., None] * normals(rng, count)
        if method == "total" and locations.covariance is not None:
            draws[2] = self.location_jvp(locations, locations.index, locations.covariance.internal.sample(count, rng))
        return draws

    def group_error(
        self, error: SumError, weights: Annotated[Tensor, "G n p"], codes: Annotated[np.ndarray, "n"], errors: str
    ) -> GroupError | None:
        """A local fit errs by what the field does, and by their difference, which is known.

        The mean of many likelihood fits also keeps their bias away from zero, which only the field can show.
        """
        is_needed = has_large_group(codes, self.x.shape[1]) or not self.outcome.is_gaussian
        if not (is_needed and self.has_fields):
            return None
        of_field = field_sums(self.fields, weights, errors, of_population=False)
        mean, variance = group_error(self.fields, of_field, weights, codes)
        return GroupError(mean + error.estimate - of_field.estimate, variance)

    def representation_shrinkage(self, errors: str) -> float:
        if errors not in self._shrinkages:
            self._shrinkages[errors] = representation_share(self, self._on_subset, errors)
        return self._shrinkages[errors]

    def variation(self, seed: int) -> pd.DataFrame:
        return variation(self.rows, lambda: self.fields, seed)

    @property
    def found_no_variation(self) -> bool:
        return self.selection.is_widest

    def scales_in_words(self) -> dict[str, str]:
        return {}

    def _jacobian(self, points: Annotated[Tensor, "N D"], training: Annotated[Tensor, "n"]) -> LocalJacobian:
        regression, recentered = self.regression, self.settings.reference is None
        return LocalJacobian(regression.smoother, regression.x, regression.outcome, points, training, recentered)

    def location_gradient(
        self, weights: Annotated[Tensor, "n"], term: int, steps: Annotated[Tensor, "N d d"]
    ) -> Annotated[Tensor, "N d"]:
        of_terms = weights[None, :, None].expand(-1, -1, self.x.shape[1])
        return self._jacobian(self.locations.points, self.locations.index).of_sums(of_terms, steps)[:, :, 0, term]

    def location_jvp(
        self, targets: Locations, training: Annotated[Tensor, "n"], moves: Annotated[Tensor, "N d B"]
    ) -> Annotated[Tensor, "m p B"]:
        return self._jacobian(targets.points, training).changes(moves, targets.index)

    def smoother_times(self, responses: Annotated[Tensor, "n B"], targets: Locations) -> Annotated[Tensor, "m p B"]:
        scores = responses * self.outcome.row_weights[:, None]

        def changes(fits: LocalFits) -> list[Tensor]:
            return [fits.whitened(fits.whitened(fits.system.operator())) @ fits.near.gather(scores)]

        return self.regression.per_target(changes, targets.z)[0]

    def variance_cap(self, errors: str) -> Annotated[Tensor, "p"]:
        x, constant = self.x[self.outcome.counted], self.regression.constant
        basis = standardising_basis(x, constant)
        typical = 1 / self.least_squares.outcome.row_weights[self.outcome.counted].mean()
        noise = self.bias(errors).model.noise_variance(x, typical).mean()
        return noise * basis.square() @ detection_limit(x @ basis, constant != 0, len(x))

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        regression = self.regression
        # The rows of a node have one answer.
        nodes, position = targets.index.unique(return_inverse=True)
        count = regression.job_count(len(nodes))
        if count > 1:
            # Shares of neighbouring nodes have their neighbours in common.
            order = NeighborSearch(self.metric, regression.rows).order(regression.targets(targets.points[nodes]))
            nodes = nodes[order]
            position = order.argsort()[position]
        assert targets.covariance is not None
        propagate, held = self._jacobian(targets.points, training).covariance, targets.covariance.internal
        if count == 1:
            return propagate(held, nodes)[position]
        jobs = [(held, part) for part in nodes.tensor_split(count)]
        return torch.cat(parallel_map(propagate, jobs, regression.n_jobs, "Representation error"))[position]

    def linearity(self, seed: int) -> Annotated[Tensor, "n"]:
        """The paper's ``rho`` at each row."""
        covariance = self.locations.covariance
        if covariance is None:
            return torch.zeros_like(self.regression.y)
        return distance_error_ratio(self.regression, covariance, self.locations.index, seed)

    def other_bandwidths(self) -> list[Regression]:
        """The fits at some of the other admissible bandwidths, spread over the search."""
        others = [c.value for c in self.selection.candidates if not c.reason and c.value != self.selection.best]
        if len(others) > _OTHER_BANDWIDTHS:
            ranks = np.unique(np.geomspace(1, len(others), _OTHER_BANDWIDTHS).round().astype(int))
            others = [others[rank - 1] for rank in ranks]
        return [_with_bandwidth(self.least_squares, self.settings, bandwidth) for bandwidth in others]

    def in_words(self) -> dict[str, str]:
        return local_settings_in_words(self.settings, self.selection)

    def effects_in_words(self) -> str:
        return "Each is a mean of the local coefficients. Its interval is about these rows, not their population."

    def statistics_in_words(self) -> dict[str, str]:
        return local_statistics_in_words(self.stats, self.outcome)

    def notes(self) -> list[str]:
        notes = local_notes(self.regression, self.settings, self.calibration, self.linearity(0))
        return [*self.selection.notes, *notes]


def as_local(estimator: Estimator, member: str) -> LocalEstimator:
    """For a ``member`` of ``Fit`` that only a local fit has."""
    if not isinstance(estimator, LocalEstimator):
        raise ValueError(
            f"{member} describes a kernel's neighbourhoods, and estimator='field' has none. "
            "See summary() for the field's scales, or fit with estimator='local'."
        )
    return estimator


def _regression(rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None = 1) -> Regression:
    data = Data.of(rows, locations, settings)
    smoother = Smoother(data.metric, as_kernel(settings.kernel), 1, None, settings.degree, settings.ridge)
    return Regression(smoother, data.x, data.outcome, data.z, data.nodes, n_jobs)


def _select(regression: Regression, settings: Settings) -> Selection:
    if settings.single and settings.candidates:
        if settings.adaptive:
            check_k(regression, settings.candidates[0])
        return Selection(settings.candidates[0], [], [])
    return (select_k if settings.adaptive else select_radius)(regression, settings.criterion, settings.candidates)


def _with_bandwidth(regression: Regression, settings: Settings, bandwidth: float) -> Regression:
    if settings.adaptive:
        return regression.with_bandwidth(k=int(bandwidth))
    return regression.with_bandwidth(radius=bandwidth)
