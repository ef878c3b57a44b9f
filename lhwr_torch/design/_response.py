"""What each family accepts as a response, and which of two labels counts as 1."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..glm._family import Family, labels_need_binomial
from ..support._messages import some
from ..support._notes import Caveat, Risk

_WIDEST_OFFSET = 25.0  # as a log, a ratio of 7e10
_USUAL_WEIGHTS = 2 / 3, 3.0
_LOOKS_BINARY = Caveat(
    Risk.INPUT,
    "The response is only ever 0 or 1, but is fitted as Gaussian, so predictions may fall outside that range.",
    "For a logistic fit, pass family='binomial' (--family binomial).",
)


class Classes(NamedTuple):
    """As the user wrote them."""

    zero: str
    one: str

    def __str__(self) -> str:
        return f"{self.one!r} counts as 1, and {self.zero!r} as 0"


def coded(y: Any, family: Family) -> tuple[Any, Classes | None]:
    """Two labels, or booleans, as 0 and 1. The later label counts as 1: alphabetically, or among the categories."""
    column = _as_column(y)
    if column is None:
        return y, None
    labels = _labels(column)
    if labels is None or (family.name != "binomial" and not isinstance(labels[0], str)):
        return y, None
    if family.name != "binomial":
        if len(labels) == 2:
            raise ValueError(labels_need_binomial("y", labels))
        return y, None
    if len(labels) != 2:
        raise ValueError(
            f"family='binomial' needs two labels, but y holds {len(labels)}: {some(labels)}. "
            "Correct their spellings, or pass a comparison such as y == label."
        )
    values = (column == labels[1]).astype(float).mask(column.isna())
    is_labelled = isinstance(y, pd.Series | pd.DataFrame)
    return values if is_labelled else values.to_numpy(), Classes(*map(str, labels))


def _as_column(y: Any) -> pd.Series | None:
    if isinstance(y, pd.DataFrame):
        return y.iloc[:, 0] if y.shape[1] == 1 else None
    if isinstance(y, pd.Series | pd.Categorical):
        return pd.Series(y)
    if isinstance(y, Tensor) and y.is_floating_point():
        return None
    values = y.cpu().numpy() if isinstance(y, Tensor) else np.asanyarray(y)
    return pd.Series(values.ravel()) if values.shape[1:] in ((), (1,)) and values.ndim else None


def _labels(column: pd.Series) -> list[Any] | None:
    """In their order. None for numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.remove_unused_categories().cat.categories.tolist()
        return sorted(categories) if set(categories) == {0, 1} else categories or None
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return [False, True]
    if kind != "string":
        return None
    return sorted(column.dropna().unique().tolist(), key=lambda label: (label.casefold(), label)) or None


def check_response(y: pd.Series, weights: pd.Series | None, family: Family) -> None:
    """With weights, a share of trials or a rate need not be whole."""
    if weights is not None:
        check_weights(weights)
        if len(weights) and not weights.any():
            raise ValueError("All weights are zero, so no row counts. Check the column.")
    if family.name == "gaussian":
        return
    wrong = (y < family.lowest) | (y > family.highest)
    if weights is None:
        wrong |= y != y.round()
    if wrong.any():
        rule, remedy = _RULES[family.name]
        raise ValueError(
            f"family={family.name!r} needs {rule}, but y is {y[wrong].iloc[0]:g} in row {some(y.index[wrong][:1])}, "
            f"one of {int(wrong.sum())} such row(s). {remedy}"
        )
    counted = y if weights is None else y[weights.to_numpy() > 0]
    for bound in (family.lowest, family.highest):
        if (counted == bound).all():
            raise ValueError(f"y is {bound:g} in every row, so there is nothing to explain. Check the column.")


_RULES = {
    "binomial": (
        "a response of 0 or 1",
        "Recode it. For successes out of several trials, pass their share as y, and the trials as weights.",
    ),
    "poisson": (
        "counts: whole numbers from 0",
        "For a rate, pass the count as y, and the log of the exposure as offset. Otherwise use family='gaussian'.",
    ),
}


def check_weights(weights: pd.Series) -> None:
    if (negative := weights < 0).any():
        raise ValueError(
            f"weights must be zero or positive, but that of row {some(weights.index[negative][:1])} is "
            f"{weights[negative].iloc[0]:g}. Correct or drop the {int(negative.sum())} negative one(s)."
        )


def offset_without_log(offset: pd.Series, family: Family) -> Caveat:
    problem = (
        f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, but is on the {family.link_name} scale. "
        "Is its log missing?"
    )
    return Caveat(Risk.INPUT, problem, "If it is an exposure, such as hours or a population, pass its log.")


def response_caveats(y: pd.Series, offset: pd.Series | None, weights: pd.Series | None, family: Family) -> list[Caveat]:
    """About input that can be fitted, but is probably not what was meant."""
    if family.name == "gaussian":
        return [_LOOKS_BINARY] if set(y.unique()) == {0, 1} else []
    found = []
    if offset is not None and offset.max() - offset.min() > _WIDEST_OFFSET:
        found.append(offset_without_log(offset, family))
    if weights is not None and (y == y.round()).all():
        mean = weights[weights > 0].mean()
        if not _USUAL_WEIGHTS[0] <= mean <= _USUAL_WEIGHTS[1]:
            problem = (
                f"The weights have the mean {mean:.3g}, and each row counts as that many independent observations."
            )
            found.append(Caveat(Risk.INPUT, problem, "If they are sampling weights, divide them by their mean."))
    return found
