"""The table of overall effects, and their joint tests. See "Effects and averages" in docs/methods.md."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy import special

from ..design._terms import listed, named_terms
from ..glm._least_squares import constant_column
from ..support._messages import some, warn
from ._error_parts import check_interval_options
from ._input_checks import NO_NOISE
from ._intervals import BETWEEN, critical_value
from ._pooling import pooled
from ._result import Result
from ._sums import for_all_terms, weighted_sums


class Effects(NamedTuple):
    estimate: pd.Series
    covariance: Annotated[ndarray, "p p"]
    df: Annotated[ndarray, "p"]
    is_testable: bool  # without noise, a test would compare one rounding error with another
    between: Annotated[ndarray, "p"] | None = None  # the part of the variances that lies between embeddings

    def table(self, level: float) -> pd.DataFrame:
        estimate, se = self.estimate, np.sqrt(self.covariance.diagonal().clip(min=0))
        half_width = critical_value(level, self.df) * se
        t = estimate / se if self._may_test() else estimate * np.nan
        columns = {"estimate": estimate, "se": se, "lower": estimate - half_width, "upper": estimate + half_width}
        table = pd.DataFrame(columns | {"t": t, "p": 2 * special.stdtr(self.df, -t.abs())})
        return table if self.between is None else table.assign(**{BETWEEN: np.sqrt(self.between)})

    def test(self, terms: Any) -> pd.Series:
        tested = named_terms(listed(terms), self.estimate.index.tolist(), "terms")
        if not tested:
            raise ValueError("terms names no term to test. Pass one name, or a list of them.")
        statistic, count = np.nan, len(tested)
        if self._may_test():
            se = np.sqrt(self.covariance.diagonal()[tested])
            t, correlations = (
                self.estimate.to_numpy()[tested] / se,
                self.covariance[np.ix_(tested, tested)] / np.outer(se, se),
            )
            statistic = t @ np.linalg.solve(correlations, t)
        p = special.fdtrc(count, self.df[tested].min(), statistic / count)
        return pd.Series({"statistic": statistic, "df": count, "p": p})

    def _may_test(self) -> bool:
        if not self.is_testable:
            warn(NO_NOISE)
        return self.is_testable


def effects(result: Result, method: str = "total", errors: str = "iid", adjusted: bool = False) -> Effects:
    check_interval_options(0.95, method, errors)
    if adjusted not in (True, False):
        raise TypeError(f"adjusted must be True or False, but is {adjusted!r}. Pass method= and errors= by name.")
    if result.members:
        return _pooled([effects(member, method, errors, adjusted) for member in result.members])
    if adjusted:
        return _adjusted(result, method, errors)
    if (method, errors) not in result.known_effects:
        # A singular local fit has no estimate to count.
        counted = (result.estimator.outcome.counted & ~result.estimator.row_estimates.irregular).numpy()
        if not counted.any():
            raise ValueError("Every local fit is singular, so there is no mean effect. Widen the neighbourhoods.")
        counts = counted * result.estimator.outcome.frequencies.numpy()
        weights, one_group = for_all_terms(counts[None] / counts.sum(), result), np.zeros(len(counts), int)
        sums = weighted_sums(result, weights, method, errors, one_group, of_population=True)
        estimate = pd.Series(sums.estimate[0].numpy(), result.rows.x.columns.rename("term"))
        covariance, df = sums.covariances.sum(0).numpy(), sums.df(result.estimator.df)[0].numpy()
        found = Effects(estimate, covariance, df, not result.has_no_noise)
        result.known_effects[method, errors] = found
    return result.known_effects[method, errors]


def _adjusted(result: Result, method: str, errors: str) -> Effects:
    (wider, adjustment), x = result.adjusted, result.rows.counted_x.to_numpy()
    found, explained, p = effects(wider, method, errors), adjustment.explained, x.shape[1]
    covariance, intercept = found.covariance[:p, :p].copy(), constant_column(torch.tensor(x)).numpy()
    for (term, variance), of_pattern in zip(adjustment.share_variances.items(), found.estimate.iloc[p:], strict=True):
        # A pattern that holds a share of the predictor's noise takes that share of its own effect from the predictor's.
        change = of_pattern * (np.eye(p)[term] - x[:, term].mean() * intercept)
        if method == "total":
            covariance += variance * np.outer(change, change)
    if explained:
        warn(
            f"The locations and links explain {some(result.rows.x.columns[explained])} almost wholly. That leaves "
            "nothing from which to estimate an adjusted effect."
        )
    missing = np.where(np.isin(np.arange(p), explained), np.nan, 0)
    estimate = found.estimate.iloc[:p].set_axis(result.rows.x.columns.rename("term")) + missing
    return Effects(estimate, covariance + np.diag(missing), found.df[:p], found.is_testable)


def _pooled(found: list[Effects]) -> Effects:
    estimates, covariances, df = map(
        np.stack, zip(*((each.estimate, each.covariance, each.df) for each in found), strict=True)
    )
    estimate, between, df = pooled(estimates, covariances.diagonal(0, 1, 2), df)
    covariance = covariances.mean(0) + (1 + 1 / len(found)) * np.cov(estimates.T)
    return Effects(pd.Series(estimate, found[0].estimate.index), covariance, df, found[0].is_testable, between)
