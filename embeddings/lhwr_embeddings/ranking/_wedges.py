"""The starting positions for a hierarchy: each subtree gets a wedge in proportion to its size."""

from typing import Annotated

import numpy as np
import torch
from scipy import sparse

from ..graphs._hierarchy import deepest
from ..shared._manifolds import RADIUS_LIMIT

# Children fill this much of their parent's wedge. The margins keep unrelated leaves from being neighbours.
_FILL = 0.85


def wedge_start(
    ancestors: Annotated[sparse.csr_array, "n n"], dim: int, rng: np.random.Generator
) -> Annotated[torch.Tensor, "n dim"]:
    n, depth = ancestors.shape[0], np.diff(ancestors.indptr)
    parent = deepest(ancestors, depth)
    # An ancestor has fewer ancestors than its descendants, so this order puts parents first.
    # Entry -1 stands above the roots.
    order, size = np.argsort(depth, kind="stable"), np.append(np.ones(n), 0)
    for node in order[::-1]:
        size[parent[node]] += size[node]
    angle, free, per_node, share = np.zeros(n), np.zeros(n + 1), np.full(n + 1, 1 / n), np.zeros(n)
    for node in order:
        up = parent[node]
        share[node] = size[node] * per_node[up]
        middle, fill = free[up] + share[node] / 2, 1 if size[node] == n else _FILL
        angle[node], free[up] = 2 * np.pi * middle, free[up] + share[node]
        free[node], per_node[node] = middle - fill * share[node] / 2, fill * share[node] / max(size[node] - 1, 1)
    direction = np.zeros((n, max(dim, 2)))
    direction[:, 0], direction[:, 1] = np.cos(angle), np.sin(angle)
    sideways = np.append(rng.standard_normal((n, max(dim - 2, 0))), np.zeros((1, max(dim - 2, 0))), 0)
    # More dimensions have room for children to stray beyond their parent's wedge without meeting other subtrees.
    # Training cannot move whole subtrees apart, so this spread decides how well a large hierarchy is ranked.
    # The exponent is 1 in the plane, in proportion to the wedge's own angle, and falls toward 1/2 with more room.
    spread = np.pi * share ** (0.5 + 1 / dim) / dim**0.5
    for node in order:
        sideways[node] = sideways[parent[node]] + sideways[node] * spread[parent[node]]
    direction[:, 2:] = sideways[:n]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    # At twice the logarithm, a node is about as far from the edges of its wedge as from the origin.
    radius = 0.1 - 2 * np.log(share) + 0.3 * depth
    radius *= min(1, 0.95 * RADIUS_LIMIT / radius.max())
    return torch.from_numpy((radius[:, None] * direction)[:, :dim].copy())
