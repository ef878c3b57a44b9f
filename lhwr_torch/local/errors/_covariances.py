"""Derivatives of either layer's coefficients in the locations, by autograd, and the covariance that they carry."""

from typing import Annotated, Any

import torch
from torch import Tensor

from ...design._tensors import as_tensor, checked_outcome, refuse_numeric_mask
from ...field._derivatives import carried_covariance, target_jacobian
from ...field._module import CoefficientField, checked_table
from ...geometry._checks import as_floating
from ...representation._covariance import LocationCovariance, check_covariances, factored
from ...support._modes import differentiating, ordinary, wide
from ...support._untraced import untraced
from .._layer import LHWR, bind
from .._smoother import in_target_order
from ._jacobian import LocalJacobian, chart_derivative, check_movable, gradients


@differentiating()
def coefficient_jacobian(
    layer: LHWR | CoefficientField,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "n d+1"],
    at: Annotated[Tensor, "m d+1"],
    *,
    offset: Annotated[Tensor, "n"] | None = None,
    weights: Annotated[Tensor, "n"] | None = None,
) -> Annotated[Tensor, "m p d"]:
    """``D``: the derivative of the coefficients as each target moves in ``frame(at)`` and the rows stay."""
    if isinstance(layer, CoefficientField):
        return target_jacobian(layer, checked_table(layer, x, y, z, at, None, offset, weights))
    smoother, x, y, z, at = bind(layer, x, y, z, at)
    check_movable(smoother)
    metric = smoother.metric
    motion, outcome = chart_derivative(metric, at), checked_outcome(layer.family, x, y, offset, weights)
    blocks = [
        (wide(block.by_target) @ wide(motion[block.near.targets]), block.near.targets)
        for block in gradients(smoother, x, outcome, metric.rows(z), metric.targets(at))
    ]
    return in_target_order(blocks, x.new_zeros(0, x.shape[1], motion.shape[2])).to(x)


@differentiating()
def target_covariance(
    layer: LHWR | CoefficientField,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "n d+1"],
    at: Annotated[Tensor, "m d+1"],
    cov: Annotated[Tensor, "m d d"],
    cross: Annotated[Tensor, "m p d"] | None = None,
    *,
    offset: Annotated[Tensor, "n"] | None = None,
    weights: Annotated[Tensor, "n"] | None = None,
) -> Annotated[Tensor, "m p p"]:
    """``D cov D' + cross D' + D cross'``: what an uncertain target adds to the coefficients' covariance.

    ``cov`` is the covariance of the target's error, and ``cross`` that of the coefficients with it.
    """
    jacobian = coefficient_jacobian(layer, x, y, z, at, offset=offset, weights=weights)
    m, p, d = jacobian.shape
    dtype = jacobian.dtype
    jacobian = wide(jacobian)
    cov = _per_target(cov, "cov", (m, d, d), jacobian)
    check_covariances(cov, "cov")
    total = jacobian @ cov @ jacobian.mT
    if cross is not None:
        mixed = _per_target(cross, "cross", (m, p, d), jacobian) @ jacobian.mT
        total = total + mixed + mixed.mT
    return total.to(dtype)


@differentiating()
def representation_covariance(
    layer: LHWR | CoefficientField,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "N d+1"],
    covariance: LocationCovariance,
    index: Annotated[Tensor, "n"] | None = None,
    at: Annotated[Tensor, "m"] | None = None,
    *,
    offset: Annotated[Tensor, "n"] | None = None,
    weights: Annotated[Tensor, "n"] | None = None,
) -> Annotated[Tensor, "m p p"]:
    """``J Sigma J'``, with ``J`` the derivative of the coefficients in all locations, the target's included.

    ``z`` and ``covariance`` cover all ``N`` nodes. ``index`` gives each row's node, by default row ``i`` at
    node ``i``, and ``at`` the target nodes, by default those of the rows. The rows of a node move together.
    For a ``CoefficientField`` it takes a reverse pass for each coefficient, so pass few targets.
    """
    z = as_tensor(z)
    index = _node_numbers(range(len(z)) if index is None else index, "index", z)
    at = index if at is None else _node_numbers(at, "at", z, len(index))
    if isinstance(layer, CoefficientField):
        table = checked_table(layer, x, y, z[index], z[at], index, offset, weights)
        return carried_covariance(layer, table, z, at, factored(covariance, len(z), table.metric.dimension(z)))
    smoother, x, y, _, _ = bind(layer, x, y, z[index], z[at])
    outcome = checked_outcome(layer.family, x, y, offset, weights)
    motion = LocalJacobian(smoother, x, outcome, z.to(x), index, recentered=layer.reference is None)
    return motion.covariance(factored(covariance, len(z), smoother.metric.dimension(z)), at)


def _node_numbers(values: Any, name: str, z: Tensor, rows: int = 0) -> Annotated[Tensor, "m"]:
    numbers = (values if isinstance(values, Tensor) else torch.tensor(list(values), device=z.device)).to(z.device)

    def check(numbers: Tensor) -> tuple[Tensor, ...]:
        if len(z) > 2:
            refuse_numeric_mask(numbers, len(z), name, "the numbers of its nodes, mask.nonzero()[:, 0]")
            if rows:
                refuse_numeric_mask(numbers, rows, name, "the nodes of its rows, index[mask.bool()]")
        whole = not (numbers.is_floating_point() or numbers.dtype == torch.bool) or not numbers.numel()
        if numbers.ndim != 1 or not whole or ((numbers < 0) | (numbers >= len(z))).any():
            raise ValueError(f"{name} must be a vector of node numbers from 0 to {len(z) - 1}: positions in z.")
        return ()

    untraced(check, numbers)
    return ordinary(numbers).long()


def _per_target(values: Any, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    values = ordinary(as_floating(values)).to(like)
    if values.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} needs the shape {list(shape)}, but it has {list(values.shape)}.")
    return values.expand(shape)
