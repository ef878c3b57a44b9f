"""Draw pairs of points independently, by their link probability, without visiting all pairs.

The points are split into bands of the radius, each with its own tree. A cell bounds the probability of all
its points, so geometric jumps at that rate skip nearly all of them, and the rest are thinned.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from ..geometry._tree import box_gap, build_tree, row_gap
from ..support._compiled import compiled
from ..support._parallel import over_ranges

_BAND, _POINTS_PER_RANGE = 1.5, 2048
# A cell is opened while it would propose more pairs than this.
_PROPOSALS = 4.0


class Sample(NamedTuple):
    """For each point, its partners, with one over the probability that each was drawn."""

    start: Annotated[ndarray, "m+1"]
    partner: Annotated[ndarray, "pairs"]
    weight: Annotated[ndarray, "pairs"]
    linked: Annotated[ndarray, "pairs"]


def sample_pairs(
    points: Annotated[ndarray, "m d+1"],
    nodes: Annotated[ndarray, "n d+1"],
    link: tuple[float, float],
    boost: float,
    links: Annotated[sparse.csr_array, "m n"],
    own: int,
    rng: np.random.Generator,
    room: Annotated[ndarray, "m"] | None = None,
    mirrored: bool = False,
) -> Sample:
    """All ``links``, and each other pair with probability ``min(1, boost * sigmoid(a - b d))``. Points are charts.

    Unless ``own`` is zero, the points are every ``own``-th node, and none is its own partner. With ``room``, the
    rate of a point is lowered until it draws at most that many pairs beside its links. That bounds the work far from
    an optimum, and biases the weights by a few percent for a point near that bound.

    With ``mirrored``, the points are the nodes, and each pair is listed once: under the end that comes first in the
    trees. Most points lie in the last bands, and so have few trees to search.
    """
    band = (np.log(nodes[:, -1] / nodes[:, -1].min()) / _BAND).astype(int)
    members = [np.flatnonzero(band == b) for b in np.unique(band)]
    trees = [build_tree(nodes[part]) for part in members]
    roots, firsts = (np.cumsum([0, *map(len, parts)]) for parts in ([tree.span for tree in trees], members))
    span = np.concatenate([tree.span + first for tree, first in zip(trees, firsts, strict=False)])
    order = np.concatenate([part[tree.order] for part, tree in zip(members, trees, strict=True)])
    low, high = (np.concatenate([getattr(tree, side) for tree in trees]) for side in ("low", "high"))
    indptr = links.indptr.astype(np.int64)
    room = np.full(len(points), len(nodes)) if room is None else room
    forest, (a, b) = (roots, order, nodes[order], span, low, high), link
    streams = rng.spawn(-(-len(points) // _POINTS_PER_RANGE))
    model, known = (float(a), max(float(b), 1e-9), float(boost)), (indptr, links.indices.astype(np.int32))
    first_row = np.argsort(order) + 1 if mirrored else np.zeros(len(points), np.int64)
    shared = (points, *forest, *model, *known, own, room, first_row)
    parts = over_ranges(
        lambda i, j: _draw(i, j, streams[i // _POINTS_PER_RANGE], *shared), len(points), _POINTS_PER_RANGE
    )
    counts, partner, weight = map(np.concatenate, zip(*parts, strict=True))
    return Sample(np.append(0, counts.cumsum()), partner, np.abs(weight), weight < 0)


@compiled(error_model="numpy")
def _draw(
    first: int,
    last: int,
    rng: np.random.Generator,
    points: ndarray,
    roots: ndarray,
    order: ndarray,
    rows: ndarray,
    span: ndarray,
    low: ndarray,
    high: ndarray,
    a: float,
    b: float,
    boost: float,
    indptr: ndarray,
    indices: ndarray,
    own: int,
    room: ndarray,
    first_row: ndarray,
) -> tuple[ndarray, ndarray, ndarray]:
    """A link gets the weight -1. A point looks at the ``rows`` from its ``first_row`` on."""
    scale, n, size = rows.shape[1] - 1, len(rows), 0
    counts, taken, stack = np.empty(last - first, np.int64), np.full(n, -1, np.int32), np.empty(128, np.int64)
    partner, weight = np.empty(2 * n, np.int32), np.empty(2 * n, np.float32)
    # Beyond this separation a cell proposes few pairs, since the probability is below e^a (1 + 4 q)^-b.
    reach = (np.exp(np.minimum((a + np.log(boost * (span[:, 1] - span[:, 0]) / _PROPOSALS)) / b, 600.0)) - 1) / 4
    for t in range(first, last):
        if size + n > len(partner):
            partner, weight = np.concatenate((partner, partner)), np.concatenate((weight, weight))
        begin, rate = size, boost
        if own:
            taken[t * own] = t
        for j in indices[indptr[t] : indptr[t + 1]]:
            partner[size], weight[size], taken[j] = j, -1.0, t
            size += first_row[t] == 0 or first_row[j] > first_row[t]
        drawn, tree, wait = size, 0, rng.exponential()
        while room[t] and tree < len(roots) - 1:
            root, top = roots[tree], 1
            stack[0] = 0
            while top and size - drawn <= room[t]:
                top -= 1
                local = stack[top]
                cell = root + local
                if span[cell, 1] <= first_row[t]:
                    continue
                q = box_gap(low, high, cell, points, t) * low[cell, scale] * points[t, scale]
                if q < reach[cell] and root + 2 * local + 1 < roots[tree + 1]:
                    stack[top], stack[top + 1] = 2 * local + 1, 2 * local + 2
                    top += 2
                    continue
                # One exponential clock runs through all cells; a row is proposed when it rings.
                bound = rate * math.exp(min(a - b * math.log(1 + 4 * q), 0.0))
                hazard = bound / (1 - bound) if bound < 0.5 else np.inf
                i, bound = max(span[cell, 0], first_row[t]), -1.0 if bound < 0.5 else 1.0
                while i < span[cell, 1]:
                    if hazard < np.inf:
                        if wait >= hazard * (span[cell, 1] - i):
                            wait -= hazard * (span[cell, 1] - i)
                            break
                        i, wait = i + int(wait / hazard), rng.exponential()
                        bound = -math.expm1(-hazard) if bound < 0 else bound
                    q = row_gap(rows, i, points, t) * rows[i, scale] * points[t, scale]
                    chance = min(1.0, rate / (1 + math.exp(b * math.log(1 + 2 * (q + math.sqrt(q * (1 + q)))) - a)))
                    if rng.random() * bound < chance and taken[order[i]] != t:
                        partner[size], weight[size] = order[i], 1 / chance
                        size += 1
                    i += 1
            tree += 1
            if size - drawn > room[t]:
                size, rate, tree = drawn, rate / 4, 0
        counts[t - first] = size - begin
    return counts, partner[:size].copy(), weight[:size].copy()
