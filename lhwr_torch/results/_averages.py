"""Mean coefficients over groups of rows, and their differences. See "Group averages" in docs/methods.md."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch

from ..inputs._design import aligned
from ..support._ids import find_ids
from ..support._messages import some, suggestion, warn
from ..uncertainty._table import interval_table
from ._errors import check_interval_options, most_from_locations, satterthwaite_df
from ._leftovers import Leftovers
from ._result import Result

_CELLS_PER_BATCH = 2_000_000  # groups times rows times terms


def averages(result: Result, groups: Any, reference: Any, level: float, method: str, errors: str) -> pd.DataFrame:
    check_interval_options(level, method, errors)
    codes, labels = group_codes(groups, result.rows.x.index)
    undefined = result.own_targets.estimates.irregular.numpy() | result.locations.unlocated
    if count := int((undefined & (codes >= 0)).sum()):
        warn(f"{count} row(s) have a singular fit or a node without links, and are left out of the averages.")
        codes = np.where(undefined, -1, codes)
    sizes = np.bincount(codes[codes >= 0], minlength=len(labels))
    numbers = np.arange(len(labels))
    base = None if reference is None else _position(reference, labels, sizes)
    if base is not None:
        numbers = numbers[numbers != base]

    def mean_over(chosen: Any) -> Annotated[np.ndarray, "G n"]:
        return (codes == np.reshape(chosen, (-1, 1))) / np.reshape(sizes[chosen], (-1, 1)).clip(1)

    coef = np.nan_to_num(result.coef.to_numpy())
    estimates, df = np.full((2, len(labels), coef.shape[1]), np.nan)
    variances = np.full((3, *estimates.shape), np.nan)
    waiting = numbers[sizes[numbers] > 0]
    if base is None:
        # The mean over one node is that node's estimate, whose error is known.
        rows = pd.DataFrame({"row": np.arange(len(codes)), "node": result.locations.index})[codes >= 0]
        first = rows.groupby(codes[codes >= 0]).agg({"row": "first", "node": "nunique"}).query("node == 1")["row"]
        if len(first):
            of_rows, df_of_rows = result.own_targets.variances(method, errors)
            estimates[first.index], df[first.index] = coef[first], df_of_rows[first]
            variances[:, first.index] = of_rows[:, first]
            waiting = waiting[~np.isin(waiting, first.index)]
    leftovers = Leftovers.of(
        result.rows.x.to_numpy(), result.estimator.calibration.left_out.numpy(), codes, len(labels)
    )
    size = max(1, _CELLS_PER_BATCH // coef.size)
    for start in range(0, len(waiting), size):
        batch = waiting[start : start + size]
        weights = mean_over(batch) if base is None else mean_over(batch) - mean_over(base)
        error = result.estimator.sum_error(torch.from_numpy(weights), method, errors)
        parts = torch.stack([error.response, error.smoothing, error.representation]).clamp(min=0)
        if parts[2].any():
            # Independent scatter averages out over the nodes.
            by_node = pd.DataFrame(weights.T).groupby(result.locations.index.numpy()).sum()
            scatter = torch.tensor((by_node**2).sum().to_numpy())[:, None] * result.estimator.most_scatter(errors)
            parts[2] = parts[2].minimum(most_from_locations(parts[0] + parts[1], scatter))
        if method == "total":
            parts[1] += torch.from_numpy(leftovers.squared(batch, base))
        estimates[batch], variances[:, batch] = weights @ coef, parts.numpy()
        df[batch] = satterthwaite_df(parts[0], parts.sum(0), error.df, result.estimator.df).numpy()
    means = pd.DataFrame(estimates[numbers], labels[numbers], result.rows.x.columns)
    table = interval_table(means, variances[:, numbers], df[numbers], level).rename_axis(["group", "term"])
    table.attrs = {}
    return table


def group_codes(groups: Any, index: pd.Index) -> tuple[Annotated[np.ndarray, "n"], pd.Index]:
    """Each row's group, or -1 for an empty label, and the groups' labels in their natural order."""
    if isinstance(groups, str):
        raise ValueError(
            f"groups must label the rows, not be the text {groups!r}. Pass the column, as table[{groups!r}]."
        )
    values = aligned(groups, index, "groups")
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    if (
        isinstance(values, pd.DataFrame)
        or getattr(values, "ndim", 1) != 1
        or not hasattr(values, "__len__")
        or len(values) != len(index)
    ):
        raise ValueError(
            f"groups needs one label for each of the {len(index)} rows. Leave a label empty to leave its row out."
        )
    labels = pd.Series(values).reset_index(drop=True)
    labels = labels.mask([isinstance(label, str) and not label.strip() for label in labels])
    codes, found = pd.factorize(labels)
    if not len(found):
        raise ValueError("Every label in groups is empty. Check the column, and that its index is that of X.")
    try:
        order = found.argsort()
    except TypeError:  # labels of several types
        order = np.arange(len(found))
    return np.where(codes < 0, -1, order.argsort()[codes]), pd.Index(found[order].tolist(), tupleize_cols=False)


def _position(reference: Any, labels: pd.Index, sizes: np.ndarray) -> int:
    known = labels.tolist()
    position = known.index(reference) if reference in known else int(find_ids(labels, [reference])[0])
    if position < 0:
        raise ValueError(f"reference={reference!r} is none of the groups. {suggestion(reference, labels)}")
    if not sizes[position] or len(labels) == 1:
        raise ValueError(
            f"Nothing can be compared with {some([reference])}: it has no usable row, or is the only group."
        )
    return position
