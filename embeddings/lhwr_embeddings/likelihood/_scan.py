"""Sample pairs by scanning all of them, which beats a tree for up to some thousands of nodes, in any dimension.

A pair is drawn if a uniform number is below ``boost * sigmoid(a - b d)``, that is, if ``d`` is below a threshold
which depends on that number alone. So the thresholds are computed once, and a pair costs only a comparison. That is
made in single precision with a margin, and repeated exactly for the few pairs that pass.
"""

from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from lhwr_torch.internal import compiled, exp, log1p, over_ranges, square

from ..shared._distances import Axes, distance_of, gap_between
from ._pair_terms import Pairs, link_probability

# The uniform numbers are the multiples of 1 / _LEVELS, shuffled. Each point reads them from a random place onwards.
_LEVELS = 1 << 14
_UNIFORM = np.random.default_rng(0).permutation(_LEVELS) / _LEVELS
_POINTS_PER_RANGE = 256
_LONGEST_REACH = 80  # beyond any distance, and its separation is finite in single precision
# In single precision a step ``|u - u'|`` errs by under ``e = 2e-7``, and ``(step + e)^2 <= 1.01 step^2 + 101 e^2``.
_ROUNDING_OF_GAP, _SHARE_OF_GAP = 1e-11, 0.98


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

    The arguments are those of ``sample_pairs``. The ``boost`` is at least 2. With ``mirrored``, a node looks only at
    the nodes before it.
    """
    a, b = float(link[0]), max(float(link[1]), 1e-9)
    thresholds = np.resize(_thresholds(a, b, float(boost), _UNIFORM), _LEVELS + len(nodes))
    offsets = rng.integers(_LEVELS, size=len(points))
    phases = rng.random(len(points))

    indptr = links.indptr.astype(np.int64)
    axes = tuple(range(points.shape[1] - 1))
    charts = (axes, points, nodes, np.ascontiguousarray(nodes.T, np.float32), thresholds.astype(np.float32))
    known = (indptr, links.indices.astype(np.int32), own, mirrored)
    arguments = (*charts, *known, a, b, float(boost), thresholds, offsets, phases, room)
    parts = over_ranges(lambda first, last: _scan(first, last, *arguments), len(points), _POINTS_PER_RANGE)
    counts, partner, weight, linked = map(np.concatenate, zip(*parts, strict=True))
    return Pairs(np.append(0, counts.cumsum()), partner, weight, linked, mirrored)


@compiled(error_model="numpy", fastmath=True)
def _thresholds(a: float, b: float, boost: float, uniform: ndarray) -> ndarray:
    """For each number, the ``sinh^2(d / 2)`` at which ``boost * sigmoid(a - b d)`` equals it."""
    thresholds = np.empty_like(uniform)
    for e in range(len(uniform)):
        reach = (a + log1p(boost / uniform[e] - 2)) / b if uniform[e] else _LONGEST_REACH
        growth = exp(min(max(reach, 0.0), _LONGEST_REACH) / 2)
        thresholds[e] = square((growth - 1 / growth) / 2) if reach > 0 else -1.0
    return thresholds


@compiled(error_model="numpy", fastmath=True)
def _scan(
    first: int,
    last: int,
    axes: Axes,
    points: ndarray,
    nodes: ndarray,
    columns: ndarray,
    rough_thresholds: ndarray,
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
    n, d = len(nodes), len(axes)
    capacity = indptr[last] - indptr[first] + np.minimum(room[first:last], n).sum()
    partner, weight, kept_separations = np.empty(capacity, np.int32), np.empty(capacity, np.float32), np.empty(capacity)
    linked, counts = np.zeros(capacity, np.bool_), np.empty(last - first, np.int64)
    drawn, found, separations = np.zeros(8 * (n // 8 + 1), np.uint8), np.empty(n + 8, np.int32), np.empty(n)
    size = 0
    for i in range(first, last):
        begin, stop = size, i if mirrored else n
        if room[i]:
            _compare(axes, points[i], columns, rough_thresholds[offsets[i] :], drawn[:stop])
        if own:
            drawn[i * own] = 0
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j < stop:
                partner[size], linked[size], kept_separations[size], drawn[j] = j, True, 0, 0
                size += 1
        count = 0
        for e in range(_list_nonzero(drawn, stop if room[i] else 0, found)):
            j = found[count] = found[e]
            separations[count] = gap_between(axes, points, i, nodes, j) * points[i, d] * nodes[j, d]
            count += separations[count] < thresholds[offsets[i] + j]

        # A point that drew too many keeps every so many, from a random first one.
        every = max(1, -(-count // max(1, room[i])))
        for e in range(int(phases[i] * every), count, every):
            partner[size], weight[size], kept_separations[size] = found[e], every, separations[e]
            size += 1
        counts[i - first] = size - begin
    for e in range(size):
        chance = min(1.0, boost * link_probability(a - b * distance_of(kept_separations[e])[0]))
        weight[e] = 1.0 if linked[e] else weight[e] * _LEVELS / np.ceil(chance * _LEVELS)
    return counts, partner[:size], weight[:size], linked[:size]


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def _compare(axes: Axes, point: ndarray, columns: ndarray, thresholds: ndarray, drawn: ndarray) -> None:
    """Whether ``sinh^2(d / 2)`` may be below the threshold, for each node. This loop is vectorised."""
    d, here = len(axes), point.astype(np.float32)
    scale = np.float32(_SHARE_OF_GAP * point[d])
    for j in range(len(drawn)):
        gap = np.float32(-_ROUNDING_OF_GAP)
        for c in range(d):
            gap += square(columns[c, j] - here[c])
        drawn[j] = gap * scale * columns[d, j] < thresholds[j]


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
