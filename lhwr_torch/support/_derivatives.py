"""Dense derivatives by plain autograd, one row at a time: sparse layers and checkpoints do not work under ``vmap``."""

from collections.abc import Sequence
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
