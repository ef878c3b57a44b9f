"""Positions as sums of steps along the branches, and the steps that keep the path lengths best.

See "The distance objective" in docs/methods.md.
"""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from lhwr_torch.internal import differentiating, progress

from ._forest import Forest
from ._half_space import log_cosh_distance

_ROUNDS, _RATE = 150, 0.3
_PAIRS_PER_NODE, _LEAST_PAIRS = 4, 2000  # in each round
# A squared error is divided by (path + _SHORT) ** _POWER: regression leans on the near pairs.
_SHORT = 1e-4
_POWER = 1.5


class Walk:
    """``u_i = follow_i u_parent + base_i + spread_i v_i``: a Brownian motion down the tree, through the fixed nodes.

    See "The distance objective" in docs/methods.md.
    """

    def __init__(
        self,
        forest: Forest,
        level: Annotated[ndarray, "N"],
        fixed: Annotated[ndarray, "N"],
        u: Annotated[ndarray, "N e"],
    ) -> None:
        n, parent = len(forest), forest.parent
        children = np.flatnonzero(parent >= 0)
        branch = np.abs(np.exp(-2 * level[parent]) - np.exp(-2 * level))
        # From the tips up: where the fixed nodes at or below a node would put it, and with what variance.
        mean, variance = np.where(fixed[:, None], u, 0.0), np.where(fixed, 0.0, np.inf)
        for node in children[::-1]:
            up, through_branch = parent[node], variance[node] + branch[node]
            if variance[up] > 0 and through_branch < np.inf:
                share = 1 / (1 + through_branch / variance[up])
                mean[up] += share * (mean[node] - mean[up])
                variance[up] = share * through_branch
        follow = np.zeros(n)
        free = children[variance[children] > 0]
        follow[free] = 1 / (1 + branch[free] / variance[free])
        self.base = (1 - follow[:, None]) * mean
        self.spread = np.sqrt(np.where(parent >= 0, follow * branch, variance))[:, None]
        to_parent = sparse.csc_array((follow[children], (children, parent[children])), shape=(n, n))
        self._sums = splu(sparse.eye_array(n, format="csc") - to_parent, permc_spec="NATURAL", diag_pivot_thresh=0)

    def positions(self, steps: Annotated[Tensor, "N e"]) -> Annotated[Tensor, "N e"]:
        return torch.from_numpy(self._sums.solve(self.base + self.spread * steps.numpy())).contiguous()

    def gradient_in_steps(self, in_positions: Annotated[Tensor, "N e"]) -> Annotated[Tensor, "N e"]:
        return torch.from_numpy(self.spread * self._sums.solve(in_positions.numpy(), "T")).contiguous()


def fit_positions(
    forest: Forest,
    scale: float,
    level: Annotated[ndarray, "N"],
    fixed: Annotated[ndarray, "N"],
    u: Annotated[ndarray, "N e"],
    rng: np.random.Generator,
) -> Annotated[Tensor, "N e"]:
    """Positions at which ``log cosh d`` is near ``scale`` times the path length. Each tree needs a fixed node.

    See "The distance objective" in docs/methods.md.
    """
    walk, free, width = Walk(forest, level, fixed, u), np.flatnonzero(~fixed), u.shape[1]
    with differentiating(), torch.enable_grad():
        levels = torch.tensor(level)
        steps = torch.from_numpy(rng.standard_normal(u.shape) / width**0.5)
        optimizer = torch.optim.Adam([steps])
        for done in progress(range(_ROUNDS), "Embedding", _ROUNDS):
            a, b = forest.partners(rng.choice(free, max(_PAIRS_PER_NODE * len(free), _LEAST_PAIRS)), rng)
            path = torch.from_numpy(scale * forest.paths(a, b))
            first, second = torch.from_numpy(a), torch.from_numpy(b)
            positions = walk.positions(steps).requires_grad_()
            gap = positions.index_select(0, first) - positions.index_select(0, second)
            error = log_cosh_distance(gap, levels[first], levels[second]) - path
            loss = (error.square() / (path + _SHORT) ** _POWER).sum()
            steps.grad = walk.gradient_in_steps(torch.autograd.grad(loss, positions)[0])
            optimizer.param_groups[0]["lr"] = _RATE * (1 - done / _ROUNDS) / width**0.5
            optimizer.step()
    return walk.positions(steps)
