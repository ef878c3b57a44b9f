"""Kalman's filter and smoother on a tree, in information form. See "Trees" in docs/methods.md.

The state of a node is its parent's plus a step with the diagonal covariance ``S``, and that of the root is zero. A row
observes ``z'`` times its node's state, with unit noise. If ``J`` is the information of the rows below a branch, they
pass ``G J`` to the parent, with the *gain* ``G = (I + J S)^-1``. Nothing divides by a step, so any may be zero.
"""

import math
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...support._compiled import compiled


class Smoothed(NamedTuple):
    states: Annotated[Tensor, "N q B"]
    scores: Annotated[Tensor, "N q B"]  # Z' C^-1 y, for the columns Z of each branch's step


class TreeFilter:
    """Each node comes after its ``parent``."""

    def __init__(
        self,
        parent: Annotated[ndarray, "N"],
        steps: Annotated[Tensor, "N q"],
        nodes: Annotated[Tensor, "r"],
        z: Annotated[Tensor, "r q"],
    ) -> None:
        self.parent, self.steps, self.nodes, self.z = parent, steps.contiguous(), nodes, z
        self._passed = self.loads(z)
        self.gains = torch.zeros_like(self._passed)
        self.half_log_determinant = _factor(parent, self.steps.numpy(), self._passed.numpy(), self.gains.numpy()) / 2

    def loads(self, values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "N q B"]:
        """The sums of ``z`` times the values over each node's rows."""
        total = values.new_zeros(*self.steps.shape, values.shape[1])
        return total.index_add_(0, self.nodes, self.z[:, :, None] * values[:, None])

    def smoothed(self, loads: Annotated[Tensor, "N q B"]) -> Smoothed:
        """The states' joint posterior covariance times the ``loads``, whose memory it takes."""
        scores = torch.zeros_like(loads)
        _smooth(self.parent, *(part.numpy() for part in (self.steps, self._passed, self.gains, loads, scores)))
        return Smoothed(loads, scores)

    def at_rows(self, states: Annotated[Tensor, "N q B"]) -> Annotated[Tensor, "r B"]:
        return (self.z[:, :, None] * states[self.nodes]).sum(1)

    @cached_property
    def _of_steps(self) -> Annotated[Tensor, "N q q"]:
        """``W = S G``: the posterior covariance of each step, given the parent's state."""
        return self.steps[:, :, None] * self.gains

    @cached_property
    def covariances(self) -> Annotated[Tensor, "N q q"]:
        """``V = W + G' V_parent G``: the posterior's, of each state."""
        return self._passed_down(self._of_steps.clone())

    @cached_property
    def information(self) -> Annotated[Tensor, "N q q"]:
        """``Z' C^-1 Z`` for each branch."""
        return self._passed - self._passed @ self.covariances[self.parent] @ self._passed

    def covariances_of_states(self, of_loads: Annotated[Tensor, "N q q"]) -> Annotated[Tensor, "N q q"]:
        """Those of the ``smoothed`` states, if the nodes' loads are independent with these covariances."""
        gathered = of_loads.clone()
        _gather(self.parent, self.gains.numpy(), gathered.numpy())
        # A state is G' times its parent's plus W h, for the loads h that it has gathered. The parent's holds V G h.
        mixed = (self.covariances - self._of_steps) @ gathered @ self._of_steps
        return self._passed_down(self._of_steps @ gathered @ self._of_steps + mixed + mixed.mT)

    def _passed_down(self, own: Annotated[Tensor, "N q q"]) -> Annotated[Tensor, "N q q"]:
        _inherit(self.parent, self.gains.numpy(), own.numpy())
        return own


@compiled()
def _factor(parent: ndarray, steps: ndarray, information: ndarray, gains: ndarray) -> float:
    """Each node's own ``information`` becomes what it passes up. The result is ``log |C|``."""
    q, log_determinant = steps.shape[1], 0.0
    passed = np.empty((q, q))
    for node in range(len(parent) - 1, 0, -1):
        for i in range(q):
            for j in range(q):
                gains[node, i, j] = (i == j) + information[node, i, j] * steps[node, j]
        log_determinant += _invert(gains[node])
        passed[:] = 0
        _add_product(gains[node], information[node], passed, 1.0)
        for i in range(q):
            for j in range(q):
                information[node, i, j] = (passed[i, j] + passed[j, i]) / 2
                information[parent[node], i, j] += information[node, i, j]
    return log_determinant


@compiled(inline="always")
def _invert(matrix: ndarray) -> float:
    """In place, by Gauss and Jordan, with the log determinant. No pivot of ``I + J S`` is below 1."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += math.log(pivot)
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@compiled()
def _smooth(parent: ndarray, steps: ndarray, passed: ndarray, gains: ndarray, loads: ndarray, scores: ndarray) -> None:
    q, width = loads.shape[1:]
    for node in range(len(parent) - 1, 0, -1):
        _add_product(gains[node], loads[node], scores[node], 1.0)
        for i in range(q):
            for b in range(width):
                loads[parent[node], i, b] += scores[node, i, b]
    states = loads
    states[0] = 0
    for node in range(1, len(parent)):
        _add_product(passed[node], states[parent[node]], scores[node], -1.0)
        for i in range(q):
            for b in range(width):
                states[node, i, b] = states[parent[node], i, b] + steps[node, i] * scores[node, i, b]


@compiled()
def _gather(parent: ndarray, gains: ndarray, matrices: ndarray) -> None:
    """From the tips up, each parent gains ``G M G'``."""
    half = np.empty_like(gains[0])
    for node in range(len(parent) - 1, 0, -1):
        half[:] = 0
        _add_product(gains[node], matrices[node], half, 1.0)
        _add_product(half, gains[node].T, matrices[parent[node]], 1.0)


@compiled()
def _inherit(parent: ndarray, gains: ndarray, matrices: ndarray) -> None:
    """From the root down, each node gains ``G' M_parent G``."""
    half = np.empty_like(gains[0])
    for node in range(1, len(parent)):
        half[:] = 0
        _add_product(gains[node].T, matrices[parent[node]], half, 1.0)
        _add_product(half, gains[node], matrices[node], 1.0)


@compiled(inline="always")
def _add_product(left: ndarray, right: ndarray, total: ndarray, sign: float) -> None:
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            factor = sign * left[i, k]
            for j in range(right.shape[1]):
                total[i, j] += factor * right[k, j]
