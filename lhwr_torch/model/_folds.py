"""Assign rows to folds so that a node's rows, and a group's, stay together."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._messages import check_choice, check_count, some
from ._design import aligned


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


def row_units(index: pd.Index, groups: Any) -> Annotated[np.ndarray, "n"]:
    """Number the sets of rows that are tied by a node or a group."""
    nodes = pd.factorize(index.to_flat_index(), use_na_sentinel=False)[0]
    if groups is None:
        return nodes
    others = pd.factorize(_labels(groups, index, "groups"))[0] + nodes.max() + 1
    ties = sparse.coo_array((np.ones(len(nodes)), (nodes, others)), shape=(others.max() + 1,) * 2)
    return connected_components(ties, directed=False)[1][nodes]


def _labels(values: Any, index: pd.Index, name: str) -> Annotated[np.ndarray, "n"]:
    labels = np.asarray(aligned(values, index, name))
    if labels.shape != (len(index),) or pd.isna(labels).any():
        raise ValueError(f"{name} needs one label, not missing, for each of the {len(index)} rows.")
    return labels
