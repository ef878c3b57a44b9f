"""Independent contrasts (Felsenstein, 1985), for several coefficients in Brownian motion at once.

From the tips up, plane rotations free the rows below a node of its state, but for ``q`` of them, which pass on to the
parent. A step on a branch is freed in the same way, with its prior as one more row, which is then dropped. See "The
test of variation" in docs/methods.md.
"""

import math
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...geometry._branches import Branches
from ...support._compiled import compiled
from ._rotations import rotate, rotated


class TreeContrasts:
    """A matrix ``W`` that whitens rows with unit noise and the terms ``z``, whose coefficients take these ``steps``."""

    def __init__(
        self,
        tree: Branches,
        steps: Annotated[Tensor, "N q"],
        places: Annotated[Tensor, "r"],
        z: Annotated[Tensor, "r q"],
    ) -> None:
        sds = np.ascontiguousarray(steps.sqrt().numpy())
        self._rotations = _rotations(tree.parent, sds, places.numpy(), _with_spare_row(z))

    def of(self, values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "r B"]:
        """``W`` times the values."""
        return torch.from_numpy(rotated(self._rotations, _with_spare_row(values), is_transposed=False)[:-1])

    def transposed(self, contrasts: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "r B"]:
        """``W'`` times the contrasts."""
        return torch.from_numpy(rotated(self._rotations, _with_spare_row(contrasts), is_transposed=True)[:-1])


def _with_spare_row(values: Annotated[Tensor, "r B"]) -> Annotated[ndarray, "r+1 B"]:
    return torch.cat([values, values.new_zeros(1, values.shape[1])]).contiguous().numpy()


@compiled()
def _rotations(parent: ndarray, sds: ndarray, places: ndarray, z: ndarray) -> ndarray:
    """Each is two rows, a cosine and a sine. One of the spare row with itself clears it."""
    spare, q = len(places), z.shape[1]
    clearing = (float(spare), float(spare), 0.0, 0.0)
    found = [clearing]
    held = np.full((len(parent), q), -1)  # at each node, the row whose terms begin with each column
    for row in range(spare):
        _join(row, held[places[row]], z, found)
    for node in range(len(parent) - 1, 0, -1):
        for term in range(q):
            of_step, before = 1.0, len(found)  # the step's coefficient in the spare row
            for column in range(term, -1, -1):
                row = held[node, column]
                if row >= 0 and sds[node, term] * z[row, term] != 0:
                    of_step = _turn(spare, row, of_step, sds[node, term] * z[row, term], z, found)
            if len(found) > before:
                found.append(clearing)
                z[spare] = 0
        for row in held[node]:
            if row >= 0:
                _join(row, held[parent[node]], z, found)
    return np.array(found)


@compiled()
def _join(row: int, held: ndarray, z: ndarray, found: list[tuple[float, ...]]) -> None:
    """It ends among the rows that are ``held``, or else as a contrast."""
    for column in range(len(held)):
        if z[row, column] == 0:
            continue
        if held[column] < 0:
            held[column] = row
            return
        _turn(held[column], row, z[held[column], column], z[row, column], z, found)
        z[row, column] = 0


@compiled()
def _turn(first: int, second: int, a: float, b: float, z: ndarray, found: list[tuple[float, ...]]) -> float:
    """By the rotation that takes ``(a, b)`` to ``(length, 0)``."""
    length = math.hypot(a, b)
    found.append((float(first), float(second), a / length, b / length))
    rotate(z, first, second, a / length, b / length)
    return length
