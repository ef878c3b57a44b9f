"""Where the rows are: given points, or nodes of an embedding."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._messages import some, warn
from ..geometry._checks import as_floating
from ..geometry._coordinates import lift, to_poincare
from ..representation._columns import numeric_table
from ..representation._covariance import LocationCovariance
from ..representation._embedding import Embedding, node_positions
from ._design import aligned


@dataclass(frozen=True, eq=False)
class Locations:
    points: Annotated[Tensor, "N D"]
    index: Annotated[Tensor, "n"]  # each row's point
    embedding: Embedding | None = None

    @classmethod
    def of(cls, z: Any, rows: pd.Index) -> "Locations":
        if isinstance(z, Embedding):
            return cls(z.z, torch.tensor(node_positions(z.nodes, rows, "the index of X")), z)
        if any(hasattr(type(z), name) for name in ("edges", "place", "tocoo")):
            raise ValueError(
                f"z must hold locations, not be a {type(z).__name__}. "
                "Embed the graph first, and pass LorentzEmbedder(seed=0).fit(graph)."
            )
        points = as_floating(numeric_table(aligned(z, rows, "z"), "z", "z").to_numpy())
        if len(points) != len(rows):
            raise ValueError(f"z needs one location for each of the {len(rows)} rows of X, but has {len(points)}.")
        index = torch.arange(len(points))
        if not rows.is_unique:
            # Rows with one id and one location are one node.
            first = torch.tensor(
                pd.Series(index.numpy()).groupby(pd.factorize(rows.to_flat_index())[0]).transform("first").to_numpy()
            )
            index = torch.where((points[first] == points).all(1), first, index)
        return cls(points, index)

    @property
    def z(self) -> Annotated[Tensor, "n D"]:
        return self.points[self.index]

    @property
    def covariance(self) -> LocationCovariance | None:
        return None if self.embedding is None else self.embedding.covariance

    def subset(self, positions: np.ndarray) -> "Locations":
        return Locations(self.points, self.index[positions], self.embedding)

    def info(self, key: str, default: Any = ()) -> Any:
        return default if self.embedding is None else self.embedding.info.get(key, default)

    def listed(self, *keys: str) -> Annotated[np.ndarray, "n"]:
        """Whether each row's node is in one of the embedding's lists."""
        nodes = [node for key in keys for node in self.info(key)]
        if self.embedding is None or not nodes:
            return np.zeros(len(self.index), bool)
        return self.embedding.nodes.isin(nodes)[self.index.numpy()]

    @property
    def unlocated(self) -> Annotated[np.ndarray, "n"]:
        """Rows whose node has no link, so that its location is arbitrary."""
        return self.listed("unplaced", "isolated")

    def by_row_number(self, rows: pd.Index) -> bool:
        """Whether the rows met nodes by nothing but their own numbers, which may be an oversight."""
        return self.embedding is not None and rows.name is None and rows.equals(pd.RangeIndex(len(rows)))

    def rows_within(self, other: "Locations") -> Annotated[Tensor, "n"] | None:
        """These rows as nodes of a later embedding, which must share this one's orientation."""
        old, new = self.embedding, other.embedding
        if old is None or new is None:
            return None
        if "feature_map" in old.info and old.info["feature_map"] == new.info.get("feature_map"):
            return None
        positions = torch.tensor(new.nodes.get_indexer(old.nodes))
        shared = positions >= 0
        if not shared.any() and {"objective", "feature_map", "supervision"} & new.info.keys():
            raise ValueError(
                "This embedding was trained by itself, so its coordinates cannot be compared with the fit's. "
                "Add new nodes with embedder.place(training_embedding, source)."
            )
        moved = ~torch.isclose(new.z[positions[shared]], old.z[shared], rtol=1e-9, atol=1e-12).all(1)
        if moved.any():
            raise ValueError(
                f"The node(s) {some(old.nodes[shared.numpy()][moved.numpy()])} lie elsewhere in this embedding "
                "than in training, so its coordinates cannot be compared with the fit's. "
                "Add new nodes with embedder.place(training_embedding, source)."
            )
        return positions[self.index] if shared[self.index].all() else None


def warn_of_rounding(z: Annotated[Tensor, "n d+1"], curvature: float, radius: Annotated[Tensor, "n"]) -> None:
    """Far out, a rounded digit moves a point by the rounding times ``sinh(r)``."""
    exact = lift(z[:, 1:], curvature)
    shift = (z[:, 0] / exact[:, 0] - 1).square().mean().sqrt().clamp(min=2e-16) * z[:, 1:].norm(dim=1)
    ball = to_poincare(z[:1000], curvature)
    # Rounded Poincaré coordinates land exactly on the sheet, but their decimals still show.
    digits = next((k for k in range(10) if (ball - ball.round(decimals=k)).abs().max() < 1e-14), 0)
    if digits > 3:
        shift = shift + 10.0**-digits / 2 * (1 + z[:, 0] * (-curvature) ** 0.5)
    if (blurred := shift > 0.1 * radius).any():
        warn(
            f"Rounding of the coordinates moves {int(blurred.sum())} location(s) by up to {float(shift.max()):.2g}, "
            "more than a tenth of their radius. Keep all 17 digits of float64 for points this far out."
        )
