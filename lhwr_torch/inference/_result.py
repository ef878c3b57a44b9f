"""``Result``: the rows, their locations and the fitted estimator, with estimates and intervals at any targets."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._data import varying_terms
from ..design._locations import Locations
from ..design._new_rows import NewRows
from ..design._rows import Rows
from ..design._settings import Settings
from ..geometry._checks import as_floating
from ..glm._scoring import GlobalFit, global_fit
from ..support._notes import Caveat
from ._adjustment import Adjustment
from ._alternatives import PGLS, Comparison, Fitter
from ._error_parts import Targets, check_interval_options, variances_along
from ._estimates import Stats
from ._estimator import Estimator, response_variance
from ._input_checks import COPIES, NO_NOISE, has_copies, has_no_noise, without_tests
from ._intervals import interval_table
from ._pooling import pooled, pooled_variation
from ._prediction_intervals import prediction_table


@dataclass(frozen=True, eq=False)
class Result:
    rows: Rows
    locations: Locations
    settings: Settings
    estimator: Estimator
    fit_other: Fitter
    # Of a pooled result, the fits on all embeddings. The fields above are then those of the first.
    members: "tuple[Result, ...]" = ()
    known_effects: dict[tuple[str, str], Any] = field(default_factory=dict)  # by method and errors
    _variations: dict[int, pd.DataFrame] = field(default_factory=dict)

    @property
    def has_neighborhoods(self) -> bool:
        return not math.isnan(self.estimator.bandwidth)

    @property
    def stats(self) -> Stats:
        return self.estimator.stats

    @property
    def coef(self) -> pd.DataFrame:
        coef = np.mean([each.estimator.row_estimates.coef.numpy() for each in self.members or [self]], 0)
        return pd.DataFrame(coef, self.rows.x.index, self.rows.x.columns)

    @property
    def residuals(self) -> pd.Series:
        estimator = self.estimator
        fitted = estimator.outcome.mean((estimator.x * estimator.row_estimates.coef).sum(1))
        return pd.Series((estimator.outcome.y - fitted).numpy(), self.rows.x.index, name="residual")

    @cached_property
    def global_fit(self) -> GlobalFit:
        return global_fit(self.estimator.x, self.estimator.outcome)

    @cached_property
    def has_no_noise(self) -> bool:
        return self.rows.variances is None and has_no_noise(self.rows, self.global_fit)

    @cached_property
    def has_copies(self) -> bool:
        return has_copies(self.rows, self.locations, self.estimator.metric)

    @property
    def input_caveats(self) -> list[Caveat]:
        return [caveat for caveat, holds in ((NO_NOISE, self.has_no_noise), (COPIES, self.has_copies)) if holds]

    @cached_property
    def own_targets(self) -> Targets:
        return Targets(self.estimator, self.locations, self.locations.index, self.estimator.row_estimates)

    @cached_property
    def against_ols(self) -> Comparison:
        """On a tree, also against PGLS."""
        comparison = Comparison.with_ols(self.estimator, self.global_fit)
        return comparison if self.pgls is None or self._is_pgls else comparison.with_method(PGLS, self.pgls)

    @cached_property
    def pgls(self) -> Estimator | None:
        """The model in which only the intercept follows the tree, with variances as R's packages choose them."""
        settings = self.settings
        if self.locations.tree is None or not self._intercept or self.has_no_noise:
            return None
        # The likelihood of a binary response may have no maximum, so that keeps its penalty.
        criterion = "ml" if self.estimator.outcome.is_gaussian and settings.criterion != "reml" else settings.criterion
        if self._is_pgls and criterion == settings.criterion:
            return self.estimator
        settings = replace(settings, vary=[*self.rows.x.columns[self._intercept]], jumps=False, criterion=criterion)
        return self.fit_other(self.rows, self.locations.only_links(), settings.for_links_alone())

    @property
    def _is_pgls(self) -> bool:
        is_plain = self.locations.is_layout and not self.settings.jumps
        return is_plain and varying_terms(self.rows, self.settings) == self._intercept

    @property
    def _intercept(self) -> list[int]:
        return np.flatnonzero(np.ptp(self.rows.x.to_numpy(), axis=0) == 0).tolist()

    @cached_property
    def of_sources(self) -> Comparison:
        """Where the fit has both locations and links, also with each of them alone."""
        return self.against_ols.with_each_source(self.rows, self.locations, self.settings, self.fit_other)

    @cached_property
    def alternatives(self) -> Comparison:
        return self.of_sources.with_others(self.rows, self.locations, self.settings, self.fit_other)

    @cached_property
    def adjusted(self) -> "tuple[Result, Adjustment]":
        """The field with the predictors' patterns as further terms."""
        adjustment = Adjustment.of(self.rows, self.locations, self.settings, self.fit_other)
        return self.other(adjustment.rows, self.locations, adjustment.settings), adjustment

    def other(self, rows: Rows, locations: Locations, settings: Settings) -> "Result":
        return Result(rows, locations, settings, self.fit_other(rows, locations, settings), self.fit_other)

    def variation(self, seed: int = 0) -> pd.DataFrame:
        if self.members:
            return pooled_variation([member.variation(seed) for member in self.members])
        if seed not in self._variations:
            self._variations[seed] = self.estimator.variation(seed)
        return self._variations[seed].copy()

    def targets(self, locations: Locations) -> Targets:
        estimator = self.estimator
        if locations.links is not None and locations.links is not self.locations.links:
            estimator = estimator.on_network(locations.links)
        width = estimator.locations.points.shape[1]
        if locations.points.shape[1] != width:
            raise ValueError(f"z needs {width} columns, as in training, but it has {locations.points.shape[1]}.")
        estimator.metric.check(locations.z, "the new z")
        training = estimator.locations.rows_within(locations)
        return Targets(estimator, locations, training, estimator.estimates(locations))

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        check_interval_options(level, method, errors)
        if not self.members:
            return self.tested(interval_table(self.coef, *self.own_targets.variances(method, errors), level))
        found = [(each.coef.to_numpy(), *each.own_targets.variances(method, errors)) for each in self.members]
        estimates, variances, df = map(np.stack, zip(*found, strict=True))
        _, between, df = pooled(estimates, variances.sum(1), df)
        return self.tested(interval_table(self.coef, np.stack([*variances.mean(0), between]), df, level))

    def tested(self, table: pd.DataFrame) -> pd.DataFrame:
        return without_tests(table) if self.has_no_noise else table

    def coefficients_at(self, targets: Targets) -> Annotated[Tensor, "m p"]:
        """A target whose location is arbitrary gets the global fit."""
        if not targets.locations.unlocated.any():
            return targets.estimates.coef
        unlocated = torch.from_numpy(targets.locations.unlocated)
        return torch.where(unlocated[:, None], self.global_fit.coefficients, targets.estimates.coef)

    def predictions(self, new: NewRows, targets: Targets) -> Annotated[np.ndarray, "m"]:
        linear = (as_floating(new.x.to_numpy()) * self.coefficients_at(targets)).sum(1)
        return new.outcome(self.settings.family).mean(linear).numpy()

    def prediction_intervals(
        self, new: NewRows, targets: Targets, level: float, method: str, errors: str
    ) -> pd.DataFrame:
        x, outcome = as_floating(new.x.to_numpy()), new.outcome(self.settings.family)
        linear = (x * self.coefficients_at(targets)).sum(1)
        along_x = variances_along(x.numpy(), targets, method, errors)
        if (along_x[2] > 0).any():
            along_x[2] *= self.estimator.representation_shrinkage(errors)
        noise = response_variance(self.estimator, x, outcome, linear, method, errors)
        if new.variances is not None:
            noise = noise + torch.tensor(new.variances.to_numpy())
        return prediction_table(outcome, linear, along_x, noise.numpy(), self.estimator.df, level)
