"""The covariances of a unit random effect between two sets of rows. See "The field" in docs/methods.md.

A new kind of kernel is a class that follows ``Kernels``, with a line in ``field/_components.py`` and ``_prior.py``.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol

import torch
from torch import Tensor

from ...geometry._branches import Branches
from ...geometry._metrics import Euclidean
from ._charts import FLAT, GEODESIC, RADIAL
from ._decaying import LEAST_EXPONENT, correlations
from ._similarities import Similarities
from ._space import FieldSpace, gap_of, in_chart, many_gaps, separations

NODE = 0  # the column of a site's levels that holds its node
CHART_NAMES = {GEODESIC: "geodesic", FLAT: "tangent", RADIAL: "radial"}
_COUNTS = {GEODESIC: 3, FLAT: 4}
# In units of the mean gap. The last gives a tangent kernel that is as good as linear.
_SLOWEST_DECAY, _RADIAL_DECAY, _LINEAR_DECAY = 0.25, 1.0, 0.01
_LEAST_RADIAL_GAP = 1e-6  # on a ring the radii differ by rounding alone
_NO_SPREAD = 1e-9
TYPICAL_ROWS = 300  # means over pairs of rows take this many


@dataclass(frozen=True, eq=False)
class Sites:
    """All that a kernel may ask about some rows."""

    charts: Annotated[Tensor, "m c F"]  # the location, in each chart
    levels: Annotated[Tensor, "m 1+G"]  # the node, and the group in each grouping; negative if training had none such
    network: Similarities | None = None  # of the nodes, by their links
    tree: Branches | None = None  # rooted at the last common ancestor of the training rows

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Any) -> "Sites":
        return Sites(self.charts[rows], self.levels[rows], self.network, self.tree)

    @property
    def nodes(self) -> Annotated[Tensor, "m"]:
        return self.levels[:, NODE]

    @property
    def places(self) -> Annotated[Tensor, "m"]:
        """Those of the nodes in the ``tree``."""
        assert self.tree is not None
        return torch.from_numpy(self.tree.place)[self.nodes]


class Kernels(Protocol):
    """``k`` kernels that are computed together."""

    @property
    def is_centered(self) -> bool:
        """Whether the effects' mean over the rows belongs to the constants. If not, they have a population's."""

    def __len__(self) -> int: ...

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]: ...

    def at(self, sites: Sites) -> Annotated[Tensor, "k m"]:
        """The variances."""

    def saved(self) -> dict[str, Any]:
        """Its ``kind``, and the arguments that make it."""


@dataclass(frozen=True, eq=False)
class Geometric:
    """``exp(-decay * gap)`` in one chart."""

    chart: int
    decays: Annotated[Tensor, "k"]
    is_centered = True

    def __len__(self) -> int:
        return len(self.decays)

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        here, there = in_chart(a.charts, self.chart), in_chart(b.charts, self.chart)
        return correlations(here, there, self.decays, self.chart == GEODESIC)

    def of_gaps(self, gaps: Annotated[Tensor, "m n"]) -> Annotated[Tensor, "k m n"]:
        return (gaps * -self.decays[:, None, None]).clamp_min_(LEAST_EXPONENT).exp_()

    def at(self, sites: Sites) -> Annotated[Tensor, "k m"]:
        return self.decays.new_ones(len(self), len(sites))

    def saved(self) -> dict[str, Any]:
        return {"kind": "geometric", "chart": self.chart, "decays": self.decays}


class DifferentiableGeometric(Geometric):
    """The same kernels without compiled loops: slower, but for autograd, and on any device."""

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        return self.of_gaps(gap_of(self.chart, separations(a.charts, b.charts, self.chart)))


@dataclass(frozen=True, eq=False)
class SameLevel:
    """An independent effect for each node, or for each group of one grouping."""

    column: int  # of the sites' levels
    is_centered = False

    def __len__(self) -> int:
        return 1

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "1 m n"]:
        return (a.levels[None, :, self.column, None] == b.levels[:, self.column]).to(a.charts)

    def at(self, sites: Sites) -> Annotated[Tensor, "1 m"]:
        return sites.charts.new_ones(1, len(sites))

    def times(self, sites: Sites, values: Annotated[Tensor, "m B"]) -> Annotated[Tensor, "1 m B"]:
        """``between(sites, sites) @ values``, in linear time."""
        levels = sites.levels[:, self.column].unique(return_inverse=True)[1]
        return torch.zeros_like(values).index_add_(0, levels, values)[None, levels]

    def saved(self) -> dict[str, Any]:
        return {"kind": "same_level", "column": self.column}


@dataclass(frozen=True, eq=False)
class OfLinks:
    """How far two nodes reach the same others: by random walks of so many ``steps``, or as their ``partners``.

    The latter cosine counts to each of the ``powers``. A high one leaves only the nodes with nearly the same partners.
    """

    steps: list[int]
    partners: list[str]
    powers: list[int]
    is_centered = True

    def __len__(self) -> int:
        return len(self.steps) + len(self.powers) * len(self.partners)

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        assert a.network is not None
        return a.network.cosines(self.steps, self.partners, self.powers, a.nodes, b.nodes)

    def at(self, sites: Sites) -> Annotated[Tensor, "k m"]:
        return sites.charts.new_ones(len(self), len(sites))

    def saved(self) -> dict[str, Any]:
        return {"kind": "links", "steps": self.steps, "partners": self.partners, "powers": self.powers}


@dataclass(frozen=True, eq=False)
class OfDegrees:
    """``exp(-decay * gap)``, where the gap is the mean squared difference of these standardised ``measures``."""

    measures: list[str]
    scales: list[float]  # they and the unit are those of training, whatever nodes are added
    unit: float
    decays: Annotated[Tensor, "k"]
    is_centered = True

    @classmethod
    def of(cls, network: Similarities, measures: list[str], decays: Annotated[Tensor, "k"]) -> "OfDegrees":
        spreads = [float(network.measure(name, network.typical_weight).std(correction=0)) for name in measures]
        scales = [1 / spread if spread > _NO_SPREAD else 0.0 for spread in spreads]
        return cls(measures, scales, network.typical_weight, decays)

    def __len__(self) -> int:
        return len(self.decays)

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        assert a.network is not None
        measures = torch.stack([a.network.measure(name, self.unit) for name in self.measures], 1)
        here, there = (Euclidean().rows(measures[each.nodes] * measures.new_tensor(self.scales)) for each in (a, b))
        return correlations(here, there, self.decays / len(self.measures), is_geodesic=False)

    def at(self, sites: Sites) -> Annotated[Tensor, "k m"]:
        return self.decays.new_ones(len(self), len(sites))

    def saved(self) -> dict[str, Any]:
        return {
            "kind": "degree",
            "measures": self.measures,
            "scales": self.scales,
            "unit": self.unit,
            "decays": self.decays,
        }


def geometric_kernels(space: FieldSpace) -> list[Geometric]:
    """For each chart in which the ``space``'s rows differ, with decays from broad to the scale of near neighbours."""
    typical = space.rows[space.spread_rows(TYPICAL_ROWS)]
    mean_gaps = many_gaps(typical, typical).mean((1, 2))
    if not mean_gaps[FLAT]:
        return []
    found, near_gaps = [], space.near_gaps()
    for chart, count in _COUNTS.items():
        fastest = float((mean_gaps[chart] / near_gaps[chart]).clamp(min=1))
        decays = [_SLOWEST_DECAY * (fastest / _SLOWEST_DECAY) ** (step / (count - 1)) for step in range(count)]
        decays = [_LINEAR_DECAY, *decays] if chart == FLAT else decays
        found.append(Geometric(chart, mean_gaps.new_tensor(decays) / mean_gaps[chart]))
    if len(mean_gaps) > RADIAL and mean_gaps[RADIAL] > _LEAST_RADIAL_GAP:
        found.append(Geometric(RADIAL, _RADIAL_DECAY / mean_gaps[RADIAL:]))
    return found


def levels_of(columns: Annotated[Tensor, "m G"]) -> Annotated[Tensor, "m"]:
    """Numbers the distinct rows, in their sorted order."""
    numbers = torch.zeros(len(columns), dtype=torch.long)
    for column in columns.unbind(1):
        distinct, ranks = column.unique(return_inverse=True)
        numbers = (numbers * len(distinct) + ranks).unique(return_inverse=True)[1]
    return numbers


def first_rows(numbers: Annotated[Tensor, "m"]) -> Annotated[Tensor, "distinct"]:
    """The first row with each number, in the numbers' order."""
    distinct, ranks = numbers.unique(return_inverse=True)
    return torch.full_like(distinct, len(numbers)).scatter_reduce(
        0, ranks, torch.arange(len(numbers), device=numbers.device), "amin"
    )
