"""The two notions of nearness over which the coefficient fields are correlated.

One is the geodesic distance. The other is the straight-line distance in the tangent space at the centroid:
far from the centre, a field that is smooth in that chart looks rough by geodesic distance, and conversely.
See "The field model" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball
from ..geometry._metrics import Euclidean, Lorentz, Metric, Precomputed, Tangent
from ..geometry._neighbors import NeighborSearch
from ._scaling import classical_scaling

GEODESIC, FLAT = 0, 1  # the order of the two charts, and of all that belongs to them
_NEAR = 5  # the neighbour whose distance counts as near
_MOST_QUERIES, _MOST_NEIGHBORS = 5000, 2000
_SPREADS = 4  # samples come in this many widths, from close neighbours to the whole space


@dataclass(frozen=True, eq=False)
class FieldSpace:
    """A *site* is a location as two chart rows, the geodesic one and the flat one."""

    sites: Callable[[Annotated[Tensor, "m D"]], Annotated[Tensor, "m 2 F"]]
    rows: Annotated[Tensor, "n 2 F"]  # the sites of the training rows

    @classmethod
    def of(cls, metric: Metric, z: Annotated[Tensor, "n D"]) -> "FieldSpace":
        geodesic: Callable[[Tensor], Tensor]
        flat: Callable[[Tensor], Tensor]
        if metric.hyperbolic:
            geodesic = Lorentz(metric.curvature).rows
            flat = Tangent(metric.curvature).centered_on(z).rows
        else:
            flat = classical_scaling(z) if isinstance(metric, Precomputed) else metric.rows
            # Without curvature the first correlation needs a unit of length: the distance of near neighbours.
            per_unit = near_separation(flat(z)) ** -0.5

            def geodesic(at: Tensor) -> Tensor:
                return Euclidean().rows(per_unit * flat(at)[:, :-1])

        def sites(at: Tensor) -> Tensor:
            return torch.stack([geodesic(at), flat(at)], 1)

        return cls(sites, sites(z))

    def near_gaps(self) -> Annotated[Tensor, "2"]:
        """The typical gaps between a row and its fifth distinct neighbour."""
        separations = self.rows.new_tensor([near_separation(chart) for chart in self.rows.unbind(1)])
        return gaps_from_separations(separations[GEODESIC], separations[FLAT])

    def samples(self, count: int, size: int) -> Annotated[Tensor, "count size"]:
        """Sets of rows, from close neighbours to rows spread over the whole space.

        They are picked by ranks of distances, so neither an isometry nor the order of the rows changes them.
        """
        flat = self.rows[:, FLAT]
        n = len(flat)
        outwards = _by_distance(flat, flat.mean(0))
        samples = []
        for i in range(count):
            center = outwards[(2 * i + 1) * n // (2 * count)]
            # From every row around the centre, in equal ratios, to one row in n / size.
            stride = (n / size) ** (i % _SPREADS / (_SPREADS - 1))
            ranks = (stride * torch.arange(size, dtype=torch.float32)).long()
            samples.append(_by_distance(flat, flat[center])[ranks])
        return torch.stack(samples)

    def landmarks(self, count: int) -> Annotated[Tensor, "n"]:
        """For each row, the nearest of about ``count`` rows that stand for all."""
        flat = self.rows[:, FLAT].contiguous()
        stride = max(1, len(flat) // count)
        marks = _by_distance(flat, flat.mean(0))[::stride]
        _, nearest = NeighborSearch(Euclidean(), flat[marks]).nearest(flat, 1)
        return marks[nearest[:, 0]]


def gaps(a: Annotated[Tensor, "... m 2 F"], b: Annotated[Tensor, "... n 2 F"]) -> Annotated[Tensor, "2 ... m n"]:
    """``g_c`` for all pairs: ``log cosh`` of the geodesic distance, and the squared flat distance."""
    geodesic = _ball.separation(a[..., :, None, GEODESIC, :], b[..., None, :, GEODESIC, :])
    flat = _ball.separation(a[..., :, None, FLAT, :], b[..., None, :, FLAT, :])
    return gaps_from_separations(geodesic, flat)


def gaps_from_separations(geodesic: Tensor, flat: Tensor) -> Annotated[Tensor, "2 ..."]:
    # The geodesic separation is sinh^2(d / 2), and cosh d = 1 + 2 sinh^2(d / 2).
    return torch.stack([torch.log1p(2 * geodesic), flat])


def near_separation(chart: Annotated[Tensor, "n F"]) -> float:
    """The median separation between a row and its fifth neighbour, where rows at one distance count as one."""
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


def _by_distance(flat: Annotated[Tensor, "n F"], point: Annotated[Tensor, "F"]) -> Annotated[Tensor, "n"]:
    return _ball.separation(flat, point).argsort(stable=True)
