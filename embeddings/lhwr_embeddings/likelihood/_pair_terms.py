"""Compiled sums over pairs of nodes, for the link model ``P(i ~ j) = sigmoid(a - b d_ij)``.

Points are chart rows, as in ``shared/_distances.py``. See "The link likelihood" in docs/methods.md.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from lhwr_torch.internal import compiled, exp, log1p, over_ranges, square

from ..shared._distances import Axes, measure, toward

_NODES_PER_RANGE = 256
_PAIRS_PER_BATCH = 512  # one point may have too few pairs to fill a vectorised loop
_LARGEST_EXPONENT = 600.0  # short of overflow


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


class LinkScore(NamedTuple):
    """In ``(a, b)``."""

    gradient: Annotated[ndarray, "2"]
    information: Annotated[ndarray, "2 2"]


class Score(NamedTuple):
    gradient: Annotated[ndarray, "m d"]  # in frame coordinates, as is the information
    information: Annotated[ndarray, "m d d"]
    link: LinkScore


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
    terms, ends = _loop_arguments(points, nodes, pairs, a, b), 2 if pairs.mirrored else 1

    def add(first: int, last: int, gradient: ndarray, information: ndarray) -> ndarray:
        return _score(first, last, *terms, ends, least_variance, gradient, information)

    if pairs.mirrored:
        # A pair also writes to its partner's row, so each half of the pairs has sums of its own.
        bounds = 0, int(pairs.start.searchsorted(pairs.start[-1] // 2)), m
        gradients, informations = np.zeros((2, m, d)), np.zeros((2, m, d, d))
        parts = over_ranges(
            lambda half, _: add(bounds[half], bounds[half + 1], gradients[half], informations[half]), 2, 1
        )
        gradient, information = gradients.sum(0), informations.sum(0)
    else:
        gradient, information = np.zeros((m, d)), np.zeros((m, d, d))
        parts = over_ranges(lambda first, last: add(first, last, gradient, information), m, _NODES_PER_RANGE)
    for row in range(1, d):
        information[:, :row, row] = information[:, row, :row]
    return Score(gradient, information, _summed_over_ranges(parts, pairs))


def link_score(
    points: Annotated[ndarray, "m d+1"], nodes: Annotated[ndarray, "n d+1"], pairs: Pairs, a: float, b: float
) -> LinkScore:
    """``score(...).link``, for less work."""
    terms, no_sums = _loop_arguments(points, nodes, pairs, a, b), (np.empty((0, 0)), np.empty((0, 0, 0)))
    parts = over_ranges(
        lambda first, last: _score(first, last, *terms, 0, 0.0, *no_sums), len(points), _NODES_PER_RANGE
    )
    return _summed_over_ranges(parts, pairs)


def _loop_arguments(points: ndarray, nodes: ndarray, pairs: Pairs, a: float, b: float) -> tuple[Any, ...]:
    axes = tuple(range(points.shape[1] - 1))
    return axes, points, nodes, pairs.start, pairs.partner, pairs.weight, pairs.linked, a, b


def _summed_over_ranges(parts: list[Annotated[ndarray, "5"]], pairs: Pairs) -> LinkScore:
    by_a, by_b, aa, ab, bb = np.sum(parts, 0) / (1 if pairs.mirrored else 2)  # or each pair was met from both ends
    return LinkScore(np.array([by_a, by_b]), np.array([[aa, ab], [ab, bb]]))


def log_likelihoods(
    points: Annotated[ndarray, "m d+1"], nodes: Annotated[ndarray, "n d+1"], pairs: Pairs, a: float, b: float
) -> Annotated[ndarray, "m"]:
    """For each point, ``sum_j w (Y log pi + (1 - Y) log(1 - pi))`` over its listed pairs."""
    totals, terms = np.zeros(len(points)), _loop_arguments(points, nodes, pairs, a, b)
    over_ranges(lambda first, last: _log_likelihoods(first, last, *terms, totals), len(points), _NODES_PER_RANGE)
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
    a: float,
    b: float,
    ends: int,
    least_variance: float,
    gradient: ndarray,
    information: ndarray,
) -> ndarray:
    """The five sums for ``(a, b)``.

    With one of its ``ends``, a pair also adds to its owner's ``gradient`` and lower ``information``. With two it adds
    to its partner's as well, and with none to neither.
    """
    d, work, owners = len(axes), np.empty((5, _PAIRS_PER_BATCH)), _owners(first, last, start)
    gap, distance, factor, residual, variance = work[0], work[1], work[2], work[3], work[4]
    by_a = by_b = aa = ab = bb = 0.0
    unit = np.empty(d)
    for begin in range(start[first], start[last], _PAIRS_PER_BATCH):
        span = slice(begin, min(begin + _PAIRS_PER_BATCH, start[last]))
        own, partners, weights, links = owners[begin - start[first] :], partner[span], weight[span], linked[span]
        measure(axes, points, own, nodes, partners, work)
        for e in range(len(partners)):
            p = link_probability(a - b * distance[e])
            residual[e], variance[e] = weights[e] * (links[e] - p), weights[e] * p * (1 - p)
            by_a, by_b = by_a + residual[e], by_b - residual[e] * distance[e]
            aa, ab, bb = aa + variance[e], ab - variance[e] * distance[e], bb + variance[e] * square(distance[e])
            variance[e] = max(variance[e], links[e] * least_variance)
        for e in range(len(partners)):
            i, j = np.uint32(own[e]), np.uint32(partners[e])
            for _ in range(ends):
                for c in range(d):
                    unit[c] = b * toward(points[i, c], nodes[j, c], points[i, d], nodes[j, d], gap[e], factor[e])
                for c in range(d):
                    gradient[i, c] += residual[e] * unit[c]
                    weighted = variance[e] * unit[c]
                    for k in range(c + 1):
                        information[i, c, k] += weighted * unit[k]
                i, j = j, i
    return np.array([by_a, by_b, aa, ab, bb])


@compiled()
def _owners(first: int, last: int, start: ndarray) -> ndarray:
    """The point of each of their pairs."""
    owners = np.empty(start[last] - start[first], np.int32)
    for i in range(first, last):
        for e in range(start[i], start[i + 1]):
            owners[e - start[first]] = i
    return owners


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def link_probability(log_odds: float) -> float:
    return 1 / (1 + exp(min(max(-log_odds, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)))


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
    work, owners = np.empty((4, _PAIRS_PER_BATCH)), _owners(first, last, start)
    distance, terms = work[1], work[3]
    for begin in range(start[first], start[last], _PAIRS_PER_BATCH):
        span = slice(begin, min(begin + _PAIRS_PER_BATCH, start[last]))
        own, weights, links = owners[begin - start[first] :], weight[span], linked[span]
        measure(axes, points, own, nodes, partner[span], work)
        for e in range(len(weights)):
            odds = a - b * distance[e]  # the term is Y odds - log(1 + exp(odds))
            tail = log1p(exp(-min(abs(odds), _LARGEST_EXPONENT)))
            terms[e] = weights[e] * (links[e] * odds - max(odds, 0.0) - tail)
        for e in range(len(weights)):
            totals[own[e]] += terms[e]
