"""Tell when rows get their nodes by position and not by id, as they do where ``set_index`` was forgotten."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..representation._embedding import NODES_OF_POINTS, Embedding, node_positions
from ..support._ids import could_be_row_numbers, find_ids
from ..support._messages import some, warn
from ..support._notes import Caveat, Risk
from ..support._tables import id_column
from ._links import Links

_SET_INDEX = "If a column names the nodes, call set_index first (in polars or Arrow, name that column 'node')."
BY_ROW_NUMBER = Caveat(
    Risk.INPUT,
    "X has no node ids, so row i was taken for the node with id i.",
    f"{_SET_INDEX} If the index does hold the ids, name it: X.rename_axis('node').",
)


def nodes_of_rows(nodes: pd.Index, index: pd.Index) -> np.ndarray:
    """Each row's position among the nodes. Row numbers never meet ids of another type."""
    if could_be_row_numbers(index) and index.is_unique and (absent := ~index.isin(nodes)).any():
        if (find_ids(nodes, index) >= 0).all():
            remedy = "They differ only in type: if the index does hold the ids, name it with X.rename_axis('node')."
        else:
            remedy = (
                "An array names no nodes, so pass a DataFrame. If the index does hold the ids, leave those rows out."
            )
        raise ValueError(
            f"{int(absent.sum())} id(s) in the index of X are not nodes: {some(index[absent])}. The nodes are "
            f"{some(nodes, 3)}. {_SET_INDEX} {remedy}"
        )
    return node_positions(nodes, index, "the index of X")


def met_by_row_number(embedding: Embedding | Links, index: pd.Index) -> bool:
    """Whether the index may hold row numbers that merely happen to be ids, because most small numbers are."""
    if not could_be_row_numbers(index):
        return False
    if embedding.nodes.dtype.kind not in "iuf":
        return _looks_joined(index)
    if index.equals(embedding.nodes) and not index.is_monotonic_increasing:
        return False  # as after index=list(graph)
    return 2 * int((embedding.nodes <= index.max()).sum()) > index.max()


def _looks_joined(index: pd.Index) -> bool:
    """After ``concat``, the rows fall into as many stretches without a repeated label as a label has rows."""
    stretches, seen = 1, set[int]()
    for label in index.tolist():
        if label in seen:
            stretches, seen = stretches + 1, set()
        seen.add(label)
    return 1 < stretches <= index.value_counts().max()


def warn_of_row_numbers(embedding: Embedding | Links | None, x: pd.DataFrame) -> None:
    """Warn where an oversight is likely. Rows and nodes that are both simply in order get only the summary's note."""
    if embedding is None or not met_by_row_number(embedding, x.index):
        return
    if not x.index.is_unique:
        if _looks_joined(x.index):
            warn(BY_ROW_NUMBER)
        return
    nodes = embedding.nodes
    in_other_order = not nodes.is_monotonic_increasing and (np.diff(nodes.get_indexer(x.index)) < 0).any()
    is_of_features = isinstance(embedding, Embedding) and "feature_map" in embedding.info
    counted_from_one = not is_of_features and nodes.min() == 1 and x.index.max() < nodes.max()
    if in_other_order or counted_from_one or id_column(x.columns) is not None:
        warn(BY_ROW_NUMBER)


def warn_of_bare_points(z: Any, index: pd.Index) -> None:
    """Warn where ``z`` is an embedding's tensor, and the rows name its nodes in another order."""
    nodes = NODES_OF_POINTS.get(z) if isinstance(z, Tensor) else None
    if nodes is None or could_be_row_numbers(index):
        return
    positions = find_ids(nodes, index)
    if (positions >= 0).all() and (positions != np.arange(len(index))).any():
        warn(
            "z is an embedding's bare tensor, so rows got their locations by position, but the index of X lists its "
            "nodes in another order. Pass the embedding itself in place of embedding.z."
        )
