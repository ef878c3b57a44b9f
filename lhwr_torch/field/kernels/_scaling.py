"""Coordinates for precomputed distances. Arbitrary distances give no valid covariance; coordinates do."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ...geometry._metrics import Euclidean

_LANDMARKS, _MOST_DIMENSIONS = 300, 10
_SMALLEST_AXIS = 1e-3  # as a share of the largest one's variance


@dataclass(frozen=True, eq=False)
class ClassicalScaling:
    """From the distances to some evenly spaced rows."""

    marks: Annotated[Tensor, "M"]
    mean_square: Annotated[Tensor, "M"]
    axes: Annotated[Tensor, "M d"]

    @classmethod
    def of(cls, distances: Annotated[Tensor, "n n"], rows: Annotated[Tensor, "r"]) -> "ClassicalScaling":
        marks = rows[:: max(1, len(rows) // _LANDMARKS)]
        squared = distances[marks][:, marks].square()
        centering = torch.eye(len(marks), dtype=squared.dtype, device=squared.device) - 1 / len(marks)
        variances, vectors = torch.linalg.eigh(-centering @ (squared + squared.mT) @ centering / 4)
        kept = variances > _SMALLEST_AXIS * variances[-1]
        kept[:-_MOST_DIMENSIONS] = False
        return cls(marks, squared.mean(0), vectors[:, kept] / variances[kept].sqrt())

    def rows(self, at: Annotated[Tensor, "m n"]) -> Annotated[Tensor, "m F"]:
        """Flat chart rows."""
        return Euclidean().rows((self.mean_square - at[:, self.marks].square()) @ self.axes / 2)
