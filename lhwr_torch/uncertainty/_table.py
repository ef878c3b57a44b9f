"""From estimates and variances to the table of intervals and tests."""

from typing import Annotated

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special

from ..support._messages import some

PARTS = ("se_response", "se_smoothing", "se_representation")
_NEARLY_ALL = 0.9


def interval_table(
    coef: pd.DataFrame, variances: Annotated[ndarray, "3 m p"], df: Annotated[ndarray, "m p"], level: float
) -> pd.DataFrame:
    """One row for each row and term. ``q`` is Benjamini-Hochberg within each term."""
    estimate, se = coef.to_numpy(), np.sqrt(variances.sum(0))
    half = critical_value(level, df) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / se
    p = 2 * special.stdtr(df, -np.abs(t))
    q = np.stack([benjamini_hochberg(column) for column in p.T], 1)
    columns = [estimate, *np.sqrt(variances), se, estimate - half, estimate + half, t, p, q]
    index = pd.MultiIndex.from_product([coef.index.to_flat_index(), coef.columns], names=["row", "term"])
    names = ["estimate", *PARTS, "se", "lower", "upper", "t", "p", "q"]
    table = pd.DataFrame({name: c.ravel() for name, c in zip(names, columns, strict=True)}, index, copy=False)
    if (variances[1] > 0).any() and (rough := variance_shares(table)["se_smoothing"] > _NEARLY_ALL).any():
        table.attrs["note"] = (
            f"The uncertainty of {some(rough.index[rough])} is nearly all smoothing error: even close neighbours "
            "seem to differ. That is hard to tell from noise, so these intervals may be wider than needed."
        )
    return table


def prediction_table(
    prediction: pd.Series, variances: Annotated[ndarray, "3 m"], noise: Annotated[ndarray, "m"], df: float, level: float
) -> pd.DataFrame:
    centre, se = prediction.to_numpy(), np.sqrt(variances.sum(0) + noise)
    half = critical_value(level, df) * se
    columns = [centre, np.sqrt(noise), *np.sqrt(variances), se, centre - half, centre + half]
    return pd.DataFrame(
        np.stack(columns, 1), prediction.index, ["prediction", "se_noise", *PARTS, "se", "lower", "upper"]
    )


def variance_shares(table: pd.DataFrame) -> pd.DataFrame:
    """For each term of an interval table, each part's share of the squared standard error, averaged over the rows."""
    return (table[list(PARTS)] ** 2).div(table["se"] ** 2, axis=0).groupby("term", sort=False).mean().fillna(0)


def critical_value(level: float, df: float | ndarray) -> ndarray:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    # The quantile function is slow, and the degrees of freedom are usually all alike.
    return special.stdtrit(np.max(df) if np.size(df) and np.ptp(df) == 0 else df, (1 + level) / 2)


def benjamini_hochberg(p: Annotated[ndarray, "m"]) -> Annotated[ndarray, "m"]:
    """Adjusted p-values. An undefined one stays undefined and does not count as a test."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return q
