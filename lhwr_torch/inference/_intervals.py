"""From estimates and variances to the table of intervals and tests."""

from typing import Annotated

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special

from ..support._messages import some

PARTS = ("se_response", "se_smoothing", "se_representation")
BETWEEN = "se_between"
_NEARLY_ALL = 0.9
_BISECTIONS = 50


def interval_table(
    coef: pd.DataFrame, variances: Annotated[ndarray, "parts m p"], df: Annotated[ndarray, "m p"], level: float
) -> pd.DataFrame:
    """One row for each row and term. ``q`` is Benjamini-Hochberg within each term.

    A fourth part of the ``variances`` is that between embeddings.
    """
    estimate = coef.to_numpy()
    se = np.sqrt(variances.sum(0))
    half_width = critical_value(level, df) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimate / se
    p = 2 * special.stdtr(df, -np.abs(t))
    columns = {
        "estimate": estimate,
        **dict(zip(PARTS, np.sqrt(variances[:3]), strict=True)),
        "se": se,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "t": t,
        "p": p,
        "q": _adjusted_by_term(p),
    }
    if len(variances) > 3:
        columns[BETWEEN] = np.sqrt(variances[3])
    index = pd.MultiIndex.from_product([coef.index.to_flat_index(), coef.columns], names=["row", "term"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index, copy=False)
    if (variances[1] > 0).any():
        shares = variance_shares(table)["se_smoothing"]
        rough = shares.index[shares > _NEARLY_ALL]
        if len(rough):
            table.attrs["note"] = (
                f"The uncertainty of {some(rough)} is nearly all smoothing error: the data cannot rule out that "
                "even close neighbours differ. That is hard to tell from noise, so these intervals "
                "may be wider than needed."
            )
    return table


def with_known_bias(
    table: pd.DataFrame, bias: Annotated[ndarray, "m p"], df: Annotated[ndarray, "m p"], level: float
) -> pd.DataFrame:
    """For errors whose mean square ``se^2`` includes the square of a known ``bias``.

    Such an error is seldom much larger than ``se``, so the usual interval would be wider than the level needs.
    ``t`` is then the one that gives ``p``.
    """
    estimate, se, size = table["estimate"].to_numpy(), table["se"].to_numpy(), np.abs(bias).ravel()
    (biased,) = np.nonzero((size > 0) & (size < se))
    estimate, size, df = estimate[biased], size[biased], df.ravel()[biased]
    spread = np.sqrt(se[biased] ** 2 - size**2)

    def chance_beyond(limit: ndarray) -> ndarray:
        return special.stdtr(df, (size - limit) / spread) + special.stdtr(df, (-size - limit) / spread)

    narrow, wide = np.zeros_like(size), size + critical_value(level, df) * spread
    for _ in range(_BISECTIONS):
        middle = (narrow + wide) / 2
        is_narrow = chance_beyond(middle) > 1 - level
        narrow, wide = np.where(is_narrow, middle, narrow), np.where(is_narrow, wide, middle)
    table = table.copy()
    p = chance_beyond(np.abs(estimate))
    t = -np.sign(estimate) * special.stdtrit(df, p.clip(min=1e-300) / 2)
    changed = np.stack([estimate - wide, estimate + wide, t, p], 1)
    table.iloc[biased, table.columns.get_indexer(["lower", "upper", "t", "p"])] = changed
    table["q"] = _adjusted_by_term(table["p"].to_numpy().reshape(bias.shape)).ravel()
    return table


def variance_shares(table: pd.DataFrame) -> pd.DataFrame:
    """For each term of an interval table, each part's share of the squared standard error, averaged over the rows."""
    parts = table.filter([*PARTS, BETWEEN])
    return (parts**2).div(table["se"] ** 2, axis=0).groupby("term", sort=False).mean().fillna(0)


def critical_value(level: float, df: float | ndarray) -> ndarray:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    # The quantile function is slow, and the degrees of freedom are usually all alike.
    if np.size(df) and np.min(df) == np.max(df):
        df = np.max(df)
    return special.stdtrit(df, (1 + level) / 2)


def _adjusted_by_term(p: Annotated[ndarray, "m p"]) -> Annotated[ndarray, "m p"]:
    return np.stack([benjamini_hochberg(of_term) for of_term in p.T], 1)


def benjamini_hochberg(p: Annotated[ndarray, "m"]) -> Annotated[ndarray, "m"]:
    """Adjusted p-values. An undefined one stays undefined and does not count as a test."""
    tests = np.count_nonzero(~np.isnan(p))
    order = np.argsort(p)[:tests]
    scaled = p[order] * tests / np.arange(1, tests + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate(scaled[::-1])[::-1]  # the smallest from each rank on
    return q
