"""Coordinates for precomputed distances. Arbitrary distances give no valid covariance; coordinates do."""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from ..geometry._metrics import Euclidean

_LANDMARKS, _MOST_DIMENSIONS = 300, 10
_SMALLEST_AXIS = 1e-3  # as a share of the largest one's variance


def classical_scaling(
    distances: Annotated[Tensor, "n n"],
) -> Callable[[Annotated[Tensor, "m n"]], Annotated[Tensor, "m F"]]:
    """The map from a target's distances to its flat chart row, by classical scaling of evenly spaced rows."""
    marks = torch.arange(0, len(distances), max(1, len(distances) // _LANDMARKS))
    squared = distances[marks][:, marks].square()
    centering = torch.eye(len(marks), dtype=squared.dtype) - 1 / len(marks)
    variances, vectors = torch.linalg.eigh(-centering @ (squared + squared.mT) @ centering / 4)
    among_largest = torch.arange(len(variances)) >= len(variances) - _MOST_DIMENSIONS
    kept = among_largest & (variances > _SMALLEST_AXIS * variances[-1])
    axes = vectors[:, kept] / variances[kept].sqrt()
    mean = squared.mean(0)

    def chart(at: Tensor) -> Tensor:
        return Euclidean().rows((mean - at[:, marks].square()) @ axes / 2)

    return chart
