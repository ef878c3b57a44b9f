"""Assign rows to folds so that a node's rows, and a group's, stay together."""

from collections.abc import Hashable
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...design._rows import Rows, aligned, dependent_columns
from ...design._settings import Settings
from ...support._ids import id_codes
from ...support._messages import check_choice, check_count, some


class Split(NamedTuple):
    label: Hashable
    held_out: np.ndarray
    fitted: np.ndarray  # rows that enter the local fits
    shown: np.ndarray  # rows whose responses the embedder may read


def assign_folds(folds: Any, index: pd.Index, groups: Any, rng: np.random.Generator) -> pd.Series:
    """A fold label for each row. ``index`` names the rows' nodes."""
    units = row_units(index, groups)
    count = int(units.max()) + 1
    if isinstance(folds, str):
        check_choice("folds", folds, ("loo",))
        labels = units
    elif np.ndim(folds) == 0:
        if check_count("folds", folds, 2) > count:
            raise ValueError(f"folds={folds} needs {folds} nodes or groups, but there are {count}. Pass fewer folds.")
        labels = (rng.permutation(count) % folds)[units]
    else:
        labels = _labels(folds, index, "folds")
        divided = pd.Series(labels).groupby(units).transform("nunique").to_numpy() > 1
        if divided.any():
            raise ValueError(
                f"The rows of {some(index[divided].unique())} lie in several folds, which would leak their "
                "responses. Give all rows of a node, and of a group, one label."
            )
    result = pd.Series(labels, index, name="fold")
    if result.nunique() < 2:
        raise ValueError("Every row is in one fold, which leaves nothing to train on. Use two folds or more.")
    return result


def split_rows(labels: pd.Series, units: np.ndarray, supervised: bool, rng: np.random.Generator) -> list[Split]:
    splits = []
    for label in labels.unique():
        inside = labels.to_numpy() == label
        training = np.unique(units[~inside])
        shown = np.isin(units, rng.permutation(training)[: len(training) // 2] if supervised else [])
        splits.append(Split(label, *map(np.flatnonzero, (inside, ~inside & ~shown, shown))))
    return splits


def check_splits(rows: Rows, settings: Settings, splits: list[Split]) -> None:
    """Say now what would otherwise fail after a long training."""
    nodes = row_units(rows.x.index, None)
    for label, _, positions, _ in splits:
        fold = f"Without fold {some([label])}"
        largest = len(positions) - int(np.bincount(nodes[positions]).max(initial=0))
        smallest = min(settings.candidates or [1]) if settings.adaptive else 1
        if smallest > largest:
            raise ValueError(
                f"{fold}, {len(positions)} rows enter the local fits, too few for k={smallest}. "
                f"Pass k <= {largest}, k=None or more folds."
            )
        if not len(rows.subset(positions).counted_x):
            raise ValueError(f"{fold}, every row has the weight zero. Pass folds that spread the other rows.")
        if not settings.ridge and (columns := dependent_columns(rows.subset(positions).counted_x)):
            raise ValueError(
                f"{fold}, the column(s) {some(columns)} are constant or collinear, as when a category lies "
                "in that fold alone. Merge rare categories, or pass fold labels that spread them."
            )


def row_units(index: pd.Index, groups: Any) -> Annotated[np.ndarray, "n"]:
    """Number the sets of rows that are tied by a node or a group."""
    nodes = id_codes(index)
    if groups is None:
        return nodes
    others = id_codes(_labels(groups, index, "groups")) + nodes.max() + 1
    ties = sparse.coo_array((np.ones(len(nodes)), (nodes, others)), shape=(others.max() + 1,) * 2)
    return connected_components(ties, directed=False)[1][nodes]


def _labels(values: Any, index: pd.Index, name: str) -> Annotated[np.ndarray, "n"]:
    labels = np.asarray(aligned(values, index, name))
    if labels.shape != (len(index),) or pd.isna(labels).any():
        raise ValueError(f"{name} needs one label, not missing, for each of the {len(index)} rows.")
    return labels
