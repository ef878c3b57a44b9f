"""Sample pairs by scanning all of them, which beats a tree for up to some thousands of nodes, in any dimension.

A pair is drawn if a uniform number is below ``boost * sigmoid(a - b d)``, that is, if ``d`` is below a threshold
which depends on that number alone. So the thresholds are computed once, and a pair costs only a comparison.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse, special

from lhwr_torch.internal import compiled, over_ranges, square

from ..shared._distances import Axes, measure
from ._pair_terms import Pairs

# The uniform numbers are the multiples of 1 / _LEVELS, shuffled. Each point reads them from a random place onwards.
_LEVELS = 1 << 14
_POINTS_PER_RANGE = 512


def scan_pairs(
    points: Annotated[ndarray, "m d+1"],
    nodes: Annotated[ndarray, "n d+1"],
    link: tuple[float, float],
    boost: float,
    links: Annotated[sparse.csr_array, "m n"],
    own: int,
    rng: np.random.Generator,
    room: Annotated[ndarray, "m"],
    mirrored: bool = False,
) -> Pairs:
    """All ``links``, and each other pair with a probability of about ``min(1, boost * sigmoid(a - b d))``.

    The arguments are those of ``sample_pairs``. With ``mirrored``, a node looks only at the nodes before it.
    """
    a, b = float(link[0]), max(float(link[1]), 1e-9)
    uniform = rng.permutation(_LEVELS) / _LEVELS
    reach = (a - special.logit(uniform / boost)) / b
    separation = np.sinh(reach.clip(0, 200) / 2) ** 2
    thresholds = np.resize(np.where(reach > 0, separation, -1.0), _LEVELS + len(nodes))
    offsets = rng.integers(_LEVELS, size=len(points))
    phases = rng.random(len(points))

    indptr = links.indptr.astype(np.int64)
    axes = tuple(range(points.shape[1] - 1))
    charts = (axes, points, nodes, np.ascontiguousarray(nodes.T))
    known = (indptr, links.indices.astype(np.int32), own, mirrored)
    arguments = (*charts, *known, a, b, float(boost), thresholds, offsets, phases, room)
    parts = over_ranges(lambda first, last: _scan(first, last, *arguments), len(points), _POINTS_PER_RANGE)
    counts, partner, weight, linked = map(np.concatenate, zip(*parts, strict=True))
    return Pairs(np.append(0, counts.cumsum()), partner, weight, linked, mirrored)


@compiled(error_model="numpy")
def _scan(
    first: int,
    last: int,
    axes: Axes,
    points: ndarray,
    nodes: ndarray,
    columns: ndarray,
    indptr: ndarray,
    indices: ndarray,
    own: int,
    mirrored: bool,
    a: float,
    b: float,
    boost: float,
    thresholds: ndarray,
    offsets: ndarray,
    phases: ndarray,
    room: ndarray,
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    n = len(nodes)
    capacity = indptr[last] - indptr[first] + np.minimum(room[first:last], n).sum()
    partner, weight = np.empty(capacity, np.int32), np.ones(capacity, np.float32)
    linked, counts = np.zeros(capacity, np.bool_), np.empty(last - first, np.int64)
    drawn, found, work = np.zeros(8 * (n // 8 + 1), np.uint8), np.empty(n + 8, np.int32), np.empty((3, n))
    size = 0
    for i in range(first, last):
        begin, stop = size, i if mirrored else n
        _compare(axes, points[i], columns, thresholds[offsets[i] :], drawn[:stop])
        if own:
            drawn[i * own] = 0
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j < stop:
                partner[size], linked[size], drawn[j] = j, True, 0
                size += 1
        count = _list_nonzero(drawn, stop, found)

        # A point that drew too many keeps every so many, from a random first one.
        every = max(1, -(-count // room[i]))
        kept = found[int(phases[i] * every) : count : every].copy()
        measure(axes, points[i], nodes, kept, work)
        for e in range(len(kept)):
            chance = min(1.0, boost / (1 + math.exp(min(b * work[1, e] - a, 600.0))))
            partner[size], weight[size] = kept[e], every * _LEVELS / math.ceil(chance * _LEVELS)
            size += 1
        counts[i - first] = size - begin
    return counts, partner[:size].copy(), weight[:size].copy(), linked[:size].copy()


@compiled(error_model="numpy")
def _compare(axes: Axes, point: ndarray, columns: ndarray, thresholds: ndarray, drawn: ndarray) -> None:
    """Whether ``sinh^2(d / 2)`` is below the threshold, for each node. This loop is vectorised."""
    d = len(axes)
    for j in range(len(drawn)):
        gap = 0.0
        for c in range(d):
            gap += square(columns[c, j] - point[c])
        drawn[j] = gap * point[d] * columns[d, j] < thresholds[j]


@compiled()
def _list_nonzero(flags: ndarray, stop: int, found: ndarray) -> int:
    """Write the positions of the set flags into ``found``, and count them. Few are set, so eight are read at once."""
    words, count = flags.view(np.uint64), 0
    for word in range(-(-stop // 8)):
        if words[word]:
            for j in range(8 * word, 8 * word + 8):
                found[count] = j
                count += flags[j]
    return count
