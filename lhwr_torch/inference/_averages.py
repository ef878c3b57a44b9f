"""Mean coefficients over groups of rows, and their differences. See "Effects and averages" in docs/methods.md."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from ..support._messages import some, warn
from ._error_parts import check_interval_options
from ._groups import group_codes, group_sizes, reference_position
from ._intervals import interval_table, with_known_bias
from ._pooling import pooled
from ._result import Result
from ._sums import for_all_terms, weighted_sums

_CELLS_PER_BATCH = 4_000_000  # groups times rows times pairs of terms
_CLEAR_BIAS = 3.0  # in standard errors of the rest of the error


class _Means(NamedTuple):
    """The groups' means, and their errors."""

    estimate: Annotated[ndarray, "G p"]
    variances: Annotated[ndarray, "G parts p"]
    df: Annotated[ndarray, "G p"]
    bias: Annotated[ndarray, "G p"]  # what the responses show of the error; its square is part of the variances

    @classmethod
    def unknown(cls, count: int, p: int) -> "_Means":
        estimate, df = np.full((2, count, p), np.nan)
        return cls(estimate, np.full((count, 3, p), np.nan), df, np.zeros((count, p)))

    def fill(self, places: Annotated[ndarray, "m"], values: "_Means") -> None:
        for own, new in zip(self, values, strict=True):
            own[places] = new


def averages(result: Result, groups: Any, reference: Any, level: float, method: str, errors: str) -> pd.DataFrame:
    check_interval_options(level, method, errors)
    if groups is None:
        if reference is not None:
            raise ValueError("reference names one of the groups. Pass groups too.")
        return averages(result, np.zeros(len(result.rows.y), int), None, level, method, errors).droplevel("group")
    codes, labels = group_codes(groups, result.rows)
    members = result.members or [result]
    undefined = np.any([member.own_targets.undefined for member in members], 0)
    if count := int((undefined & (codes >= 0)).sum()):
        warn(f"{count} row(s) have a singular fit or a node without links, and are left out of the averages.")
        codes = np.where(undefined, -1, codes)
    codes = np.where(result.estimator.outcome.counted.numpy(), codes, -1)
    sizes = group_sizes(codes, labels)
    base = None if reference is None else reference_position(reference, labels, sizes)
    shown = np.arange(len(labels)) != base
    found = [_by_group(member, codes, sizes, base, method, errors) for member in members]
    sums = _Means(*(part[shown] for part in (_pooled(found) if result.members else found[0])))
    means = pd.DataFrame(sums.estimate, labels[shown], result.rows.x.columns)
    table = interval_table(means, sums.variances.swapaxes(0, 1), sums.df, level).rename_axis(["group", "term"])
    table = with_known_bias(table, sums.bias, sums.df, level)
    table.attrs = {}
    is_missed = (sums.bias**2 > _CLEAR_BIAS**2 * (sums.variances.sum(1) - sums.bias**2)).any(0)
    if is_missed.any():
        table.attrs["note"] = (
            f"This fit clearly misses some groups' own {some(means.columns[is_missed])}, and their intervals are wide "
            "for that reason. For sharper ones, add the groups to the predictors, as in y ~ x * group."
        )
    return result.tested(table)


def _pooled(found: list[_Means]) -> _Means:
    estimates, variances, df, biases = map(np.stack, zip(*found, strict=True))
    estimate, between, df = pooled(estimates, variances.sum(2), df)
    return _Means(estimate, np.concatenate([variances.mean(0), between[:, None]], 1), df, biases.mean(0))


def _by_group(
    result: Result,
    codes: Annotated[ndarray, "n"],
    sizes: Annotated[ndarray, "G"],
    base: int | None,
    method: str,
    errors: str,
) -> _Means:
    """Each group's mean, less that of the group ``base``."""
    n, p = result.rows.x.shape
    sums, waiting = _Means.unknown(len(sizes), p), np.flatnonzero((sizes > 0) & (np.arange(len(sizes)) != base))
    if base is None and result.rows.groupings is None:
        # The mean over one node is that node's estimate, whose error is known.
        rows = pd.DataFrame({"row": np.arange(n), "node": result.locations.index})[codes >= 0]
        first = rows.groupby(codes[codes >= 0]).agg({"row": "first", "node": "nunique"}).query("node == 1")["row"]
        if len(first):
            sums.fill(first.index.to_numpy(), _of_rows(result, first.to_numpy(), method, errors))
            waiting = waiting[~np.isin(waiting, first.index)]
    size = max(1, _CELLS_PER_BATCH // (n * p * p))
    for start in range(0, len(waiting), size):
        batch = waiting[start : start + size]
        weights = (codes == batch[:, None]) / sizes[batch, None]
        if base is not None:
            weights -= (codes == base) / sizes[base]
        found = weighted_sums(result, for_all_terms(weights, result), method, errors, codes)
        parts = found.estimate, found.variances.transpose(0, 1), found.df(result.estimator.df), found.bias
        sums.fill(batch, _Means(*(part.numpy() for part in parts)))
    return sums


def _of_rows(result: Result, rows: Annotated[ndarray, "m"], method: str, errors: str) -> _Means:
    variances, df = result.own_targets.variances(method, errors)
    return _Means(result.coef.to_numpy()[rows], variances[:, rows].swapaxes(0, 1), df[rows], np.zeros_like(df[rows]))
