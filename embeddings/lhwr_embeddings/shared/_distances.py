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

from lhwr_torch.internal import compiled, square

# Rounds the tip of the distance, which has no gradient at zero, within a distance of 0.002.
TIP = 1e-6

Axes = tuple[int, ...]


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def measure(axes: Axes, point: ndarray, nodes: ndarray, partners: ndarray, work: ndarray) -> None:
    """Fill the rows of ``work`` with ``|u_j - u_i|^2``, the distance, and ``2 / sinh(distance)``.

    Each step has its own loop, so that the slow functions of successive partners overlap.
    """
    d, gap, distance, factor = len(axes), work[0], work[1], work[2]
    # The row ``distance`` holds sinh^2(d / 2) after the first loop, exp(d) after the second, and d after the third.
    for e in range(len(partners)):
        j, total = np.uint32(partners[e]), 0.0
        for c in range(d):
            total += square(nodes[j, c] - point[c])
        gap[e], distance[e] = total, total * point[d] * nodes[j, d] + TIP
    for e in range(len(partners)):
        half_sinh = math.sqrt(distance[e] * (1 + distance[e]))
        distance[e], factor[e] = 1 + 2 * (distance[e] + half_sinh), 1 / half_sinh
    for e in range(len(partners)):
        distance[e] = math.log(distance[e])


@compiled(fastmath=True, forceinline=True)
def toward(here: float, there: float, scale_here: float, scale_there: float, gap: float, factor: float) -> float:
    """One coordinate of the unit vector toward a partner, in the frame, from the output of ``measure``."""
    return (there - here - gap * scale_here * here) * scale_there * factor
