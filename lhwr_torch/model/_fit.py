"""``Fit``: the results of a regression, as labelled tables."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from torch import Tensor

from ..design._new_rows import NewRows, read_new_rows
from ..field._estimator import as_field
from ..inference._averages import averages
from ..inference._draws import coefficient_draws, simultaneous_intervals
from ..inference._effects import effects
from ..inference._error_parts import Targets, check_interval_options
from ..inference._estimates import Stats, warn_irregular, warn_stabilised
from ..inference._intervals import benjamini_hochberg
from ..inference._propagation import Propagated, propagate_fit
from ..inference._result import Result
from ..inference.summary._text import Summary, summary_of
from ..local._estimator import LocalEstimator, as_local
from ..local.bandwidth._candidates import Candidate
from ..local.diagnostics._autocorrelation import Autocorrelation, Moran, autocorrelation
from ..local.diagnostics._f_tests import f_tests
from ..local.diagnostics._local_design import collinearity
from ..local.diagnostics._null import why_not_gaussian
from ..support._messages import warn
from .saving._files import save_result


class Fit:
    """What ``lh.fit`` returns. Tables are indexed like ``X``."""

    def __init__(self, result: Result) -> None:
        self.internal = result
        self._index = result.rows.x.index
        self._last_test: tuple[tuple[Any, ...], Autocorrelation] | None = None

    def __repr__(self) -> str:
        rows = len(self.internal.rows.y)
        if not self.internal.has_neighborhoods:
            return f"Fit({rows} rows, {self.internal.estimator.name})"
        size = f"k={self.k}" if self.radius is None else f"radius={self.radius:g}"
        return f"Fit({rows} rows, {size}, aicc={self.stats.aicc:.6g})"

    @property
    def k(self) -> int | None:
        """The number of neighbours that sets the adaptive radius; None under a fixed radius, and for the field."""
        result = self.internal
        return int(result.estimator.bandwidth) if result.has_neighborhoods and result.settings.adaptive else None

    @property
    def radius(self) -> float | None:
        """The fixed radius; None under an adaptive one, which ``local`` gives for each row, and for the field."""
        return None if self.internal.settings.adaptive else float(self.internal.estimator.bandwidth)

    @property
    def profile(self) -> pd.DataFrame:
        """Each candidate bandwidth's ``score``, or the ``reason`` why it was inadmissible."""
        selection, settings = self._local("profile").selection, self.internal.settings
        only = Candidate(selection.best, getattr(self.stats, settings.criterion), "")
        name = "k" if settings.adaptive else "radius"
        return pd.DataFrame(selection.candidates or [only], columns=[name, "score", "reason"]).set_index(name)

    @property
    def stats(self) -> Stats:
        """``rss, tr_s, tr_sts, edf, sigma2, aic, aicc, bic, cv, r2, deviance``."""
        return self.internal.stats

    @property
    def coef(self) -> pd.DataFrame:
        """The local coefficients: a row for each row, a column for each term."""
        return self.internal.coef

    @property
    def residuals(self) -> pd.Series:
        """The response minus the fitted values."""
        return self.internal.residuals

    @property
    def fitted(self) -> pd.Series:
        """Each row's expected response."""
        return (self.internal.rows.y - self.residuals.to_numpy()).rename("fitted")

    @property
    def local(self) -> pd.DataFrame:
        """Each neighbourhood's ``radius, n_eff, n_positive, min_eigenvalue, condition, r2, singular``.

        For a binary or count response, ``stabilised`` marks the fits that needed a penalty.
        """
        return pd.DataFrame(self._local("local").designs, self._index, copy=True)

    def predict(self, X: Any, z: Any, *, offset: Any = None, group_effects: Any = None, links: Any = None) -> pd.Series:
        """The expected responses of new rows, at points or at nodes of an embedding that ``place`` has extended.

        A fit with an ``offset`` needs one here too. A node that could not be placed gets the global fit, and a warning.
        After ``fit_formula``, ``X`` is a raw table, and a row that cannot be used gets NaN. A group that training did
        not have gets no effect. After a fit with ``links``, new nodes need a graph with theirs: as ``links``, or as
        ``z`` if that was a graph.
        """
        new, targets = self._new_rows(X, z, offset=offset, group_effects=group_effects, links=links)
        return new.for_all_rows(pd.Series(self.internal.predictions(new, targets), name="prediction"))

    def intervals(
        self,
        level: float = 0.95,
        method: str = "total",
        errors: str = "iid",
        *,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Intervals and tests for the local coefficients, indexed by (row, term).

        ``method="total"`` adds response, smoothing and representation error. ``"conditional"`` is the
        paper's: response error alone. ``errors`` is ``"iid"``, ``"robust"`` or ``"cluster"`` (by node).
        With ``simultaneous``, ``lower`` and ``upper`` are a band for each term that holds at all rows at once. It is
        simulated from the ``seed``, and the other columns stay as they are.
        """
        if simultaneous:
            return simultaneous_intervals(self.internal, level, method, errors, seed)
        return self.internal.intervals(level, method, errors)

    def propagate(
        self,
        f: Callable[[Tensor], Any],
        level: float = 0.95,
        *,
        method: str = "total",
        errors: str = "iid",
        seed: int = 0,
    ) -> Propagated:
        """The error of a torch function of the ``[n, p]`` coefficients, with the covariances between rows and terms.

        The result has ``estimate``, ``se`` and its three parts, ``lower``, ``upper`` and ``covariance``. They come from
        the function's derivative. If it has none, or is far from linear over the errors, they come from ``draws``, and
        the result's ``note`` says so.
        Unlike ``averages``, it does not allow for groups that differ beyond their locations.
        """
        return propagate_fit(f, self.internal, level, method, errors, seed)

    def draws(
        self, count: int, seed: int = 0, *, method: str = "total", errors: str = "iid"
    ) -> Annotated[Tensor, "count n p"]:
        """Joint normal draws of all coefficients, with the ``se`` of ``intervals``. A row that has none gets NaN."""
        return coefficient_draws(self.internal, count, seed, method, errors)

    def prediction_intervals(
        self,
        X: Any,
        z: Any,
        level: float = 0.95,
        method: str = "total",
        errors: str = "iid",
        *,
        offset: Any = None,
        weights: Any = None,
        variances: Any = None,
        group_effects: Any = None,
        links: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the responses of new rows: the parts of ``intervals`` along ``x``, plus the row's noise.

        For a binary or count response, ``mean_lower`` and ``mean_upper`` also bound the probability or expected count.
        Without the new rows' known ``variances``, the interval is that of a response which is measured without error.
        """
        check_interval_options(level, method, errors)
        new, targets = self._new_rows(
            X, z, offset=offset, weights=weights, variances=variances, group_effects=group_effects, links=links
        )
        new = new.with_weights(self.internal.rows.weights)
        if method == "total" and self.internal.locations.covariance is not None and not targets.carries_error:
            warn(
                "These locations carry no covariance with the training nodes, so the intervals leave out "
                "representation error. Pass the training embedding, or what the embedder's place makes of it."
            )
        return new.for_all_rows(self.internal.prediction_intervals(new, targets, level, method, errors))

    def effects(
        self, level: float = 0.95, adjusted: bool = False, *, method: str = "total", errors: str = "iid"
    ) -> pd.DataFrame:
        """Each term's overall ``estimate, se, lower, upper, t, p``: its mean coefficient over these rows' locations.

        The effects of single nodes and of groups are left out, so in those respects it is the population's.

        A predictor that is itself patterned on the network takes some of the credit for whatever else is. ``adjusted``
        effects rest only on each predictor's departures from its pattern. A local fit takes them from the field.
        """
        return effects(self.internal, method, errors, adjusted).table(level)

    def test(self, terms: Any, *, method: str = "total", errors: str = "iid") -> pd.Series:
        """The Wald test that these ``effects`` are all zero: ``statistic, df, p``. A category may be named as a whole.

        The statistic is the chi-squared one, and ``p`` comes from the F distribution, so one term gets its own ``p``.
        """
        return effects(self.internal, method, errors).test(terms)

    def components(self, level: float = 0.95) -> pd.DataFrame:
        """For a field, by (component, term): the ``sd`` of the coefficient, and its ``share`` of the variance.

        ``lower`` and ``upper`` bound the share. The variance is the response's, that which the constant effects leave.
        """
        return as_field(self.internal.estimator, "components").components(level)

    def shifts(self, level: float = 0.95) -> pd.DataFrame:
        """After ``jumps=True``, the clades on which a coefficient jumps, the surest first. There may be none.

        The columns are ``term``, the ``clade``'s inner node, its ``rows``, and the jump's ``estimate, lower, upper`` if
        it lies on that very clade. ``probability`` is that of a jump there, or on a clade with much the same rows.
        """
        table = self.internal.estimator.shifts(level)
        if table is None:
            raise ValueError("This fit did not look for shifts. Fit on a tree with jumps=True (--jumps).")
        return table

    def likelihood(self) -> pd.Series:
        """A field's ``log_likelihood``, its number of ``parameters``, and its ``aic``, to compare formulas by.

        Under ``criterion="reml"`` it is the restricted one, which compares only models with the same terms.
        """
        return as_field(self.internal.estimator, "likelihood").likelihood.copy()

    def variation(self, seed: int = 0) -> pd.DataFrame:
        """For each term, the ``sd`` of its coefficient over the rows, and the ``p`` of the test that it is constant.

        The other coefficients may vary, and the noise may be uneven. The intercept is the one at the predictors' means.
        ``p`` is simulated, so it is at least 0.001, and past 1,000 rows 0.005.
        """
        return self.internal.variation(seed)

    def averages(
        self, groups: Any = None, reference: Any = None, level: float = 0.95, method: str = "total", errors: str = "iid"
    ) -> pd.DataFrame:
        """The mean coefficient over each group's rows, indexed by (group, term), with the columns of ``intervals``.

        ``groups`` labels the rows, and an empty label leaves a row out. With a ``reference``, the other groups'
        differences from it. The errors allow for the covariance between the rows' estimates. Without groups, it is the
        mean over all rows, by term.
        """
        return averages(self.internal, groups, reference, level, method, errors)

    def alternatives(self) -> pd.DataFrame:
        """The ``rmse`` with each node left out, for OLS, for local fits by metric, and for the field.

        The row marked ``this_fit`` is this fit's; the others choose their own settings. ``clearly_better`` marks
        those that beat it by more than 2%, and by more than chance. A binary or count response is judged by the
        further column ``deviance``, and its row ``ols`` is the global fit of its family.

        For a fit with ``links``, the row ``field`` is on the locations alone, ``links`` on the links alone, and
        ``field+links`` on both. ``attrs["note"]`` says how much of what the network explains the locations keep.
        """
        return self.internal.alternatives.table()

    def linearity(self, seed: int = 0) -> pd.Series:
        """The paper's ``rho`` for each row: the largest error of a distance to a neighbour, over the radius.

        It is a mean over draws of the errors. The representation term, a linear expansion, needs it well below 1.
        """
        return pd.Series(self._local("linearity").linearity(seed).numpy(), self._index, name="rho")

    def f_tests(self, permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """F1 and F2 compare the fit with OLS; each F3 asks whether one term varies.

        ``p`` is the paper's moment-matched value. ``p_calibrated`` comes from ``permutations`` responses simulated
        with constant coefficients and independent normal errors, each of which selects its own bandwidth.
        """
        local, terms = self._gaussian("f_tests"), self.internal.rows.x.columns
        return f_tests(
            local.least_squares, terms, local.other_bandwidths(), local.settings.criterion, permutations, seed
        )

    def moran(self, permutations: int = 999, seed: int = 0, residuals: str = "local") -> Moran:
        """Moran's I of the fit's residuals, or with ``residuals="ols"`` of the global fit's, under the same weights.

        ``p`` permutes the residuals as the paper does, and rejects far too often. Rely on ``p_calibrated``.
        """
        return self._autocorrelation(residuals, permutations, seed).moran

    def lisa(self, permutations: int = 999, seed: int = 0, residuals: str = "local") -> pd.DataFrame:
        """Each row's part of ``moran``. ``q`` adjusts ``p_calibrated``; ``cluster`` marks where that is <= 0.05."""
        table = self._autocorrelation(residuals, permutations, seed).local.set_axis(self._index).copy()
        table.insert(3, "q", benjamini_hochberg(table["p_calibrated"].to_numpy()))
        return table

    def collinearity(self) -> pd.DataFrame:
        """Each neighbourhood's ``condition_number``, and ``vif_<name>`` for each predictor."""
        regression = self._local("collinearity").regression
        predictors = self.internal.rows.x.columns[(regression.constant == 0).numpy()]
        names = ["condition_number", *(f"vif_{name}" for name in predictors)]
        return pd.DataFrame(collinearity(regression).numpy(), self._index, names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned file without pickle, for ``lh.load``. It holds the training rows."""
        save_result(self.internal, Path(path))

    def summary(self) -> Summary:
        """The fit in words and numbers, with what to distrust."""
        return summary_of(self.internal)

    def _local(self, member: str) -> LocalEstimator:
        return as_local(self.internal.estimator, member)

    def _gaussian(self, member: str) -> LocalEstimator:
        local = self._local(member)
        if reason := why_not_gaussian(local.outcome):
            raise ValueError(f"{member} holds only for Gaussian errors, {reason}. Use variation() and alternatives().")
        return local

    def _autocorrelation(self, *arguments: Any) -> Autocorrelation:
        last = self._last_test  # read once, since another thread may replace it
        if last is None or last[0] != arguments:
            regression = self._gaussian("moran or lisa").least_squares
            last = self._last_test = arguments, autocorrelation(regression, *arguments)
        return last[1]

    def _new_rows(self, X: Any, z: Any, **given: Any) -> tuple[NewRows, Targets]:
        result = self.internal
        new = read_new_rows(X, z, result.rows, result.locations, result.settings.metric, given)
        targets = result.targets(new.locations)
        located = ~targets.locations.unlocated
        if not located.all():
            warn(f"{int((~located).sum())} row(s) have no link to a known node, and get the global fit.")
        warn_irregular(new.x.columns, targets.estimates.undetermined[located], targets.estimates.no_neighbors[located])
        warn_stabilised(targets.estimates.stabilised[located])
        return new, targets
