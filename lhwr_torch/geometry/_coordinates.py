"""Conversions to and from Lorentz points."""

from typing import Annotated

import torch
from torch import Tensor

from ..support._untraced import untraced
from ._ball import chart
from ._checks import Curvature, as_floating, check_points, inverse_length


def lift(features: Annotated[Tensor, "... d"], curvature: Curvature = -1.0) -> Annotated[Tensor, "... d+1"]:
    """The point whose spatial coordinates are ``features``: ``z0 = sqrt(|features|^2 - 1 / curvature)``.

    >>> lift(torch.tensor([2.0, 2.0]))
    tensor([3., 2., 2.])
    """
    spatial = as_floating(features)
    time = torch.sqrt(spatial.square().sum(-1, keepdim=True) + inverse_length(curvature) ** -2)
    return torch.cat([time, spatial], -1)


def from_polar(
    r: Annotated[Tensor, "..."], angle: Annotated[Tensor, "..."], curvature: Curvature = -1.0
) -> Annotated[Tensor, "... 3"]:
    """The point of the plane at distance ``r`` from the origin, in direction ``angle`` (radians)."""
    c = inverse_length(curvature)
    extent, angle = torch.sinh(c * as_floating(r)) / c, as_floating(angle)
    return lift(torch.stack([extent * angle.cos(), extent * angle.sin()], -1), curvature)


def from_poincare(p: Annotated[Tensor, "... d"], curvature: Curvature = -1.0) -> Annotated[Tensor, "... d+1"]:
    """Lorentz points from the Poincaré ball of radius ``1 / sqrt(-curvature)``."""
    p = as_floating(p)
    depth = 1 - (inverse_length(curvature) * p).square().sum(-1, keepdim=True)
    untraced(_check_inside, depth)
    return lift(2 * p / depth, curvature)


def to_poincare(z: Annotated[Tensor, "... d+1"], curvature: Curvature = -1.0) -> Annotated[Tensor, "... d"]:
    """Coordinates in the Poincaré ball of radius ``1 / sqrt(-curvature)``."""
    c = inverse_length(curvature)
    return chart(c * check_points(z, curvature)[..., 1:])[..., :-1] / c


def _check_inside(depth: Tensor) -> tuple[Tensor, ...]:
    outside = (~(depth.flatten() > 0)).nonzero()
    if len(outside):
        raise ValueError(
            f"Row {int(outside[0])} is not inside the Poincaré ball of radius 1 / sqrt(-curvature). "
            "Check the curvature, or use lh.geometry.lift for unbounded features."
        )
    return ()
