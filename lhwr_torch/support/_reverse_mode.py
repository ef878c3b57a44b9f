"""Derivatives by reverse mode alone.

torch keeps the levels of forward mode (``jvp``, ``jacfwd``) for the whole process, so threads that use it at the same
time erase one another's derivatives. Reverse mode keeps its state for each thread.
"""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor


def column_gradients(
    function: Callable[[Tensor], Annotated[Tensor, "... F"]], points: Annotated[Tensor, "N D"]
) -> Annotated[Tensor, "N F D"]:
    """The gradient of the sum of each output column. If row ``i`` depends on point ``i`` alone, each row's Jacobian."""
    value, pull_back = torch.func.vjp(function, points)[:2]
    units = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    return torch.stack([pull_back(unit.expand_as(value))[0] for unit in units], 1)


def derivative(function: Callable[[Tensor], Tensor], at: Annotated[Tensor, ""]) -> Tensor:
    """The derivative of a tensor in one number. The pull-back ``u -> u . f'`` is linear, and its gradient is ``f'``."""
    value, pull_back = torch.func.vjp(function, at)[:2]
    return torch.func.grad(lambda u: pull_back(u, create_graph=True)[0])(torch.zeros_like(value))
