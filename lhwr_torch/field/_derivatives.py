"""Derivatives of a ``CoefficientField`` in the locations, for the four tensor functions."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from ..geometry._metrics import Precomputed, check_oriented
from ..representation._factored import FactoredCovariance
from ..support._derivatives import column_gradients, derivative
from ..support._modes import wide
from ._module import CoefficientField, Table, dense_model, target_sites
from .kernels._kernels import DifferentiableGeometric, Sites
from .kernels._space import gap_of, separations

_CELLS_PER_CHUNK = 2_000_000  # reverse passes times pairs of rows


def target_jacobian(field: CoefficientField, table: Table) -> Annotated[Tensor, "m p d"]:
    charts, model = dense_model(field, table)
    still = _no_steps(table, table.at)
    found = column_gradients(lambda steps: model.at(target_sites(charts, table.metric.nudge(table.at, steps))), still)
    return found.to(table.dtype)


def carried_covariance(
    field: CoefficientField,
    table: Table,
    z: Annotated[Tensor, "N D"],
    at: Annotated[Tensor, "m"],
    held: FactoredCovariance,
) -> Annotated[Tensor, "m p p"]:
    """``J Sigma J'``, by a reverse pass for each coefficient. The table's nodes, and ``at``, are rows of ``z``."""

    def coefficients(steps: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "m p"]:
        moved = table.metric.nudge(wide(z), steps)
        charts, model = dense_model(field, table._replace(z=moved[table.nodes]))
        return model.at(target_sites(charts, moved[at]))

    chunk = max(1, _CELLS_PER_CHUNK // len(table.x) ** 2)
    jacobian = torch.func.jacrev(coefficients, chunk_size=chunk)(_no_steps(table, wide(z)))
    carried = held.map(lambda part: part.to(jacobian)).times(jacobian.flatten(0, 1).permute(1, 2, 0))
    return torch.einsum("mpnd,ndmq->mpq", jacobian, carried.unflatten(2, jacobian.shape[:2])).to(table.dtype)


@dataclass(frozen=True, eq=False)
class _Blended(DifferentiableGeometric):
    """For sites that hold their true charts and then their estimated ones, with the gaps a ``step`` toward those."""

    step: Annotated[Tensor, ""]

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        pairs = zip(a.charts.chunk(2, 1), b.charts.chunk(2, 1), strict=True)
        true, estimated = (gap_of(self.chart, separations(here, there, self.chart)) for here, there in pairs)
        return self.of_gaps(true + self.step * (estimated - true))


def change_along_gaps(field: CoefficientField, true: Table, estimated: Table) -> Annotated[Tensor, "m p"]:
    """The derivative of the coefficients in all gaps between two places, from their true to their estimated sizes."""
    (charts, model), (other_charts, other) = dense_model(field, true), dense_model(field, estimated)

    def joined(first: Sites, second: Sites) -> Sites:
        return replace(first, charts=torch.cat([first.charts, second.charts], 1))

    rows = joined(model.sites, other.sites)
    targets = joined(target_sites(charts, true.at), target_sites(other_charts, estimated.at))

    def along(step: Annotated[Tensor, ""]) -> Annotated[Tensor, "m p"]:
        kernels: list[Any] = [each.kernels for each in model.located]
        blended = [_Blended(each.chart, each.decays, step) for each in kernels]
        located = [replace(each, kernels=new) for each, new in zip(model.located, blended, strict=True)]
        return replace(model, sites=rows, located=located).at(targets)

    return derivative(along, true.x.new_zeros(())).to(true.dtype)


def _no_steps(table: Table, points: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N d"]:
    check_oriented(table.metric)
    if isinstance(table.metric, Precomputed):
        raise ValueError("Precomputed distances have no locations to move. Pass coordinates, and their metric.")
    return points.new_zeros(len(points), table.metric.dimension(points))
