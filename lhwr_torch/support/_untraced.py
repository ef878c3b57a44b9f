"""Run data-dependent code on plain tensors, also inside ``torch.func`` transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def untraced(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Call ``function`` outside the autograd graph, where it may branch on values or use NumPy.

    Under ``vmap`` it runs once for each batch element, and results are padded with zeros to one shape.
    """
    return _Untraced.apply(function, *(tensor.detach() for tensor in tensors))


class _Untraced(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], function: Any, *tensors: Tensor) -> Any:
        pairs = list(zip(tensors, in_dims[1:], strict=True))
        results = [
            untraced(function, *(t if dim is None else t.select(dim, i) for t, dim in pairs))
            for i in range(info.batch_size)
        ]
        stacked = tuple(_stack_padded(parts) for parts in zip(*results, strict=True))
        return stacked, (0,) * len(stacked)


def _stack_padded(parts: tuple[Tensor, ...]) -> Tensor:
    shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
    stacked = parts[0].new_zeros(len(parts), *shape)
    for i, part in enumerate(parts):
        stacked[i][tuple(slice(size) for size in part.shape)] = part
    return stacked
