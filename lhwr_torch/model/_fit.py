"""``Fit``: the results of a local regression."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics._autocorrelation import Autocorrelation, Moran, autocorrelation
from ..diagnostics._collinearity import collinearity
from ..diagnostics._f_tests import f_tests
from ..diagnostics._local_design import local_design
from ..geometry._checks import as_floating
from ..inputs._design import Rows, ols_coefficients
from ..inputs._locations import Locations
from ..inputs._new_rows import NewRows, read_new_rows
from ..inputs._settings import Settings
from ..results._errors import ErrorModel, Targets, check_interval_options
from ..results._summary import Summary, fit_summary
from ..smoothing._bandwidth import Candidate, Selection
from ..smoothing._layer import warn_irregular
from ..smoothing._statistics import Stats, calibrate
from ..support._messages import warn
from ..uncertainty._linearity import distance_error_ratio
from ..uncertainty._table import benjamini_hochberg, interval_table, prediction_table
from ._saving import save_fit

# How many of the other candidate bandwidths a simulated null response chooses among.
_RIVALS = 10


class Fit:
    """What ``lh.fit`` returns. Tables are indexed like ``X``."""

    def __init__(
        self, rows: Rows, locations: Locations, settings: Settings, selection: Selection, n_jobs: int | None = 1
    ) -> None:
        self._rows, self._locations, self._settings, self._selection = rows, locations, settings, selection
        self._regression = settings.at(settings.regression(rows, locations, n_jobs), selection.best)
        self._calibration = calibrate(self._regression)
        self._errors = ErrorModel(self._regression, self._calibration, settings.option("reference") is None)
        self._last_test: tuple[tuple[Any, ...], Autocorrelation] | None = None

    def __repr__(self) -> str:
        size = f"radius={self.radius:g}" if self.k is None else f"k={self.k}"
        return f"Fit({len(self._rows.y)} rows, {size}, aicc={self.stats.aicc:.6g})"

    @property
    def k(self) -> int | None:
        """The number of neighbours that sets the adaptive radius; None under a fixed radius."""
        return self._regression.smoother.k

    @property
    def radius(self) -> float | None:
        """The fixed radius; None under an adaptive one, which ``local`` gives for each row."""
        return None if self._settings.adaptive else float(self._selection.best)

    @property
    def profile(self) -> pd.DataFrame:
        """Each candidate bandwidth's ``score``, or the ``reason`` why it was inadmissible."""
        only = Candidate(self._selection.best, getattr(self.stats, self._settings.criterion), "")
        name = "k" if self._settings.adaptive else "radius"
        return pd.DataFrame(self._selection.candidates or [only], columns=[name, "score", "reason"]).set_index(name)

    @property
    def stats(self) -> Stats:
        """``rss, tr_s, tr_sts, edf, sigma2, aic, aicc, bic, cv, r2``."""
        return self._calibration.stats

    @property
    def coef(self) -> pd.DataFrame:
        """The local coefficients: a row for each row, a column for each term."""
        x = self._rows.x
        return pd.DataFrame(self._calibration.estimates.coef.numpy(), x.index, x.columns, copy=True)

    @property
    def residuals(self) -> pd.Series:
        """The response minus the fitted values."""
        return pd.Series(self._calibration.residuals.numpy(), self._rows.x.index, name="residual", copy=True)

    @property
    def fitted(self) -> pd.Series:
        """Each row's ``x' beta(z)``."""
        return (self._rows.y - self._calibration.residuals.numpy()).rename("fitted")

    @property
    def local(self) -> pd.DataFrame:
        """Each neighbourhood's ``radius, n_eff, n_positive, min_eigenvalue, condition, r2, singular``."""
        return pd.DataFrame(self._local, self._rows.x.index, copy=True)

    @cached_property
    def _local(self) -> dict[str, np.ndarray]:
        return local_design(self._regression, self._calibration.residuals)

    def predict(self, X: Any, z: Any) -> pd.Series:
        """Predictions for new rows, at points or at nodes of an embedding that ``place`` has extended.

        A node that could not be placed is predicted by the global least-squares fit, with a warning.
        After ``fit_formula``, ``X`` is a raw table, and a row that cannot be used gets NaN.
        """
        new, targets = self._new_rows(X, z)
        return new.for_all_rows(pd.Series((new.x.to_numpy() * self._coefficients(targets)).sum(1), name="prediction"))

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        """Intervals and tests for the local coefficients, indexed by (row, term).

        ``method="total"`` adds response, smoothing and representation error. ``"conditional"`` is the
        paper's: response error alone. ``errors`` is ``"iid"``, ``"robust"`` or ``"cluster"`` (by node).
        """
        check_interval_options(level, method, errors)
        return interval_table(self.coef, *self._errors.variances(self._own_targets, method, errors), level)

    def prediction_intervals(
        self, X: Any, z: Any, level: float = 0.95, method: str = "total", errors: str = "iid"
    ) -> pd.DataFrame:
        """Intervals for the responses of new rows: the parts of ``intervals`` along ``x``, plus the row's noise."""
        check_interval_options(level, method, errors)
        new, targets = self._new_rows(X, z)
        if method == "total" and self._locations.covariance is not None and not targets.carries_error:
            warn(
                "These locations carry no covariance with the training nodes, so the intervals leave out "
                "representation error. Pass the training embedding, or what the embedder's place makes of it."
            )
        values, parts = new.x.to_numpy(), self._errors.parts(targets, method, errors)
        noise = self._errors.noise_variance(as_floating(values), method, errors).numpy()
        variances = np.einsum("mp,cmpq,mq->cm", values, parts.covariances, values).clip(min=0)
        prediction = pd.Series((values * self._coefficients(targets)).sum(1))
        return new.for_all_rows(prediction_table(prediction, variances, noise, self.stats.edf, level))

    def linearity(self, seed: int = 0) -> pd.Series:
        """The paper's ``rho`` for each row: the largest error of a distance to a neighbour, over the radius.

        It is a mean over draws of the errors. The representation term, a linear expansion, needs it well below 1.
        """
        covariance = self._locations.covariance
        if covariance is None:
            return pd.Series(0.0, self._rows.x.index, name="rho")
        rho = distance_error_ratio(self._regression, covariance, self._locations.index, seed)
        return pd.Series(rho.numpy(), self._rows.x.index, name="rho")

    def f_tests(self, permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """F1 and F2 compare the fit with OLS; each F3 asks whether one term varies.

        ``p`` is the paper's moment-matched value. ``p_calibrated`` comes from ``permutations`` responses simulated
        with constant coefficients and independent normal errors, each of which selects its own bandwidth.
        """
        others = [c.value for c in self._selection.candidates if not c.reason and c.value != self._selection.best]
        picks: Any = range(len(others))
        if len(others) > _RIVALS:
            picks = np.unique(np.geomspace(1, len(others), _RIVALS).round().astype(int)) - 1
        rivals = [self._settings.at(self._regression, others[i]) for i in picks]
        return f_tests(self._regression, self._rows.x.columns, rivals, self._settings.criterion, permutations, seed)

    def moran(self, permutations: int = 999, seed: int = 0, residuals: str = "local") -> Moran:
        """Moran's I of the fit's residuals, or with ``residuals="ols"`` of the global fit's, under the same weights.

        ``p`` permutes the residuals as the paper does, and rejects far too often. Rely on ``p_calibrated``.
        """
        return self._autocorrelation(residuals, permutations, seed).moran

    def lisa(self, permutations: int = 999, seed: int = 0, residuals: str = "local") -> pd.DataFrame:
        """Each row's part of ``moran``. ``q`` adjusts ``p_calibrated``; ``cluster`` marks where that is <= 0.05."""
        table = self._autocorrelation(residuals, permutations, seed).local.set_axis(self._rows.x.index).copy()
        table.insert(3, "q", benjamini_hochberg(table["p_calibrated"].to_numpy()))
        return table

    def collinearity(self) -> pd.DataFrame:
        """Each neighbourhood's ``condition_number``, and ``vif_<name>`` for each predictor."""
        predictors = self._rows.x.columns[(self._regression.constant == 0).numpy()]
        names = ["condition_number", *(f"vif_{name}" for name in predictors)]
        return pd.DataFrame(collinearity(self._regression).numpy(), self._rows.x.index, names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned file without pickle, for ``lh.load``. It holds the training rows."""
        save_fit(self, Path(path))

    def summary(self) -> Summary:
        """The fit in words and numbers, with what to distrust."""
        return fit_summary(self)

    @cached_property
    def _own_targets(self) -> Targets:
        return Targets(self._locations, self._locations.index, self._calibration.estimates)

    def _autocorrelation(self, *arguments: Any) -> Autocorrelation:
        last = self._last_test  # read once, since another thread may replace it
        if last is None or last[0] != arguments:
            last = self._last_test = arguments, autocorrelation(self._regression, *arguments)
        return last[1]

    def _new_rows(self, X: Any, z: Any) -> tuple[NewRows, Targets]:
        new = read_new_rows(X, z, self._rows, self._locations, self._settings.option("metric"))
        targets = self._targets(new.locations)
        located = ~targets.locations.unlocated
        if not located.all():
            warn(f"{int((~located).sum())} row(s) have no link to a known node, and get the global fit.")
        warn_irregular(new.x.columns, targets.estimates.undetermined[located], targets.estimates.no_neighbors[located])
        return new, targets

    def _targets(self, locations: Locations) -> Targets:
        metric, width = self._regression.smoother.metric, self._regression.z.shape[1]
        if locations.points.shape[1] != width:
            raise ValueError(f"z needs {width} columns, as in training, but it has {locations.points.shape[1]}.")
        metric.check(locations.z, "the new z")
        return Targets(locations, self._locations.rows_within(locations), self._regression.estimates(locations.z))

    def _coefficients(self, targets: Targets) -> np.ndarray:
        unlocated = targets.locations.unlocated[:, None]
        local = targets.estimates.coef.numpy()
        return np.where(unlocated, ols_coefficients(self._rows), local) if unlocated.any() else local
