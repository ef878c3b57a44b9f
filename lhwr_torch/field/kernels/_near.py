"""How far apart near neighbours are."""

import math
from typing import Annotated

from torch import Tensor

from ...geometry._metrics import Euclidean, Lorentz
from ...geometry._neighbors import NeighborSearch

_NEAR = 5  # the neighbour whose distance counts as near
_MOST_QUERIES, _MOST_NEIGHBORS = 5000, 2000


def near_separation(chart: Annotated[Tensor, "n F"]) -> float:
    """The median separation between a row and its fifth neighbour, where rows at one distance count as one."""
    if len(chart) < 2:
        return 1.0
    queries = chart[:: max(1, len(chart) // _MOST_QUERIES)].contiguous()
    search = NeighborSearch(Euclidean(), chart.contiguous())
    width = 4 * _NEAR
    while True:
        separation, _ = search.nearest(queries, min(width, len(chart)))
        is_farther = separation.diff(dim=1) > 1e-9 * separation[:, 1:] + 1e-24
        rank = is_farther.cumsum(1)
        if rank[:, -1].median() >= _NEAR or width >= min(len(chart), _MOST_NEIGHBORS):
            break
        width *= 4
    median = float((separation[:, 1:] * (rank <= _NEAR)).amax(1).median())
    return median if median > 0 else 1.0


def radial_shrinkage(metric: Lorentz, z: Annotated[Tensor, "n D"]) -> float:
    """The factor that draws all points inwards until a quarter of them has a neighbour within a curvature length or so.

    In many dimensions each node sits on a long stalk of its own. What a geodesic field does along it is shared with no
    other node, and would take the place of the noise.
    """
    rows = metric.rows(z).unique(dim=0)
    if len(rows) < 2:
        return 1.0
    queries = rows[:: max(1, len(rows) // _MOST_QUERIES)].contiguous()
    nearest = NeighborSearch(metric, rows).nearest(queries, 2)[0][:, 1]
    return float(nearest.kthvalue(math.ceil(len(nearest) / 4)).values.clamp(min=1) ** -0.5)
