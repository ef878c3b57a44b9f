"""Integrals of a radial kernel over ``R^d``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..local._kernels import as_kernel
from ._space import unit_ball_volume

KernelLike = str | Callable[[Tensor], Tensor]


class Moments(NamedTuple):
    mu0: float
    mu2: float
    nu0: float
    nu2: float


def kernel_moments(kernel: KernelLike = "bisquare", dim: int = 2) -> Moments:
    """``mu0, mu2`` integrate ``K`` and ``u1^2 K``; ``nu0, nu2`` do the same for ``K^2``.

    >>> [round(math.pi / moment, 6) for moment in kernel_moments("bisquare", dim=2)]
    [3.0, 24.0, 5.0, 60.0]
    """
    from scipy.integrate import quad

    shape, sphere = as_kernel(kernel), dim * unit_ball_volume(dim)

    def moment(power: int, order: int) -> float:
        def shell(r: float) -> float:
            weight = shape.of_power(torch.tensor([r**shape.power], dtype=torch.float64))
            return float(weight[0]) ** power * r ** (dim - 1 + order)

        parts = [quad(shell, *ends, epsabs=1e-13, epsrel=1e-11, full_output=True) for ends in ((0, 1), (1, math.inf))]
        value = sum(part[0] for part in parts)
        if not sum(part[1] for part in parts) < 1e-6 * value or any(part[0] < 0 for part in parts):
            raise ValueError(f"The kernel's moments are not finite in {dim} dimensions. Use one that decays faster.")
        return sphere * value / (dim if order else 1)

    return Moments(moment(1, 0), moment(1, 2), moment(2, 0), moment(2, 2))
