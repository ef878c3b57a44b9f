"""The notions of nearness over which the coefficients are correlated.

One is the geodesic distance. The other is the straight-line distance in the tangent space at the centroid:
far from the centre, a field that is smooth in that chart looks rough by geodesic distance, and conversely.
See "The field" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ...geometry import _ball
from ...geometry._metrics import Euclidean
from ...geometry._neighbors import NeighborSearch
from ._charts import FLAT, GEODESIC, RADIAL
from ._near import near_separation

_SPREADS = 4  # samples come in this many widths, from close neighbours to the whole space
_PAIRS_PER_CHUNK = 1 << 16  # they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class FieldSpace:
    rows: Annotated[Tensor, "n c F"]  # the sites of the training rows

    def near_gaps(self) -> Annotated[Tensor, "2"]:
        """The typical gaps between a row and its fifth distinct neighbour, in the first two charts."""
        near = [self.rows.new_tensor(near_separation(self.rows[:, chart])) for chart in (GEODESIC, FLAT)]
        return torch.stack([gap_of(chart, separation) for chart, separation in enumerate(near)])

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


def gaps(a: Annotated[Tensor, "... m c F"], b: Annotated[Tensor, "... n c F"]) -> Annotated[Tensor, "c ... m n"]:
    """``g_c`` for all pairs: ``log cosh`` of the geodesic distance, and the square of each other distance."""
    return torch.stack([gap_of(chart, separations(a, b, chart)) for chart in range(a.shape[-2])])


def many_gaps(a: Annotated[Tensor, "m c F"], b: Annotated[Tensor, "n c F"]) -> Annotated[Tensor, "c m n"]:
    """The same, faster for large sets, and without derivatives."""
    result = a.new_empty(a.shape[1], len(a), len(b))
    size = max(1, _PAIRS_PER_CHUNK // max(len(b), 1))
    for start in range(0, len(a), size):
        result[:, start : start + size] = gaps(a[start : start + size], b)
    return result


def separations(a: Annotated[Tensor, "... m c F"], b: Annotated[Tensor, "... n c F"], chart: int) -> Tensor:
    # Each coordinate of the second set lies together in memory.
    here, there = a[..., :, None, chart, :], b[..., chart, :].mT.contiguous().mT[..., None, :, :]
    total = (here[..., 0] - there[..., 0]).square()
    if chart == RADIAL:
        return total
    for axis in range(1, a.shape[-1] - 1):
        step = here[..., axis] - there[..., axis]
        total = torch.addcmul(total, step, step)
    return total if chart == FLAT else total * (here[..., -1] * there[..., -1])


def in_chart(sites: Annotated[Tensor, "m c F ..."], chart: int) -> Annotated[Tensor, "m d+1 ..."]:
    """The rows ``(u, s)`` of one chart, without the zeros that pad the radial one."""
    return sites[:, chart, [0, -1]] if chart == RADIAL else sites[:, chart]


def gap_of(chart: int, separation: Tensor) -> Tensor:
    # The geodesic separation is sinh^2(d / 2), and cosh d = 1 + 2 sinh^2(d / 2).
    return torch.log1p(2 * separation) if chart == GEODESIC else separation


def _by_distance(flat: Annotated[Tensor, "n F"], point: Annotated[Tensor, "F"]) -> Annotated[Tensor, "n"]:
    return _ball.separation(flat, point).argsort(stable=True)
