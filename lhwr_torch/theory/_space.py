"""Volumes, the distortion of the tangent chart, and derivatives of fields."""

import math
from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._messages import check_count
from ..geometry import exp
from ..geometry._checks import check_points, inverse_length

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


def differential(field: Field, z: Annotated[Tensor, "d+1"], curvature: float = -1.0) -> Annotated[Tensor, "... d"]:
    """The derivatives of a field along the axes of ``frame(z)``."""
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    return torch.autograd.functional.jacobian(pulled_back, origin)


def laplace_beltrami(field: Field, z: Annotated[Tensor, "d+1"], curvature: float = -1.0) -> Annotated[Tensor, "..."]:
    """Entry by entry. At the centre of normal coordinates it is the sum of the second derivatives."""
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    jacobian = torch.autograd.functional.jacobian
    return jacobian(lambda v: jacobian(pulled_back, v, create_graph=True), origin).diagonal(0, -2, -1).sum(-1)


def value_at(field: Field, z: Annotated[Tensor, "d+1"], curvature: float) -> Tensor:
    pulled_back, origin = _in_normal_coordinates(field, z, curvature)
    return pulled_back(origin).detach()


def _in_normal_coordinates(field: Field, z: Tensor, curvature: float) -> tuple[Field, Annotated[Tensor, "d"]]:
    point = check_points(z, curvature).detach()
    if point.ndim != 1:
        raise ValueError(f"z must be one point, [d+1], but it has shape {list(point.shape)}. Call once for each.")

    def pulled_back(v: Tensor) -> Tensor:
        return torch.as_tensor(field(exp(point, v, curvature)), dtype=point.dtype)

    origin = torch.zeros_like(point[1:])
    with torch.enable_grad():
        value = pulled_back(origin.clone().requires_grad_())
    if not value.requires_grad and not torch.equal(value, pulled_back(origin + 1e-2 * (1 + torch.arange(len(origin))))):
        raise ValueError(
            "The field varies, but autograd cannot follow it. Build its value with torch.stack, not a list."
        )
    return pulled_back, origin


def _length(radius: float) -> float:
    if not 0 <= radius < math.inf:
        raise ValueError(f"radius must be finite and not negative, but it is {radius}.")
    return float(radius)
