"""The two notions of nearness over which the coefficient fields are correlated.

One is the geodesic distance. The other is the straight-line distance in the tangent space at the centroid:
far from the centre, a field that is smooth in that chart looks rough by geodesic distance, and conversely.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball
from ..geometry._metrics import Euclidean, Lorentz, Precomputed, Tangent
from ..geometry._neighbors import NeighborSearch
from ..smoothing._regression import Regression

_LANDMARKS, _SCALING_DIMENSIONS = 300, 10
_NEAR = 5


@dataclass(frozen=True, eq=False)
class FieldSpace:
    """A *site* is a location as two chart rows, the intrinsic one and the flat one."""

    sites: Callable[[Annotated[Tensor, "m D"]], Annotated[Tensor, "m 2 F"]]
    rows: Annotated[Tensor, "n 2 F"]

    @classmethod
    def of(cls, regression: Regression) -> "FieldSpace":
        metric = regression.smoother.metric
        if metric.hyperbolic:
            charts: list[Callable[..., Tensor]] = [
                Lorentz(metric.curvature).rows,
                Tangent(metric.curvature).centered_on(regression.z).rows,
            ]
        else:
            flat = _scaling(regression.z) if isinstance(metric, Precomputed) else metric.rows
            unit = _near_separation(flat(regression.z)) ** -0.5
            charts = [lambda z: Euclidean().rows(unit * flat(z)[:, :-1]), flat]

        def sites(z: Tensor) -> Tensor:
            return torch.stack([chart(z) for chart in charts], 1)

        return cls(sites, sites(regression.z))

    def near_gaps(self) -> Annotated[Tensor, "2"]:
        """The typical gaps between a row and its fifth distinct neighbour."""
        return _to_gaps(*self.rows.new_tensor([_near_separation(chart) for chart in self.rows.unbind(1)]))

    def samples(self, count: int, size: int) -> Annotated[Tensor, "count size"]:
        """Sets of rows, from close neighbours to rows spread over the whole space.

        They are picked by ranks of distances, so neither an isometry nor the order of the rows changes them.
        """
        flat, n = self.rows[:, 1], len(self.rows)
        outwards = _ball.separation(flat, flat.mean(0)).argsort(stable=True)
        samples = []
        for i in range(count):
            nearest = _ball.separation(flat, flat[outwards[(2 * i + 1) * n // (2 * count)]]).argsort(stable=True)
            ranks = torch.arange(size, dtype=torch.float32) * (n / size) ** (i % 4 / 3)
            samples.append(nearest[ranks.long()])
        return torch.stack(samples)

    def landmarks(self, count: int) -> Annotated[Tensor, "n"]:
        """For each row, the nearest of about ``count`` rows that stand for all."""
        flat = self.rows[:, 1].contiguous()
        marks = _ball.separation(flat, flat.mean(0)).argsort(stable=True)[:: max(1, len(flat) // count)]
        return marks[NeighborSearch(Euclidean(), flat[marks]).nearest(flat, 1)[1][:, 0]]


def gaps(a: Annotated[Tensor, "... m 2 F"], b: Annotated[Tensor, "... n 2 F"]) -> Annotated[Tensor, "2 ... m n"]:
    """For all pairs, ``log cosh`` of the geodesic distance, and the squared flat distance."""
    return _to_gaps(*(_ball.separation(a[..., None, c, :], b[..., None, :, c, :]) for c in range(2)))


def _to_gaps(intrinsic: Tensor, flat: Tensor) -> Tensor:
    return torch.stack([torch.log1p(2 * intrinsic), flat])


def _near_separation(chart: Annotated[Tensor, "n F"]) -> float:
    queries = chart[:: max(1, len(chart) // 5000)].contiguous()
    search = NeighborSearch(Euclidean(), chart.contiguous())
    width = 4 * _NEAR
    while True:
        separation = search.nearest(queries, min(width, len(chart)))[0]
        distinct = (separation.diff(dim=1) > 1e-9 * separation[:, 1:] + 1e-24).cumsum(1)
        if distinct[:, -1].median() >= _NEAR or width >= min(len(chart), 2000):
            return float((separation[:, 1:] * (distinct <= _NEAR)).amax(1).median()) or 1.0
        width *= 4


def _scaling(distances: Annotated[Tensor, "n n"]) -> Callable[[Tensor], Tensor]:
    """Classical scaling from landmarks. Arbitrary distances give no valid covariance; their coordinates do."""
    marks = torch.arange(0, len(distances), max(1, len(distances) // _LANDMARKS))
    squared = distances[marks][:, marks].square()
    mean, centering = squared.mean(0), torch.eye(len(marks), dtype=squared.dtype) - 1 / len(marks)
    values, vectors = torch.linalg.eigh(-centering @ (squared + squared.mT) @ centering / 4)
    kept = (values > 1e-3 * values[-1]) & (torch.arange(len(values)) >= len(values) - _SCALING_DIMENSIONS)
    axes = vectors[:, kept] / values[kept].sqrt()
    return lambda at: Euclidean().rows((mean - at[:, marks].square()) @ axes / 2)
