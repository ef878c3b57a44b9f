"""Kernels: weight as a function of ``u``, distance over radius."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry._series import root
from ..support._messages import check_choice
from ..support._modes import OrdinaryOperands, without_autocast
from ..support._untraced import untraced


@dataclass(frozen=True)
class Kernel:
    """``(1 - u^power)^exponent`` inside the radius; without an exponent, ``decay(u^power)`` everywhere."""

    power: int
    exponent: int | None = None
    decay: Callable[[Tensor], Tensor] | None = None

    @property
    def compact(self) -> bool:
        return self.exponent is not None

    def of_squared(self, squared: Tensor) -> Tensor:
        """Weights at ``u^2``. An even kernel takes no root, so it is smooth at distance zero."""
        return self.of_power(squared if self.power == 2 else root(squared) ** self.power)

    def of_power(self, powered: Tensor) -> Tensor:
        if self.decay is not None:
            return self.decay(powered)
        assert self.exponent is not None
        return torch.where(powered < 1 - tie_tolerance(powered.dtype), (1 - powered) ** self.exponent, 0.0)


def tie_tolerance(dtype: torch.dtype) -> float:
    """Rows this close to the radius are on it. Otherwise rounding would decide which of them count."""
    return 1e-9 if dtype == torch.float64 else 1e-5


def _gaussian(squared: Tensor) -> Tensor:
    return torch.exp(-squared / 2)


def _exponential(u: Tensor) -> Tensor:
    return torch.exp(-u)


@dataclass(frozen=True)
class _Checked:
    function: Callable[[Tensor], Tensor]

    def __call__(self, u: Tensor) -> Tensor:
        with without_autocast(), OrdinaryOperands():
            weights = self.function(u)

        def check(weights: Tensor) -> tuple[Tensor, ...]:
            if not ((weights >= 0) & weights.isfinite()).all():
                raise ValueError("The kernel gave a negative or non-finite weight. Clamp it at zero for large u.")
            return ()

        if not isinstance(weights, Tensor) or weights.shape != u.shape:
            raise ValueError("A callable kernel must map a tensor of u to a tensor of weights of the same shape.")
        untraced(check, weights)
        return weights.to(u.dtype)


KERNELS = {
    "bisquare": Kernel(power=2, exponent=2),
    "tricube": Kernel(power=3, exponent=3),
    "boxcar": Kernel(power=2, exponent=0),
    "gaussian": Kernel(power=2, decay=_gaussian),
    "exponential": Kernel(power=1, decay=_exponential),
}


def as_kernel(kernel: str | Callable[[Tensor], Tensor]) -> Kernel:
    if callable(kernel):
        return Kernel(power=1, decay=_Checked(kernel))
    check_choice("kernel", kernel, KERNELS)
    return KERNELS[kernel]
