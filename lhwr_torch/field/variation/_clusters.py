"""Contrasts between nested clusters of rows. See "The test of variation" in docs/methods.md.

A jump of the intercept on a clade or a community changes many rows alike, but few of these contrasts.
"""

import math
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...support._compiled import compiled
from ._rotations import rotated

_TILE = 16


class ClusterContrasts:
    """An orthogonal matrix ``H``. Its rows go from the smallest clusters to the largest, and then to the mean."""

    def __init__(self, gaps: Annotated[Tensor, "s s"], constant: Annotated[Tensor, "s"]) -> None:
        """Every contrast of the ``constant`` is zero."""
        places, lengths, merges = list(range(len(gaps))), constant.tolist(), []
        for first, second in _linkage(gaps):
            # The first cluster's place gets the contrast of the two, and the second's their mean.
            length = math.hypot(lengths[first], lengths[second])
            cosine, sine = (lengths[second] / length, lengths[first] / length) if length else (1.0, 0.0)
            merges.append((places[first], places[second], cosine, -sine))
            places.append(places[second])
            lengths.append(length)
        self._rotations = np.array(merges, float)
        self._order = torch.tensor([merge[0] for merge in merges] + [places[-1]])

    def of(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``H`` times the values."""
        turned = values.clone(memory_format=torch.contiguous_format)
        rotated(self._rotations, turned.numpy(), is_transposed=False)
        return turned.index_select(0, self._order)

    def of_covariance(self, lower: Annotated[Tensor, "s s"]) -> Annotated[Tensor, "s s"]:
        """``H C H'``, on and below the diagonal. ``lower`` holds ``C`` there, and is overwritten."""
        turned = np.zeros(lower.shape)
        _turn_both_sides(self._rotations, self._order.numpy(), lower.numpy(), turned)
        return torch.from_numpy(turned)

    def undone(self, contrasts: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``H'`` times the contrasts."""
        values = contrasts.index_select(0, self._order.argsort())
        return torch.from_numpy(rotated(self._rotations, values.numpy(), is_transposed=True))


@compiled()
def _turn_both_sides(rotations: ndarray, order: ndarray, lower: ndarray, turned: ndarray) -> None:
    for start in range(0, len(lower), _TILE):  # by tiles, which stay in the cache
        for j in range(len(lower)):
            for i in range(max(start, j + 1), min(start + _TILE, len(lower))):
                lower[j, i] = lower[i, j]
    rotated(rotations, lower, is_transposed=False)
    for start in range(0, len(order), _TILE):
        columns = rotated(rotations, lower[order[start : start + _TILE]].T.copy(), is_transposed=False)
        for j in range(min(start + _TILE, len(order))):
            for i in range(columns.shape[1]):
                turned[start + i, j] = columns[order[j], i]


def _linkage(gaps: Annotated[Tensor, "s s"]) -> list[list[int]]:
    """The two clusters of each merge. The rows are the first ``s`` clusters, and each merge makes the next."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    # Without each row's mean gap, a hub is no longer near to all, and tips at any depth join their own clade.
    means = gaps.mean(1)
    relative = squareform((gaps - means[:, None]).sub_(means).numpy(), checks=False)
    relative -= relative.min()
    return linkage(relative, "average")[:, :2].astype(int).tolist()
