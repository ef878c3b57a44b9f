"""Volumes, the distortion of the tangent chart, and derivatives of fields."""

import math
from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import exp
from ..geometry._checks import check_points, inverse_length
from ..support._messages import check_count
from ..support._modes import OrdinaryOperands, differentiating, ordinary

Field = Callable[[Tensor], Tensor]


def unit_ball_volume(dim: int) -> float:
    return math.pi ** (check_count("dim", dim) / 2) / math.gamma(dim / 2 + 1)


def ball_volume(radius: float, dim: int = 2, curvature: float = -1.0) -> float:
    """The volume of a geodesic ball: the integral of ``sinh^(d-1)``, times the area of the unit sphere.

    >>> round(ball_volume(1.0) / (2 * math.pi * (math.cosh(1.0) - 1)), 12)
    1.0
    """
    from scipy.integrate import quad

    c = float(inverse_length(curvature))
    shells = quad(lambda r: (math.sinh(c * r) / c) ** (dim - 1), 0, _length(radius), epsabs=0, epsrel=1e-12)[0]
    return dim * unit_ball_volume(dim) * shells


def tangent_distortion(radius: float, curvature: float = -1.0) -> float:
    """The ``C`` in ``d_tangent <= d <= C d_tangent``, for points within ``radius`` of the reference."""
    rho = _length(radius) * float(inverse_length(curvature))
    return math.sinh(rho) / rho if rho else 1.0


@differentiating()
def differential(field: Field, z: Annotated[Tensor, "d+1"], curvature: float = -1.0) -> Annotated[Tensor, "... d"]:
    """The derivatives of a field along the axes of ``frame(z)``."""
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    return torch.autograd.functional.jacobian(pulled_back, origin)


@differentiating()
def laplace_beltrami(field: Field, z: Annotated[Tensor, "d+1"], curvature: float = -1.0) -> Annotated[Tensor, "..."]:
    """Entry by entry. At the centre of normal coordinates it is the sum of the second derivatives."""
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    jacobian = torch.autograd.functional.jacobian
    return jacobian(lambda v: jacobian(pulled_back, v, create_graph=True), origin).diagonal(0, -2, -1).sum(-1)


@differentiating()
def value_at(field: Field, z: Annotated[Tensor, "d+1"], curvature: float) -> Tensor:
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    return pulled_back(origin).detach()


def _in_normal_coordinates(field: Field, z: Tensor, curvature: float) -> tuple[Field, Annotated[Tensor, "d"]]:
    point = ordinary(check_points(z, curvature)).detach()
    if point.ndim != 1:
        raise ValueError(f"z must be one point, [d+1], but it has shape {list(point.shape)}. Call once for each.")

    def pulled_back(v: Tensor) -> Tensor:
        moved = exp(point, v, curvature)
        with OrdinaryOperands():
            return torch.as_tensor(field(moved), dtype=point.dtype)

    origin = torch.zeros_like(point[1:])
    nearby = 1e-2 * torch.arange(1, len(origin) + 1).to(origin)
    with torch.enable_grad():
        start = origin.clone().requires_grad_()
        value = pulled_back(start)
        # A value may require grad through the field's own parameters alone.
        followed = (
            value.requires_grad
            and torch.autograd.grad(value.sum(), start, allow_unused=True, retain_graph=True)[0] is not None
        )
    if not followed and not torch.equal(value, pulled_back(nearby)):
        raise ValueError(
            "The field varies, but autograd cannot follow it. Build its value with torch.stack, not a list, "
            "and without detach, no_grad or inference_mode inside the field."
        )
    return pulled_back, origin


def _length(radius: float) -> float:
    if not 0 <= radius < math.inf:
        raise ValueError(f"radius must be finite and not negative, but it is {radius}.")
    return float(radius)
