"""Correlations that decay with a gap, for all pairs of two sets of points. The loops are compiled."""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...support._compiled import compiled, square
from ...support._elementary import exp, log1p
from ...support._parallel import over_rows

# exp() of less gives subnormal numbers in the products that follow, which are very slow.
LEAST_EXPONENT = -60.0


def correlations(
    a: Annotated[Tensor, "m d+1"], b: Annotated[Tensor, "n d+1"], decays: Annotated[Tensor, "k"], is_geodesic: bool
) -> Annotated[Tensor, "k m n"]:
    """``exp(-decay * gap)``. The points are finite rows ``(u, s)`` of a chart, as in ``_space.separations``."""
    here, there, rates = a.contiguous().numpy(), b.mT.contiguous().numpy(), decays.contiguous().numpy()
    values = np.empty((len(decays), len(a), len(b)))
    over_rows(lambda first, last: _fill(first, last, here, there, rates, is_geodesic, values), len(a), len(b))
    return torch.from_numpy(values)


@compiled(error_model="numpy", fastmath=True)
def _fill(
    first: int, last: int, here: ndarray, there: ndarray, decays: ndarray, is_geodesic: bool, values: ndarray
) -> None:
    gaps = np.empty(there.shape[1])
    for i in range(first, last):
        fill_separations(here[i], there, gaps)
        if is_geodesic:
            for j in range(len(gaps)):
                gaps[j] = log1p(2 * gaps[j])
        for k, decay in enumerate(decays):
            row = values[k, i]
            for j in range(len(gaps)):
                row[j] = exp(max(-decay * gaps[j], LEAST_EXPONENT))


@compiled(fastmath=True, forceinline=True)
def fill_separations(
    point: Annotated[ndarray, "d+1"], there: Annotated[ndarray, "d+1 n"], separations: Annotated[ndarray, "n"]
) -> None:
    separations.fill(0)
    for axis in range(len(point) - 1):
        own, others = point[axis], there[axis]
        for j in range(len(others)):
            separations[j] += square(own - others[j])
    own, others = point[-1], there[-1]
    for j in range(len(others)):
        separations[j] *= own * others[j]
