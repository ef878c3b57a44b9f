"""Moran's I of the residuals and its local parts, under the fit's own row-standardised weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from ...support._messages import check_choice, warn
from .._regression import Regression
from ._null import NullModel, batches
from ._operators import Operators, whitened_rows


@dataclass(frozen=True)
class Moran:
    """``p`` permutes the residuals, as the paper does. ``reason`` says why the test is undefined, if it is."""

    statistic: float
    p: float
    p_calibrated: float
    reason: str = ""


class Autocorrelation(NamedTuple):
    moran: Moran
    local: pd.DataFrame  # statistic, p, p_calibrated, cluster


def autocorrelation(regression: Regression, of: str, permutations: int, seed: int) -> Autocorrelation:
    """Both p-values are two-sided. The calibrated one passes simulated errors through ``I - S``, as the data were.

    See "The calibrated tests" in docs/methods.md.
    """
    check_choice("residuals", of, ("local", "ols"))
    null = NullModel(*whitened_rows(regression))
    operators = Operators(regression)
    rng = np.random.default_rng(seed)
    residuals_of = operators.residuals if of == "local" else null.residuals
    residuals, n = residuals_of(null.y), len(null.y)
    if null.is_rounding(residuals) or operators.isolated.all():
        reason = "no row has a neighbour" if operators.isolated.all() else "the residuals are constant or zero"
        warn(f"Moran's I is undefined: {reason}.")
        local = pd.DataFrame(np.nan, range(n), ["statistic", "p", "p_calibrated"])
        cluster = np.where(operators.isolated, "isolated", "undefined")
        return Autocorrelation(Moran(np.nan, np.nan, np.nan, reason), local.assign(cluster=cluster))

    observed = _statistics(operators, residuals)
    shuffled = (np.stack([rng.permutation(residuals[:, 0]) for _ in range(b)], 1) for b in batches(permutations, n))
    p = _two_sided(observed, (_statistics(operators, batch) for batch in shuffled))
    calibrated = _two_sided(observed, (_statistics(operators, residuals_of(y)) for y in null.draws(permutations, rng)))
    high, alike = residuals[:, 0] > residuals.mean(), observed[1:, 0] > 0
    quadrant = np.where(high, np.where(alike, "high-high", "high-low"), np.where(alike, "low-low", "low-high"))
    cluster = np.where(operators.isolated, "isolated", np.where(calibrated[1:] <= 0.05, quadrant, "not significant"))
    local = pd.DataFrame({"statistic": observed[1:, 0], "p": p[1:], "p_calibrated": calibrated[1:], "cluster": cluster})
    return Autocorrelation(Moran(float(observed[0, 0]), float(p[0]), float(calibrated[0])), local)


def _statistics(operators: Operators, residuals: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "1+n B"]:
    """The global statistic, then each row's."""
    centered = residuals - residuals.mean(0)
    local = centered * operators.apply(Operators.LAG, centered) / (centered**2).mean(0)
    return np.vstack([local.sum(0) / (~operators.isolated).sum(), local])


def _two_sided(observed: Annotated[ndarray, "m 1"], simulated: Iterable[ndarray]) -> Annotated[ndarray, "m"]:
    """Twice the smaller tail. Ties, also those that rounding breaks, count in both."""
    above, below, total = np.ones(len(observed)), np.ones(len(observed)), 1
    for batch in simulated:
        above += (batch >= observed - 1e-10).sum(1)
        below += (batch <= observed + 1e-10).sum(1)
        total += batch.shape[1]
    return np.minimum(1, 2 * np.minimum(above, below) / total)
