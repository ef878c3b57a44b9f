"""``Result``: the rows, their locations and the fitted estimator, with estimates and intervals at any targets."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd

from ..estimators._estimator import Estimator
from ..estimators._local import LocalEstimator
from ..inputs._design import Rows, ols_coefficients
from ..inputs._locations import Locations
from ..inputs._settings import Settings
from ..smoothing._statistics import Stats
from ..uncertainty._table import interval_table, prediction_table
from ._alternatives import Comparison
from ._errors import Targets, check_interval_options
from ._prediction import prediction_variances, representation_share
from ._variation import variation


@dataclass(frozen=True, eq=False)
class Result:
    rows: Rows
    locations: Locations
    settings: Settings
    estimator: Estimator
    _variations: dict[int, pd.DataFrame] = field(default_factory=dict)
    _shares: dict[str, float] = field(default_factory=dict)

    @property
    def stats(self) -> Stats:
        return self.estimator.calibration.stats

    @property
    def coef(self) -> pd.DataFrame:
        x = self.rows.x
        return pd.DataFrame(self.estimator.calibration.estimates.coef.numpy(), x.index, x.columns, copy=True)

    @property
    def residuals(self) -> pd.Series:
        return pd.Series(self.estimator.calibration.residuals.numpy(), self.rows.x.index, name="residual", copy=True)

    @cached_property
    def own_targets(self) -> Targets:
        return Targets(self.estimator, self.locations, self.locations.index, self.estimator.calibration.estimates)

    @cached_property
    def against_ols(self) -> Comparison:
        return Comparison.with_ols(self.rows, self.settings, self.estimator)

    @cached_property
    def alternatives(self) -> Comparison:
        return self.against_ols.with_others(self.rows, self.locations, self.settings)

    def variation(self, seed: int = 0) -> pd.DataFrame:
        if seed not in self._variations:
            self._variations[seed] = variation(self.rows, self.estimator.fields, seed)
        return self._variations[seed].copy()

    def targets(self, locations: Locations) -> Targets:
        width = self.locations.points.shape[1]
        if locations.points.shape[1] != width:
            raise ValueError(f"z needs {width} columns, as in training, but it has {locations.points.shape[1]}.")
        self.estimator.metric.check(locations.z, "the new z")
        training = self.locations.rows_within(locations)
        return Targets(self.estimator, locations, training, self.estimator.estimates(locations.z))

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        check_interval_options(level, method, errors)
        return interval_table(self.coef, *self.own_targets.variances(method, errors), level)

    def predictions(self, x: Annotated[np.ndarray, "m p"], targets: Targets) -> Annotated[np.ndarray, "m"]:
        """A target whose location is arbitrary gets the global fit."""
        coef = targets.estimates.coef.numpy()
        unlocated = targets.locations.unlocated
        if unlocated.any():
            coef = np.where(unlocated[:, None], ols_coefficients(self.rows), coef)
        return self.settings.family.mean((x * coef).sum(1))

    def prediction_intervals(
        self, x: Annotated[np.ndarray, "m p"], targets: Targets, level: float, method: str, errors: str
    ) -> pd.DataFrame:
        along_x, noise = prediction_variances(x, targets, method, errors)
        # The field bounds its representation part by the responses already.
        if isinstance(self.estimator, LocalEstimator) and (along_x[2] > 0).any():
            if errors not in self._shares:
                self._shares[errors] = representation_share(self.estimator, self.rows, errors)
            along_x[2] *= self._shares[errors]
        return prediction_table(pd.Series(self.predictions(x, targets)), along_x, noise, self.estimator.df, level)
