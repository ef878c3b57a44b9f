"""Even functions of a length, written in its square so that they stay smooth at zero."""

from collections.abc import Callable

import torch
from torch import Tensor

_SMALL = 1e-3
_ASINHC = (1.0, -1 / 6, 3 / 40, -5 / 112, 35 / 1152, -63 / 2816)
_SINHC = (1.0, 1 / 6, 1 / 120, 1 / 5040, 1 / 362880)


def asinhc(squared: Tensor) -> Tensor:
    """``asinh(t) / t`` at ``t^2 = squared``."""
    # The logarithm is vectorised where torch.asinh is not, and log1p keeps it accurate for small t.
    return _ratio(squared, lambda t: torch.log1p(2 * t * (t + torch.sqrt(1 + t * t))) / 2, _ASINHC)


def asinc(squared: Tensor) -> Tensor:
    """``asin(t) / t`` at ``t^2 = squared``."""
    return _ratio(squared, torch.asin, tuple(map(abs, _ASINHC)))


def sinhc(squared: Tensor) -> Tensor:
    """``sinh(t) / t`` at ``t^2 = squared``."""
    return _ratio(squared, torch.sinh, _SINHC)


def root(squared: Tensor) -> Tensor:
    """The square root, with derivative zero at zero in place of infinity."""
    zero = squared == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, squared).sqrt())


def _ratio(squared: Tensor, odd: Callable[[Tensor], Tensor], series: tuple[float, ...]) -> Tensor:
    # Each branch sees only arguments that are safe for it: `where` would pass on a NaN gradient.
    small = squared < _SMALL
    near = torch.where(small, squared, 0.0)
    far = torch.where(small, 0.5, squared).sqrt()
    total = near * series[-1] + series[-2]
    for coefficient in reversed(series[:-2]):
        total = total * near + coefficient
    return torch.where(small, total, odd(far) / far)
