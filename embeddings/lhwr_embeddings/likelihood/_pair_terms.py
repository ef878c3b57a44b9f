"""Compiled sums over pairs of nodes, for the link model ``P(i ~ j) = sigmoid(a - b d_ij)``.

Points are chart rows, as in ``shared/_distances.py``. See "The link likelihood" in docs/methods.md.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from lhwr_torch.internal import compiled, over_ranges, square

from ..shared._distances import Axes, measure, toward

_NODES_PER_RANGE = 256


class Pairs(NamedTuple):
    """For each point, its partners among the nodes. A sampled partner stands for ``weight`` of them."""

    start: Annotated[ndarray, "m+1"]
    partner: Annotated[ndarray, "pairs"]
    weight: Annotated[ndarray, "pairs"]
    linked: Annotated[ndarray, "pairs"]
    mirrored: bool = False  # each pair is listed once, and counts for both of its ends

    @property
    def owner(self) -> Annotated[ndarray, "pairs"]:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))


class Score(NamedTuple):
    gradient: Annotated[ndarray, "m d"]  # in frame coordinates, as is the information
    information: Annotated[ndarray, "m d d"]
    link_gradient: Annotated[ndarray, "2"]
    link_information: Annotated[ndarray, "2 2"]


def score(
    points: Annotated[ndarray, "m d+1"],
    nodes: Annotated[ndarray, "n d+1"],
    pairs: Pairs,
    a: float,
    b: float,
    least_variance: float = 0.0,
) -> Score:
    """Gradient and Fisher information of the log-likelihood, for each point and for ``(a, b)``.

    The log-odds ``a - b d_ij`` have the derivative ``v = b u_ij`` in point ``i``, where ``u_ij`` is the unit vector
    toward ``j``, and ``v = (1, -d_ij)`` in ``(a, b)``. As in any logistic regression, the gradient is
    ``sum w (Y - pi) v`` and the information ``sum w pi (1 - pi) v v'``. See "The link likelihood" in docs/methods.md.
    In the points' information, a link's ``pi (1 - pi)`` counts as at least ``least_variance``.
    """
    m, d = len(points), points.shape[1] - 1
    gradient, information = np.zeros((m, d)), np.zeros((m, d, d))
    arguments = (tuple(range(d)), points, nodes, *pairs, a, b, least_variance, gradient, information)
    # A mirrored pair also writes to its partner's row, so those cannot be shared among threads.
    grain = m if pairs.mirrored else _NODES_PER_RANGE
    link_sums = np.sum(over_ranges(lambda first, last: _score(first, last, *arguments), m, grain), 0)
    if not pairs.mirrored:
        link_sums = link_sums / 2  # each pair was met from both of its ends
    by_a, by_b, aa, ab, bb = link_sums
    for row in range(1, d):
        information[:, :row, row] = information[:, row, :row]
    return Score(gradient, information, np.array([by_a, by_b]), np.array([[aa, ab], [ab, bb]]))


def log_likelihoods(
    points: Annotated[ndarray, "m d+1"], nodes: Annotated[ndarray, "n d+1"], pairs: Pairs, a: float, b: float
) -> Annotated[ndarray, "m"]:
    """For each point, ``sum_j w (Y log pi + (1 - Y) log(1 - pi))`` over its listed pairs."""
    totals = np.zeros(len(points))
    axes = tuple(range(points.shape[1] - 1))
    arguments = (axes, points, nodes, pairs.start, pairs.partner, pairs.weight, pairs.linked, a, b, totals)
    over_ranges(lambda first, last: _log_likelihoods(first, last, *arguments), len(points), _NODES_PER_RANGE)
    return totals


def distances(
    points: Annotated[ndarray, "m d+1"], nodes: Annotated[ndarray, "n d+1"], pairs: Pairs
) -> Annotated[ndarray, "pairs"]:
    owner = pairs.owner
    gap = sum((points[owner, c] - nodes[pairs.partner, c]) ** 2 for c in range(points.shape[1] - 1))
    return 2 * np.arcsinh(np.sqrt(gap * points[owner, -1] * nodes[pairs.partner, -1]))


@compiled(error_model="numpy", fastmath=True)
def _score(
    first: int,
    last: int,
    axes: Axes,
    points: ndarray,
    nodes: ndarray,
    start: ndarray,
    partner: ndarray,
    weight: ndarray,
    linked: ndarray,
    mirrored: bool,
    a: float,
    b: float,
    least_variance: float,
    gradient: ndarray,
    information: ndarray,
) -> ndarray:
    """Add to ``gradient`` and the lower triangles of ``information``, and return the five sums for ``(a, b)``."""
    d, work = len(axes), np.empty((5, np.diff(start[first : last + 1]).max()))
    gap, distance, factor, residual, variance = work[0], work[1], work[2], work[3], work[4]
    by_a = by_b = aa = ab = bb = 0.0
    unit, back = np.empty((d, work.shape[1])), np.empty(d)
    for i in range(first, last):
        span = slice(start[i], start[i + 1])
        point, partners, weights, links = points[i], partner[span], weight[span], linked[span]
        measure(axes, point, nodes, partners, work)
        # The odds against a link, capped short of overflow, wait in ``residual`` for the next loop.
        for e in range(len(partners)):
            residual[e] = math.exp(min(b * distance[e] - a, 600.0))
        for e in range(len(partners)):
            p = 1 / (1 + residual[e])
            residual[e], variance[e] = weights[e] * (links[e] - p), weights[e] * p * (1 - p)
            by_a, by_b = by_a + residual[e], by_b - residual[e] * distance[e]
            aa, ab, bb = aa + variance[e], ab - variance[e] * distance[e], bb + variance[e] * square(distance[e])
            variance[e] = max(variance[e], links[e] * least_variance)
        for e in range(len(partners)):
            j = np.uint32(partners[e])
            for c in range(d):
                unit[c, e] = b * toward(point[c], nodes[j, c], point[d], nodes[j, d], gap[e], factor[e])
        for c in range(d):
            gradient[i, c] += _dot(residual, unit[c], None, len(partners))
            for k in range(c + 1):
                information[i, c, k] += _dot(variance, unit[c], unit[k], len(partners))
        # The same terms, seen from the partner's end.
        for e in range(len(partners) if mirrored else 0):
            j = np.uint32(partners[e])
            for c in range(d):
                back[c] = b * toward(nodes[j, c], point[c], nodes[j, d], point[d], gap[e], factor[e])
            for c in range(d):
                gradient[j, c] += residual[e] * back[c]
                weighted = variance[e] * back[c]
                for k in range(c + 1):
                    information[j, c, k] += weighted * back[k]
    return np.array([by_a, by_b, aa, ab, bb])


@compiled(fastmath=True, forceinline=True)
def _dot(left: ndarray, right: ndarray, third: ndarray | None, size: int) -> float:
    total = 0.0
    for e in range(size):
        total += left[e] * right[e] * (1.0 if third is None else third[e])
    return total


@compiled(error_model="numpy", fastmath=True)
def _log_likelihoods(
    first: int,
    last: int,
    axes: Axes,
    points: ndarray,
    nodes: ndarray,
    start: ndarray,
    partner: ndarray,
    weight: ndarray,
    linked: ndarray,
    a: float,
    b: float,
    totals: ndarray,
) -> None:
    work = np.empty((4, np.diff(start[first : last + 1]).max()))
    distance, tail = work[1], work[3]
    for i in range(first, last):
        span = slice(start[i], start[i + 1])
        weights, links, total = weight[span], linked[span], 0.0
        measure(axes, points[i], nodes, partner[span], work)
        for e in range(len(weights)):
            tail[e] = math.exp(-abs(a - b * distance[e]))
        for e in range(len(weights)):
            # The term is Y odds - log(1 + exp(odds)) = Y odds - max(odds, 0) - log(1 + t), with t = exp(-|odds|).
            # log(1 + t) = 2 atanh(t / (2 + t)); unlike the logarithm, the series is vectorised.
            odds, s = a - b * distance[e], tail[e] / (2 + tail[e])
            series = 0.0
            for order in range(19, 0, -2):
                series = series * s * s + 2 / order
            total += weights[e] * (links[e] * odds - max(odds, 0.0) - s * series)
        totals[i] = total
