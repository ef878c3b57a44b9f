"""The ranking loss of Nickel and Kiela: a node should be nearer to each of its positives than to other nodes.

For a node ``i`` and a positive ``j`` the loss is ``-log(e^-d_ij / (e^-d_ij + sum_k e^-d_ik))`` over negatives
``k``. Near negatives dominate that sum, so each node remembers the nearest that it has met and samples more.
"""

import math
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from lhwr_torch.internal import compiled, over_ranges, progress

from ..shared._distances import Axes, measure, toward
from ..shared._manifolds import Hyperboloid, chart_of, geoopt

_KEPT, _FRESH = 10, 10
_RATE = 0.3
_RANGES = 2


def rank(
    q: Annotated[Tensor, "n d"],
    positives: Annotated[sparse.csr_array, "n n"],
    manifold: Hyperboloid,
    rng: np.random.Generator,
    steps: int,
    fixed: int = 0,
) -> Annotated[Tensor, "n d"]:
    """Descend the loss by Riemannian Adam. The values of ``positives`` weigh their terms.

    The first ``fixed`` nodes stay where they are. See "Placing new nodes" in docs/methods.md.
    """
    n, d = q.shape
    position, charts = manifold.parameter(q[fixed:]), chart_of(q).numpy()
    optimizer = geoopt.optim.RiemannianAdam([position], lr=_RATE, betas=(0.9, 0.99))
    followers, kept = positives.T.tocsr(), np.full((n, _KEPT), -1)
    structure = (positives.indptr, positives.indices, positives.data, followers.indptr, followers.indices)
    structure = tuple(part.astype(np.int64) if part.dtype.kind == "i" else part for part in structure)
    for step in progress(range(steps), "Embedding", steps):
        charts[fixed:] = chart_of(manifold.normal(position.detach())).numpy()
        shared = (tuple(range(d)), charts, *structure, kept.copy(), kept, rng.random((n, _FRESH, 2)))

        def gradient(first: int, last: int, shared: tuple[object, ...] = shared) -> ndarray:
            return _gradient(first, last, *shared)

        parts = over_ranges(gradient, n, max(4096, -(-n // _RANGES)))
        position.grad = torch.from_numpy(sum(parts[1:], parts[0])[fixed:])
        optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / 10, 1, 2 * (1 - step / steps))
        optimizer.step()
    return torch.cat([q[:fixed], manifold.normal(position.detach())])


@compiled(error_model="numpy", fastmath=True)
def _gradient(
    first: int,
    last: int,
    axes: Axes,
    charts: ndarray,
    start: ndarray,
    positive: ndarray,
    weight: ndarray,
    follower_start: ndarray,
    follower: ndarray,
    remembered: ndarray,
    kept: ndarray,
    uniform: ndarray,
) -> Annotated[ndarray, "n d"]:
    d, room = len(axes), np.diff(start).max() + _KEPT + _FRESH
    gradient, seen = np.zeros((len(charts), d)), np.full(len(charts), -1)
    partners, work = np.empty(room, np.int64), np.empty((4, room))
    gap, distance, factor, slope = work[0], work[1], work[2], work[3]
    for i in range(first, last):
        count = size = start[i + 1] - start[i]
        if count == 0:
            continue
        seen[i] = i
        for e in range(count):
            partners[e] = positive[start[i] + e]
            seen[partners[e]] = i
        for t in range(-_KEPT, _FRESH):
            if t < 0:
                j = remembered[i, t]
            else:
                # In turn: any node, one that shares a positive, a near negative of a positive, and one of a near
                # negative. The last finds the rivals in other subtrees, which a large hierarchy is full of.
                pick, u = uniform[i, t, 0], uniform[i, t, 1]
                via = remembered[i, int(pick * _KEPT)] if t % 4 == 3 else partners[int(pick * count)]
                if t % 4 == 0 or via < 0:
                    j = int(u * len(charts))
                elif t % 4 == 1 and follower_start[via] < follower_start[via + 1]:
                    j = follower[follower_start[via] + int(u * (follower_start[via + 1] - follower_start[via]))]
                else:
                    j = remembered[via, int(u * _KEPT)]
            if j >= 0 and seen[j] != i:
                partners[size], seen[j] = j, i
                size += 1
        measure(axes, charts, np.full(size, i), charts, partners[:size], work)

        crowd = pressure = 0.0
        for e in range(size):
            slope[e] = math.exp(-distance[e])
            crowd += slope[e] if e >= count else 0.0
        for e in range(count):
            share = weight[start[i] + e] / (slope[e] + crowd)
            pressure, slope[e] = pressure + share, crowd * share
        for e in range(size):
            j, pull = partners[e], slope[e] if e < count else -slope[e] * pressure
            for c in range(d):
                here, there = charts[i, c], charts[j, c]
                gradient[i, c] -= pull * toward(here, there, charts[i, d], charts[j, d], gap[e], factor[e])
                gradient[j, c] -= pull * toward(there, here, charts[j, d], charts[i, d], gap[e], factor[e])
        _keep_nearest(partners[count:size], distance[count:size], kept[i])
    return gradient


@compiled()
def _keep_nearest(candidates: ndarray, distance: ndarray, kept: ndarray) -> None:
    for e in range(len(candidates)):
        place = 0
        for other in range(len(candidates)):
            place += (distance[other] < distance[e]) | ((distance[other] == distance[e]) & (other < e))
        if place < len(kept):
            kept[place] = candidates[e]
