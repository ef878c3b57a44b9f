"""Which rows a formula can use. Every other row is counted and said."""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from ...support._ids import similar_nodes
from ...support._messages import some
from ...support._notes import Caveat, Risk
from ._formula import Formula

_MANY = 0.2


class Usable(NamedTuple):
    mask: Annotated[np.ndarray, "n"]
    empty_cells: int
    not_in_graph: int


def usable_rows(
    data: pd.DataFrame,
    ids: Iterable[Any],
    located: Annotated[np.ndarray, "n"],
    known: Annotated[np.ndarray, "n"],
    notes: list[str],
    nodes: pd.Index | None,
    unseen: pd.DataFrame | None = None,
) -> Usable:
    """``located``: the row gives its node or coordinates. ``known``: that node is one of the graph's ``nodes``.

    ``unseen`` marks the cells whose category training did not have.
    """
    gaps = data.isna()
    empty = gaps.any(axis=1).to_numpy() | ~located
    if empty.any():
        where = some(gaps.columns[gaps.any()]) or "the id or the location"
        problem = f"{empty.sum()} of {len(empty)} rows were left out for empty cells, in {where}."
        notes.append(Caveat(_risk(empty), problem, "Check that they do not differ in kind from the others."))
    absent = ~empty & ~known
    if absent.any():
        unknown = pd.Index(ids, tupleize_cols=False)[absent].unique()
        problem = f"{absent.sum()} row(s) were left out as their node is not in the graph: {some(unknown)}."
        if nodes is not None:
            problem += f" {similar_nodes(nodes, unknown)}"
        notes.append(Caveat(_risk(absent), problem, "Check the spelling of these ids."))
    mask = ~empty & known
    for name, flags in () if unseen is None else unseen.items():
        if (new := mask & flags.to_numpy()).any():
            notes.append(
                f"{new.sum()} row(s) were left out as training had no such category in {name!r}: "
                f"{some(data[name][new].unique())}."
            )
            mask = mask & ~new
    return Usable(mask, int(empty.sum()), int(absent.sum()))


def _risk(left_out: Annotated[np.ndarray, "n"]) -> Risk:
    return Risk.INPUT if left_out.mean() > _MANY else Risk.SOME_ROWS


def unseen_cells(formula: Formula, data: pd.DataFrame, training: pd.DataFrame) -> pd.DataFrame:
    """``Formula.unseen`` for rows that may have gaps, which count as seen."""
    complete = data[formula.columns].notna().all(axis=1).to_numpy()
    if not complete.any():
        return pd.DataFrame(index=data.index)
    found = formula.unseen(data[complete], training)
    flags = np.zeros((len(data), found.shape[1]), bool)
    flags[complete] = found.to_numpy()
    return pd.DataFrame(flags, data.index, found.columns)
