"""Derivatives by reverse mode alone.

torch keeps the levels of forward mode (``jvp``, ``jacfwd``) for the whole process, so threads that use it at the same
time erase one another's derivatives. Dense Jacobians go row by row: sparse layers fail under ``vmap``.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import torch
from torch import Tensor

from ._modes import wide
from ._progress import progress


def flat_gradient(
    value: Annotated[Tensor, ""], inputs: Sequence[Tensor], create_graph: bool = True
) -> Annotated[Tensor, "k"]:
    parts = torch.autograd.grad(value, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def jacobian(values: Annotated[Tensor, "m"], inputs: Sequence[Tensor]) -> Annotated[Tensor, "m k"]:
    """In ``m`` passes."""
    result = wide(values.new_zeros(len(values), sum(part.numel() for part in inputs)))
    if values.requires_grad:
        for row in progress(range(len(values)), "Derivatives", len(values)):
            result[row] = flat_gradient(values[row], inputs, create_graph=False)
    return result


def tall_jacobian(values: Annotated[Tensor, "m"], inputs: Sequence[Tensor]) -> Annotated[Tensor, "m k"]:
    """The same in ``k`` passes. The gradient of ``probe' values`` is the transposed Jacobian times the probe."""
    probe = torch.zeros_like(values, requires_grad=True)
    return jacobian(flat_gradient(probe @ values, inputs), [probe]).mT


def column_gradients(
    function: Callable[[Tensor], Annotated[Tensor, "... F"]], points: Annotated[Tensor, "N D"]
) -> Annotated[Tensor, "N F D"]:
    """The gradient of the sum of each output column. If row ``i`` depends on point ``i`` alone, each row's Jacobian."""
    value, pull_back = torch.func.vjp(function, points)[:2]
    units = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    return torch.stack([pull_back(unit.expand_as(value))[0] for unit in units], 1)


def plain_column_gradients(
    function: Callable[[Tensor], Annotated[Tensor, "... F"]], points: Annotated[Tensor, "N D"]
) -> Annotated[Tensor, "N F D"]:
    """The same as a constant. It spares the seconds that ``torch.func`` takes on its first use."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = function(points)
        sums = values.reshape(-1, values.shape[-1]).sum(0)
        return torch.stack([flat_gradient(value, [points], create_graph=False).view_as(points) for value in sums], 1)


def derivative(function: Callable[[Tensor], Tensor], at: Annotated[Tensor, ""]) -> Tensor:
    """The derivative of a tensor in one number. The pull-back ``u -> u . f'`` is linear, and its gradient is ``f'``."""
    value, pull_back = torch.func.vjp(function, at)[:2]
    return torch.func.grad(lambda u: pull_back(u, create_graph=True)[0])(torch.zeros_like(value))
