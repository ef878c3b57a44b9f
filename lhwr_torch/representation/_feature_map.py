"""The paper's fixed representation: standardised features, lifted onto the hyperboloid."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..geometry import lift
from ..support._ids import id_codes, node_index
from ..support._messages import some
from ..support._tables import matching_columns, numeric_table
from ._embedding import Embedding, node_positions


@dataclass
class FeatureMap:
    """An embedder whose source is a table: each row is a node, and each column a dimension.

    Columns are centred and divided by their sample standard deviation. The embedding keeps these
    constants, so ``place`` maps new rows as the training rows were mapped.

    >>> FeatureMap().fit(pd.DataFrame({"income": [1.0, 2.0, 3.0]})).z[:, 1].tolist()
    [-1.0, 0.0, 1.0]
    """

    curvature: float = -1.0

    def fit(self, source: Any, X: Any = None, y: Any = None, *, exclude: Collection[Hashable] = ()) -> Embedding:
        """``source`` holds the features. ``X`` and ``y``, the regression's predictors and response, are ignored."""
        table = _by_node(numeric_table(source, "the feature table"))
        table = table.drop(table.index[node_positions(table.index, exclude, "exclude")])
        flat = table.columns[~(table.max() > table.min())]
        if len(flat):
            raise ValueError(f"The feature(s) {some(flat)} do not vary, so they cannot be standardised. Drop them.")
        constants = {"columns": table.columns.tolist(), "mean": table.mean().tolist(), "sd": table.std().tolist()}
        return _lifted(table, constants, self.curvature)

    def place(self, embedding: Embedding, source: Any) -> Embedding:
        if "feature_map" not in embedding.info:
            raise ValueError("This embedding was not made by FeatureMap. Place nodes with the embedder that made it.")
        constants = embedding.info["feature_map"]
        table = _by_node(matching_columns(source, constants["columns"], "the feature table"))
        return _lifted(table, constants, embedding.curvature)


def _by_node(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each id. Rows may repeat an id where they agree."""
    table = table.set_axis(node_index(table.index))
    codes = id_codes(table.index)
    first = table[~pd.Index(codes).duplicated()]
    differs = (first.to_numpy()[codes] != table.to_numpy()).any(1)
    if differs.any():
        raise ValueError(
            f"The id(s) {some(table.index[differs].unique())} have rows with different features. "
            "Give each row its own id, as reset_index(drop=True) does."
        )
    return first


def _lifted(table: pd.DataFrame, constants: dict[str, list[Any]], curvature: float) -> Embedding:
    z = lift((table.to_numpy() - constants["mean"]) / constants["sd"], curvature)
    info = {"description": f"feature map of {some(constants['columns'])}", "feature_map": constants}
    return Embedding(z, table.index, curvature, info=info)
