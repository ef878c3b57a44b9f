"""The first-order change of a weighted sum of kernels, as its targets and its sources move."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...inference._damping import LINEAR_DISTANCE, probes
from ...support._compiled import compiled, square
from ...support._elementary import exp, log1p
from ...support._parallel import over_rows
from .._prior import Component
from ..kernels._charts import GEODESIC
from ..kernels._decaying import LEAST_EXPONENT, fill_separations
from ..kernels._kernels import Geometric
from ..kernels._space import in_chart
from ._site_jacobian import Moving

_PAIRS_PER_CHUNK = 1 << 19


class ChartPoints(NamedTuple):
    """In one chart, where the separation is ``|u - u'|^2 s s'``."""

    rows: Annotated[Tensor, "m d+1"]  # (u, s)
    moves: Annotated[Tensor, "m d+1 B"]  # (du, dlog s)

    @classmethod
    def of(cls, moving: Moving, chart: int) -> "ChartPoints":
        rows, moves = in_chart(moving.sites, chart), in_chart(moving.moves, chart)
        return cls(rows.contiguous(), torch.cat([moves[:, :-1], moves[:, -1:] / rows[:, -1:, None]], 1))

    def part(self, rows: slice) -> "ChartPoints":
        return ChartPoints(self.rows[rows], self.moves[rows])

    def probed(self) -> "ChartPoints":
        return ChartPoints(self.rows, probes(self.moves))


def kernel_sum_changes(
    component: Component, targets: Moving, sources: Moving, weights: Annotated[Tensor, "K q"]
) -> Annotated[Tensor, "m q B"]:
    """For each term of a geometric component, the change of ``sum_j covariance(target, source_j) weight_j``.

    That is ``sum_j slope_j (2 s s_j (u - u_j) . (du - du_j) + separation_j (dlog s + dlog s_j))``, multiplied out.
    Matrix products then do the work, where autograd would hold a copy of the coordinates for each pair.
    """
    assert isinstance(component.kernels, Geometric)
    chart = component.kernels.chart
    here, there = ChartPoints.of(targets, chart), ChartPoints.of(sources, chart)
    here_probed, there_probed = here.probed(), there.probed()
    # Each source's s (1, u), and s (du, u . du).
    u_j, s_j, du_j = there.rows[:, :-1], there.rows[:, -1:], there.moves[:, :-1]
    places = torch.cat([s_j, s_j * u_j], 1)
    moves = torch.cat([du_j, u_j[:, None] @ du_j], 1).mul_(s_j[..., None]).flatten(1)
    total = weights.new_zeros(weights.shape[1], len(here.rows), here.moves.shape[2])
    size = max(1, _PAIRS_PER_CHUNK // len(weights))
    for start in range(0, len(here.rows), size):
        part = slice(start, start + size)
        u, s, du = here.rows[part, :-1], here.rows[part, -1:], here.moves[part, :-1]
        separation, slopes = covariance_slopes(component, here_probed.part(part), there_probed)
        slopes *= weights.mT[:, None]
        of_places, of_moves = slopes @ places, (slopes @ moves).unflatten(2, there.moves.shape[1:])
        pull = u * of_places[..., :1] - of_places[..., 1:]
        of_steps = (pull[:, :, None] @ du - u[:, None] @ of_moves[:, :, :-1])[:, :, 0] + of_moves[:, :, -1]
        total[:, part] = 2 * s * of_steps
        if chart == GEODESIC:  # in the others, s is always one
            slopes *= separation
            total[:, part] += slopes.sum(2, keepdim=True) * here.moves[part, -1] + slopes @ there.moves[:, -1]
    return total.transpose(0, 1)


def covariance_slopes(
    component: Component, here: ChartPoints, there: ChartPoints
) -> tuple[Annotated[Tensor, "m K"], Annotated[Tensor, "q m K"]]:
    """The separations, and the derivative in them of each term's covariance.

    It is damped where the points' moves, which are probes, change a pair's separation too much.
    """
    kernels = component.kernels
    assert isinstance(kernels, Geometric)
    is_geodesic, m, count = kernels.chart == GEODESIC, len(here.rows), len(there.rows)
    # A correlation is linear only while its exponent changes by less than one.
    limits = (1 / kernels.decays).clamp(max=LINEAR_DISTANCE if is_geodesic else torch.inf)
    given = here.rows, here.moves.mT, there.rows.mT, there.moves.permute(2, 1, 0), kernels.decays, limits
    arrays = [each.contiguous().numpy() for each in (*given, component.variances)]
    separation, slopes = np.empty((m, count)), np.zeros((component.variances.shape[1], m, count))
    over_rows(lambda first, last: _fill_slopes(first, last, *arrays, is_geodesic, separation, slopes), m, count)
    return torch.from_numpy(separation), torch.from_numpy(slopes)


@compiled(error_model="numpy", fastmath=True)
def _fill_slopes(
    first: int,
    last: int,
    here: Annotated[ndarray, "m d+1"],
    here_moves: Annotated[ndarray, "m B d+1"],
    there: Annotated[ndarray, "d+1 K"],
    there_moves: Annotated[ndarray, "B d+1 K"],
    decays: Annotated[ndarray, "k"],
    limits: Annotated[ndarray, "k"],
    variances: Annotated[ndarray, "k q"],
    is_geodesic: bool,
    separations: Annotated[ndarray, "m K"],
    slopes: Annotated[ndarray, "q m K"],
) -> None:
    count = there.shape[1]
    gaps, gap_slopes, of_kernel = np.empty(count), np.ones(count), np.empty(count)
    for i in range(first, last):
        separation = separations[i]
        fill_separations(here[i], there, separation)
        errors = _separation_errors(here[i], here_moves[i], there, there_moves, separation)
        if is_geodesic:
            for j in range(count):
                gaps[j], gap_slopes[j] = log1p(2 * separation[j]), 2 / (1 + 2 * separation[j])
        else:
            gaps[:] = separation
        for k, decay in enumerate(decays):
            limit = limits[k]
            for j in range(count):
                # The gap's slope, times ``damping`` of the gap's error.
                damped = gap_slopes[j] * limit / max(limit, gap_slopes[j] * errors[j])
                of_kernel[j] = -decay * exp(max(-decay * gaps[j], LEAST_EXPONENT)) * damped
            for q, variance in enumerate(variances[k]):
                total = slopes[q, i]
                for j in range(count):
                    total[j] += variance * of_kernel[j]


@compiled(fastmath=True, forceinline=True)
def _separation_errors(
    point: ndarray, moves: ndarray, there: ndarray, there_moves: ndarray, separation: ndarray
) -> Annotated[ndarray, "K"]:
    """The root of the sum of squares, over the moves, of the change of each separation."""
    count = len(separation)
    squares, along = np.zeros(count), np.empty(count)
    for number, move in enumerate(moves):
        along.fill(0)
        for axis in range(len(point) - 1):
            u, du, u_j, du_j = point[axis], move[axis], there[axis], there_moves[number, axis]
            for j in range(count):
                along[j] += (u - u_j[j]) * (du - du_j[j])
        s, dlog_s, s_j, dlog_s_j = point[-1], move[-1], there[-1], there_moves[number, -1]
        for j in range(count):
            squares[j] += square(2 * s * s_j[j] * along[j] + separation[j] * (dlog_s + dlog_s_j[j]))
    for j in range(count):
        squares[j] = np.sqrt(squares[j])
    return squares
