"""The first-order change of a weighted sum of kernels, as its targets and its sources move."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...inference._damping import LINEAR_DISTANCE, damping, probes
from .._prior import Component
from ..kernels._charts import GEODESIC, RADIAL
from ..kernels._kernels import Geometric
from ..kernels._space import gap_of, separations
from ._site_jacobian import Moving

_PAIRS_PER_CHUNK = 1 << 18


class ChartPoints(NamedTuple):
    """In one chart, where the separation is ``|u - u'|^2 s s'``."""

    u: Annotated[Tensor, "m d"]
    s: Annotated[Tensor, "m"]
    du: Annotated[Tensor, "m d B"]
    u_du: Annotated[Tensor, "m B"]
    dlog_s: Annotated[Tensor, "m B"]

    @classmethod
    def of(cls, sites: Annotated[Tensor, "m F"], moves: Annotated[Tensor, "m F B"], chart: int) -> "ChartPoints":
        width = 1 if chart == RADIAL else sites.shape[1] - 1
        u, du = sites[:, :width], moves[:, :width].contiguous()
        return cls(u, sites[:, -1], du, (u[..., None] * du).sum(1), moves[:, -1] / sites[:, -1:])

    def part(self, rows: slice) -> "ChartPoints":
        return ChartPoints(*(values[rows] for values in self))


def kernel_sum_changes(
    component: Component, targets: Moving, sources: Moving, weights: Annotated[Tensor, "K q"]
) -> Annotated[Tensor, "m q B"]:
    """For each term of a geometric component, the change of ``sum_j covariance(target, source_j) weight_j``."""
    assert isinstance(component.kernels, Geometric)
    chart = component.kernels.chart
    here, there = (ChartPoints.of(each.sites[:, chart], each.moves[:, chart], chart) for each in (targets, sources))
    here_probed, there_probed = (
        ChartPoints.of(each.sites[:, chart], probes(each.moves[:, chart]), chart) for each in (targets, sources)
    )
    total = weights.new_zeros(len(targets.sites), weights.shape[1], targets.moves.shape[3])
    size = max(1, _PAIRS_PER_CHUNK // len(weights))
    for start in range(0, len(targets.sites), size):
        rows = slice(start, start + size)
        separation = separations(targets.sites[rows], sources.sites, chart)
        error = separation_error(here_probed.part(rows), there_probed, separation)
        slopes = covariance_slopes(component, separation, error).mul_(weights.mT[:, None])
        total[rows] = _summed_changes(here.part(rows), there, separation, slopes).transpose(0, 1)
    return total


def covariance_slopes(
    component: Component, separation: Annotated[Tensor, "m K"], error: Annotated[Tensor, "m K"]
) -> Annotated[Tensor, "q m K"]:
    """The derivative of each term's covariance in the separation, damped where that has so large an ``error``."""
    kernels = component.kernels
    assert isinstance(kernels, Geometric)
    # A correlation is linear only while its exponent changes by less than one.
    limits, gap_slope = 1 / kernels.decays, separation.new_ones(())
    if kernels.chart == GEODESIC:
        limits, gap_slope = limits.clamp(max=LINEAR_DISTANCE), 2 / (1 + 2 * separation)
    slopes = kernels.of_gaps(gap_of(kernels.chart, separation)).mul_(damping(gap_slope * error, limits[:, None, None]))
    return torch.tensordot(-kernels.decays * component.variances.mT, slopes, 1).mul_(gap_slope)


def _summed_changes(
    here: ChartPoints, there: ChartPoints, separation: Annotated[Tensor, "m K"], slopes: Annotated[Tensor, "q m K"]
) -> Annotated[Tensor, "q m B"]:
    """``sum_j slope_j (2 s s_j (u - u_j) . (du - du_j) + separation_j (dlog s + dlog s_j))``, multiplied out.

    Matrix products then do the work, where autograd would hold a copy of the coordinates for each pair.
    """
    by_step, by_scale = slopes * (2 * here.s[:, None] * there.s), slopes * separation
    pull = here.u * by_step.sum(2, keepdim=True) - by_step @ there.u
    of_target = (pull[..., None] * here.du).sum(2) + by_scale.sum(2, keepdim=True) * here.dlog_s
    mean_move = (by_step @ there.du.flatten(1)).unflatten(2, there.du.shape[1:])
    return of_target + by_step @ there.u_du - (here.u[..., None] * mean_move).sum(2) + by_scale @ there.dlog_s


def separation_error(
    here: ChartPoints, there: ChartPoints, separation: Annotated[Tensor, "m K"]
) -> Annotated[Tensor, "m K"]:
    """The root of the sum of squares, over the moves, of the same change for each single pair."""
    left = torch.cat(
        [here.u_du[:, None], torch.ones_like(here.u_du[:, None]), -here.u[..., None].expand_as(here.du), -here.du], 1
    )
    right = torch.cat(
        [torch.ones_like(there.u_du[:, None]), there.u_du[:, None], there.du, there.u[..., None].expand_as(there.du)], 1
    )
    left, right = 2 * left * here.s[:, None, None], right * there.s[:, None, None]
    squares = torch.zeros_like(separation)
    for move in range(left.shape[2]):
        change = left[..., move] @ right[..., move].mT
        change.addcmul_(separation, here.dlog_s[:, move, None] + there.dlog_s[:, move])
        squares.addcmul_(change, change)
    return squares.sqrt_()
