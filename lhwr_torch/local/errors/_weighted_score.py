"""The paper's R term: the first-order effect of wrong distances on the coefficients."""

from typing import Annotated

import torch
from torch import Tensor

from ...design._tensors import checked_outcome
from ...field._derivatives import change_along_gaps
from ...field._module import CoefficientField, checked_table
from ...geometry._series import root
from ...glm._least_squares import constant_column
from ...glm._scoring import Problem, linearised
from ...support._derivatives import derivative
from ...support._modes import differentiating, wide
from .._layer import LHWR, bind
from .._neighborhoods import Neighborhoods
from .._smoother import in_target_order
from ._jacobian import check_differentiable


@differentiating()
def weighted_score(
    layer: LHWR | CoefficientField,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "n d+1"],
    z_hat: Annotated[Tensor, "n d+1"],
    at: Annotated[Tensor, "m d+1"] | None = None,
    at_hat: Annotated[Tensor, "m d+1"] | None = None,
    *,
    offset: Annotated[Tensor, "n"] | None = None,
    weights: Annotated[Tensor, "n"] | None = None,
) -> Annotated[Tensor, "m p"]:
    """The derivative of the coefficients in the distances, along ``d_hat - d``.

    At a fixed radius this is ``R = (X'WX)^-1 sum_i K'(d_i / h) (d_hat_i - d_i) / h x_i r_i``. An adaptive
    radius moves with the neighbour that sets it, and at ``degree=1`` the normal coordinates move too.
    The targets default to the rows, which move to ``z_hat``; given targets stay unless ``at_hat`` moves them.
    For a ``CoefficientField``, the derivative is in the gaps that its kernels read.
    """
    if at is None and at_hat is not None:
        at = z
    at_hat = at if at_hat is None else at_hat
    if isinstance(layer, CoefficientField):
        tables = [checked_table(layer, x, y, *places, None, offset, weights) for places in ((z, at), (z_hat, at_hat))]
        _check_shapes(*(table.at for table in tables))
        return change_along_gaps(layer, *tables)
    smoother, x, y, z, at = bind(layer, x, y, z, at)
    estimated, _, _, z_hat, at_hat = bind(layer, x, y, z_hat, at_hat)
    check_differentiable(smoother)
    _check_shapes(at, at_hat)
    metric, kernel, constant = smoother.metric, smoother.kernel, constant_column(x)
    outcome = checked_outcome(layer.family, x, y, offset, weights)
    rows, targets = metric.rows(z), metric.targets(at)
    rows_hat, targets_hat = estimated.metric.rows(z_hat.to(z)), estimated.metric.targets(at_hat.to(z))

    def score(near: Neighborhoods) -> Tensor:
        true = targets[near.targets], near.gather(rows)
        hat = targets_hat[near.targets], near.gather(rows_hat)
        distances = root(metric.squared(*true))
        distance_error = root(metric.squared(*hat)) - distances
        offsets, gathered = smoother.offsets(*true), outcome.map(near.gather)
        offset_error = 0 if offsets is None else _turned_onto(metric.offsets(*hat), offsets) - offsets

        def weights_at(distances: Tensor) -> Tensor:
            return kernel.of_power((distances / smoother.radius_of(distances, near, 1)) ** kernel.power) * near.included

        def along(step: Tensor) -> Tensor:
            moved = weights_at(distances + step * distance_error)
            design = smoother.design(near.gather(x), None if offsets is None else offsets + step * offset_error)
            problem = Problem(design, moved, gathered, constant, smoother.ridge)
            working, _ = linearised(problem, steps=2)
            return problem.system(working).solve(working.responses)

        empty = (gathered.weighted(weights_at(distances)) == 0).all(1, keepdim=True)
        return derivative(along, x.new_zeros(())).masked_fill(empty, torch.nan)

    blocks = [(score(near), near.targets) for near in smoother.neighborhoods(rows, targets)]
    return in_target_order(blocks, x.new_zeros(0, x.shape[1]))


def _check_shapes(at: Tensor, at_hat: Tensor) -> None:
    if at.shape != at_hat.shape:
        raise ValueError(f"The estimated points need the true ones' shape {list(at.shape)}, not {list(at_hat.shape)}.")


def _turned_onto(moved: Annotated[Tensor, "m K d"], offsets: Annotated[Tensor, "m K d"]) -> Tensor:
    """Undo the rotation between two targets' frames, which changes no fit but is not small."""
    left, _, right = torch.linalg.svd((moved.mT @ offsets).detach())
    return (wide(moved) @ wide(left @ right)).to(moved)
