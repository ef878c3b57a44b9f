"""The two notions of nearness over which the coefficient fields are correlated.

One is the geodesic distance. The other is the straight-line distance in the tangent space at the centroid:
far from the centre, a field that is smooth in that chart looks rough by geodesic distance, and conversely.
See "The field model" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball
from ..geometry._metrics import Euclidean, Metric
from ..geometry._neighbors import NeighborSearch
from ._charts import FLAT, GEODESIC, Charts
from ._near import near_separation

_SPREADS = 4  # samples come in this many widths, from close neighbours to the whole space
_PAIRS_PER_CHUNK = 1 << 16  # they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class FieldSpace:
    charts: Charts
    rows: Annotated[Tensor, "n 2 F"]  # the sites of the training rows

    @classmethod
    def of(cls, metric: Metric, z: Annotated[Tensor, "n D"]) -> "FieldSpace":
        charts = Charts.hyperbolic(metric, z) if metric.hyperbolic else Charts.without_curvature(metric, z)
        return cls(charts, charts.sites(z))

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

    def spread_rows(self, count: int) -> Annotated[Tensor, "count"]:
        """At most ``count`` rows, evenly spaced by their rank in distance from the centre."""
        flat = self.rows[:, FLAT]
        count = min(count, len(flat))
        return _by_distance(flat, flat.mean(0))[(2 * torch.arange(count) + 1) * len(flat) // (2 * count)]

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


def many_gaps(a: Annotated[Tensor, "m 2 F"], b: Annotated[Tensor, "n 2 F"]) -> Annotated[Tensor, "2 m n"]:
    """The same, and faster for large sets."""
    return torch.cat([gaps(part, b) for part in a.split(max(1, _PAIRS_PER_CHUNK // max(len(b), 1)))], 1)


def gaps_from_separations(geodesic: Tensor, flat: Tensor) -> Annotated[Tensor, "2 ..."]:
    # The geodesic separation is sinh^2(d / 2), and cosh d = 1 + 2 sinh^2(d / 2).
    return torch.stack([torch.log1p(2 * geodesic), flat])


def _by_distance(flat: Annotated[Tensor, "n F"], point: Annotated[Tensor, "F"]) -> Annotated[Tensor, "n"]:
    return _ball.separation(flat, point).argsort(stable=True)
