"""Independence from the caller's autocast and inference modes, and from formats with too few digits."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

HALF_DTYPES = (torch.float16, torch.bfloat16)
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def at_least_float32(values: Tensor) -> Tensor:
    return values.float() if values.dtype in HALF_DTYPES else values


def wide(values: Tensor) -> Tensor:
    """In float64 where the device has it, for linear algebra that may be differentiated.

    A backward pass that starts inside ``torch.autocast`` rounds the products of every other dtype, whatever the
    forward pass did.
    """
    return values if values.device.type == "mps" else values.double()


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device in _AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def differentiating() -> Iterator[None]:
    """For code that takes derivatives: without autocast, and outside inference mode, where they can come out as zero.

    Grad mode stays as the caller set it. Tensors from the caller must pass through ``ordinary``.
    """
    with without_autocast(), ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            grad_enabled = torch.is_grad_enabled()
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(grad_enabled))
        yield


def ordinary(values: Tensor) -> Tensor:
    """Outside inference mode, a copy of a tensor that was made inside it: autograd cannot keep the original."""
    return values.clone() if values.is_inference() and not torch.is_inference_mode_enabled() else values


class OrdinaryOperands(TorchFunctionMode):
    """Applies ``ordinary`` to the tensors that a user's function holds, which no argument gives access to."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def converted(value: Any) -> Any:
            return ordinary(value) if isinstance(value, Tensor) else value

        return func(*map(converted, args), **{name: converted(value) for name, value in (kwargs or {}).items()})
