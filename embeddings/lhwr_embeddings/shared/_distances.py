"""Distances and directions between points, for use inside compiled kernels.

A point is a chart row ``(u, s)``: ``u`` in the unit ball, and ``s = 1 / (1 - |u|^2)``. Then
``sinh^2(d_ij / 2) = |u_j - u_i|^2 s_i s_j``. Kernels take ``axes``, a tuple as long as the dimension: its length
is a compile-time constant, so the loops over coordinates unroll.

A ``fastmath`` function that a kernel calls is inlined. Otherwise a freshly compiled kernel and one read from the cache
call differently optimised copies of it, which round differently, and one seed gives two embeddings.
"""

import math

import numpy as np
from numpy import ndarray

from lhwr_torch.internal import compiled, log1p, square

# Rounds the tip of the distance, which has no gradient at zero, within a distance of 0.002.
TIP = 1e-6

Axes = tuple[int, ...]


@compiled(fastmath=True, forceinline=True)
def gap_between(axes: Axes, points: ndarray, i: int, nodes: ndarray, j: int) -> float:
    """``|u_j - u_i|^2``."""
    total = 0.0
    for c in range(len(axes)):
        total += square(nodes[np.uint32(j), c] - points[np.uint32(i), c])
    return total


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def distance_of(separation: float) -> tuple[float, float]:
    """``d`` and ``2 / sinh(d)``, from ``sinh^2(d / 2)``. A loop over it is vectorised, unless it also reads charts."""
    rounded = separation + TIP
    half_sinh = math.sqrt(rounded * (1 + rounded))
    return log1p(2 * (rounded + half_sinh)), 1 / half_sinh


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def measure(axes: Axes, points: ndarray, owners: ndarray, nodes: ndarray, partners: ndarray, work: ndarray) -> None:
    """Fill the rows of ``work`` with each pair's ``|u_j - u_i|^2``, its distance, and ``2 / sinh(distance)``."""
    d, gap, distance, factor = len(axes), work[0], work[1], work[2]
    for e in range(len(partners)):
        i, j = np.uint32(owners[e]), np.uint32(partners[e])
        gap[e] = gap_between(axes, points, i, nodes, j)
        distance[e] = gap[e] * points[i, d] * nodes[j, d]  # so far, the separation
    for e in range(len(partners)):
        distance[e], factor[e] = distance_of(distance[e])


@compiled(fastmath=True, forceinline=True)
def toward(here: float, there: float, scale_here: float, scale_there: float, gap: float, factor: float) -> float:
    """One coordinate of the unit vector toward a partner, in the frame, from the output of ``measure``."""
    return (there - here - gap * scale_here * here) * scale_there * factor
