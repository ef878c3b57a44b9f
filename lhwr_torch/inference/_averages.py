"""Mean coefficients over groups of rows, and their differences. See "Group averages" in docs/methods.md."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from ..support._messages import some, warn
from ._error_parts import check_interval_options, representation_cap, satterthwaite_df
from ._groups import group_codes, group_sizes, reference_position
from ._intervals import interval_table, with_known_bias
from ._result import Result
from ._reuse import ResponseFeedback

_CELLS_PER_BATCH = 2_000_000  # groups times rows times terms
_CLEAR_BIAS = 3.0  # in standard errors of the rest of the error


class Sums(NamedTuple):
    """Weighted sums of the estimates, and their errors."""

    estimate: Annotated[ndarray, "G p"]
    variances: Annotated[ndarray, "G 3 p"]
    df: Annotated[ndarray, "G p"]
    bias: Annotated[ndarray, "G p"]  # what the responses show of the error; its square is part of the variances

    @classmethod
    def unknown(cls, count: int, p: int) -> "Sums":
        estimate, df = np.full((2, count, p), np.nan)
        return cls(estimate, np.full((count, 3, p), np.nan), df, np.zeros((count, p)))

    def fill(self, places: Annotated[ndarray, "m"], values: "Sums") -> None:
        for own, new in zip(self, values, strict=True):
            own[places] = new


def averages(result: Result, groups: Any, reference: Any, level: float, method: str, errors: str) -> pd.DataFrame:
    check_interval_options(level, method, errors)
    codes, labels = group_codes(groups, result.rows)
    undefined = result.own_targets.undefined
    if count := int((undefined & (codes >= 0)).sum()):
        warn(f"{count} row(s) have a singular fit or a node without links, and are left out of the averages.")
        codes = np.where(undefined, -1, codes)
    codes = np.where(result.estimator.outcome.counted.numpy(), codes, -1)
    sizes = group_sizes(codes, labels)
    base = None if reference is None else reference_position(reference, labels, sizes)
    shown = np.arange(len(labels)) != base
    sums = Sums(*(part[shown] for part in _by_group(result, codes, sizes, base, method, errors)))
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


def _by_group(
    result: Result,
    codes: Annotated[ndarray, "n"],
    sizes: Annotated[ndarray, "G"],
    base: int | None,
    method: str,
    errors: str,
) -> Sums:
    """Each group's mean, less that of the group ``base``."""
    n, p = result.rows.x.shape
    sums, waiting = Sums.unknown(len(sizes), p), np.flatnonzero((sizes > 0) & (np.arange(len(sizes)) != base))
    if base is None:
        # The mean over one node is that node's estimate, whose error is known.
        rows = pd.DataFrame({"row": np.arange(n), "node": result.locations.index})[codes >= 0]
        first = rows.groupby(codes[codes >= 0]).agg({"row": "first", "node": "nunique"}).query("node == 1")["row"]
        if len(first):
            sums.fill(first.index.to_numpy(), _of_rows(result, first.to_numpy(), method, errors))
            waiting = waiting[~np.isin(waiting, first.index)]
    reuse = result.own_targets.reuse(errors) if method == "total" and len(waiting) else None
    size = max(1, _CELLS_PER_BATCH // (n * p))
    for start in range(0, len(waiting), size):
        batch = waiting[start : start + size]
        weights = (codes == batch[:, None]) / sizes[batch, None]
        if base is not None:
            weights -= (codes == base) / sizes[base]
        sums.fill(batch, _of_weights(result, weights, codes, reuse, method, errors))
    return sums


def _of_rows(result: Result, rows: Annotated[ndarray, "m"], method: str, errors: str) -> Sums:
    variances, df = result.own_targets.variances(method, errors)
    return Sums(result.coef.to_numpy()[rows], variances[:, rows].swapaxes(0, 1), df[rows], np.zeros_like(df[rows]))


def _of_weights(
    result: Result,
    weights: Annotated[ndarray, "G n"],
    codes: Annotated[ndarray, "n"],
    reuse: ResponseFeedback | None,
    method: str,
    errors: str,
) -> Sums:
    estimator = result.estimator
    error = estimator.sum_error(torch.from_numpy(weights), method, errors)
    response, smoothing, representation = (part.clamp(min=0) for part in error[:3])
    if representation.any():
        # Independent scatter averages out over the nodes.
        by_node = pd.DataFrame(weights.T).groupby(result.locations.index.numpy()).sum()
        scatter = torch.tensor((by_node**2).sum().to_numpy())[:, None] * estimator.variance_cap(errors)
        representation = representation.minimum(representation_cap(response + smoothing, scatter))
    bias = torch.zeros_like(response)
    if method == "total":
        error = error._replace(response=response, smoothing=smoothing)
        error = estimator.with_group_effects(error, torch.from_numpy(weights), codes, errors)
        smoothing, bias = error.smoothing, bias + error.bias
    if reuse is not None:
        added = reuse.of_sums(torch.from_numpy(weights)).covariance(response + smoothing)
        response = (response + added.diagonal(0, 1, 2)).clamp(min=0)
    variances = torch.stack([response, smoothing, representation], 1)
    df = satterthwaite_df(response, variances.sum(1), error.df, estimator.df)
    return Sums(weights @ np.nan_to_num(result.coef.to_numpy()), variances.numpy(), df.numpy(), bias.numpy())
