"""Distances, exponential and logarithmic maps, frames and the centroid."""

from typing import Annotated

import torch
from torch import Tensor

from . import _ball
from ._checks import Curvature, as_floating, check_points, inverse_length
from ._coordinates import lift
from ._series import root


def dist(
    a: Annotated[Tensor, "... d+1"], b: Annotated[Tensor, "... d+1"], curvature: Curvature = -1.0
) -> Annotated[Tensor, "..."]:
    """Geodesic distance, broadcast over the leading dimensions.

    >>> origin = lift(torch.zeros(2))
    >>> round(float(dist(origin, exp(origin, torch.tensor([3.0, 4.0])))), 4)
    5.0
    """
    separation = _ball.separation(*_charts(curvature, a=a, b=b))
    return root(_ball.squared_distance(separation)) / inverse_length(curvature)


def cdist(
    a: Annotated[Tensor, "... m d+1"], b: Annotated[Tensor, "... n d+1"] | None = None, curvature: Curvature = -1.0
) -> Annotated[Tensor, "... m n"]:
    """Distances of all pairs; without ``b``, those within ``a``."""
    a = check_points(a, curvature, "a")
    b = a if b is None else check_points(b, curvature, "b")
    return dist(a[..., :, None, :], b[..., None, :, :], curvature)


def exp(
    z: Annotated[Tensor, "... d+1"], v: Annotated[Tensor, "... d"], curvature: Curvature = -1.0
) -> Annotated[Tensor, "... d+1"]:
    """The end of the geodesic that leaves ``z`` with velocity ``v``, given in ``frame(z)``."""
    (start,), v, c = _charts(curvature, z=z), as_floating(v), inverse_length(curvature)
    if v.shape[-1:] != (start.shape[-1] - 1,):
        raise ValueError(
            f"A tangent vector is its d = {start.shape[-1] - 1} coordinates in frame(z), "
            f"but v has shape {tuple(v.shape)}."
        )
    return lift(_ball.exp(start, c * v) / c, curvature)


def log(
    z: Annotated[Tensor, "... d+1"], w: Annotated[Tensor, "... d+1"], curvature: Curvature = -1.0
) -> Annotated[Tensor, "... d"]:
    """The inverse of ``exp``: the vector at ``z`` that reaches ``w``, in ``frame(z)``."""
    return _ball.log(*_charts(curvature, z=z, w=w)) / inverse_length(curvature)


def frame(z: Annotated[Tensor, "... d+1"], curvature: Curvature = -1.0) -> Annotated[Tensor, "... d+1 d"]:
    """The origin's axes carried along the geodesic to ``z``: ``frame(z) @ v`` is an ambient vector."""
    (point,) = _charts(curvature, z=z)
    u = point[..., :-1]
    spatial = (2 * point[..., -1:] * u)[..., None, :]
    identity = torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)
    return torch.cat([spatial, identity + u[..., None] * spatial], -2)


def centroid(z: Annotated[Tensor, "... n d+1"], curvature: Curvature = -1.0) -> Annotated[Tensor, "... d+1"]:
    """The mean of the ambient coordinates, scaled back onto the sheet."""
    c = inverse_length(curvature)
    return lift(unit_centroid(c * check_points(z, curvature)[..., 1:]) / c, curvature)


def unit_centroid(spatial: Annotated[Tensor, "... n d"]) -> Annotated[Tensor, "... d"]:
    """Spatial coordinates of the centroid at unit curvature."""
    points = _ball.chart(spatial)
    u, weight = points[..., :-1], points[..., -1:]
    total = weight.mean(-2)
    middle = (weight * u).mean(-2) / total
    # -<mean, mean> as a sum of positive terms; mean_0^2 - |mean|^2 cancels for a far cluster.
    spread = (weight * (u - middle[..., None, :]).square()).sum(-1, keepdim=True).mean(-2)
    return 2 * total * middle / torch.sqrt(1 + 4 * total * spread)


def _charts(curvature: Curvature, **points: Tensor) -> list[Tensor]:
    checked = [check_points(value, curvature, name) for name, value in points.items()]
    if checked[0].shape[-1] != checked[-1].shape[-1]:
        raise ValueError(
            f"Points with {checked[0].shape[-1]} and with {checked[-1].shape[-1]} coordinates "
            "do not lie in one space. Pass points of the same dimension."
        )
    return [_ball.chart(inverse_length(curvature) * z[..., 1:]) for z in checked]
