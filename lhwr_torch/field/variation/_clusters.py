"""Contrasts between nested clusters of rows. See "The test of variation" in docs/methods.md.

A jump of the intercept on a clade or a community changes many rows alike, but few of these contrasts.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Merge(NamedTuple):
    """A plane rotation. The first cluster's place gets the contrast of the two, and the second's their mean."""

    first: int
    second: int
    cosine: float
    sine: float


class ClusterContrasts:
    """An orthogonal matrix ``H``. Its rows go from the smallest clusters to the largest, and then to the mean."""

    def __init__(self, gaps: Annotated[Tensor, "s s"], constant: Annotated[Tensor, "s"]) -> None:
        """Every contrast of the ``constant`` is zero."""
        places, lengths = list(range(len(gaps))), constant.tolist()
        self._merges = []
        for first, second in _linkage(gaps):
            length = math.hypot(lengths[first], lengths[second])
            cosine, sine = (lengths[second] / length, lengths[first] / length) if length else (1.0, 0.0)
            self._merges.append(Merge(places[first], places[second], cosine, sine))
            places.append(places[second])
            lengths.append(length)
        self._order = [merge.first for merge in self._merges] + [places[-1]]

    def of(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``H`` times the values."""
        turned = values.numpy().copy(order="C")
        for first, second, cosine, sine in self._merges:
            _rotate(turned, first, second, cosine, sine)
        return torch.from_numpy(turned[self._order])

    def undone(self, contrasts: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``H'`` times the contrasts."""
        values = contrasts.numpy()[np.argsort(self._order)]
        for first, second, cosine, sine in reversed(self._merges):
            _rotate(values, first, second, cosine, -sine)
        return torch.from_numpy(values)


def _rotate(values: Annotated[np.ndarray, "s B"], first: int, second: int, cosine: float, sine: float) -> None:
    contrast = cosine * values[first] - sine * values[second]
    values[second] = sine * values[first] + cosine * values[second]
    values[first] = contrast


def _linkage(gaps: Annotated[Tensor, "s s"]) -> list[list[int]]:
    """The two clusters of each merge. The rows are the first ``s`` clusters, and each merge makes the next."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    # Without each row's mean gap, a hub is no longer near to all, and tips at any depth join their own clade.
    means = gaps.mean(1)
    relative = squareform((gaps - means[:, None] - means).numpy(), checks=False)
    return linkage(relative - relative.min(), "average")[:, :2].astype(int).tolist()
