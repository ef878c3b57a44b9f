"""Unit-curvature hyperbolic space as geoopt manifolds that stay finite out to radius 20.

geoopt's own Lorentz and PoincareBall keep their optimisers' moments in ambient coordinates, which cancel
or are capped from about radius 12. Here a tangent vector is a step in normal coordinates at the origin,
a retraction adds it, and transport leaves it as it is. ``.grad`` holds the gradient in frame coordinates.
"""

import warnings
from typing import Annotated, Any

import torch
from numpy import ndarray
from torch import Tensor

from lhwr_torch.internal import ball, from_normal, stretch, to_normal

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # geoopt compiles TorchScript as it is imported
    import geoopt

# At this radius float64 resolves a position to about 1e-7.
RADIUS_LIMIT = 20.0


class Hyperboloid(geoopt.Manifold):
    """The Lorentz model. A point is stored as its spatial coordinates."""

    name, ndim, reversible = "Hyperboloid", 1, False

    def normal(self, x: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "n d"]:
        return to_normal(x)

    def point(self, q: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "n d"]:
        return from_normal(q)

    def parameter(self, q: Annotated[Tensor, "n d"]) -> geoopt.ManifoldParameter:
        return geoopt.ManifoldParameter(self.point(within_limit(q)), manifold=self)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return stretch(self.normal(x), u, -1)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        q = self.normal(x)
        in_frame = stretch(q, u)
        return (in_frame * (in_frame if v is None else stretch(q, v))).sum(-1, keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.point(within_limit(self.normal(x) + u))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        q = self.normal(x)
        return self.point(to_normal(ball.exp(chart_of(q), stretch(q, u))))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return v

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def projx(self, x: Tensor) -> Tensor:
        return self.retr(x, torch.zeros_like(x))

    def _check_point_on_manifold(self, x: Tensor, **tolerances: Any) -> tuple[bool, str]:
        return bool(self.normal(x).isfinite().all()), "a point is not finite"

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: Any) -> tuple[bool, str]:
        return bool(u.isfinite().all()), "a vector is not finite"


class Ball(Hyperboloid):
    """The Poincaré model."""

    name = "Ball"

    def normal(self, x: Tensor) -> Tensor:
        return to_normal(2 * x / (1 - x.square().sum(-1, keepdim=True)))

    def point(self, q: Tensor) -> Tensor:
        return chart_of(q)[..., :-1]


class NormalCoordinates(Hyperboloid):
    """For autograd. A point is stored as its normal coordinates, and ``.grad`` holds the gradient in them."""

    name = "NormalCoordinates"

    def normal(self, x: Tensor) -> Tensor:
        return x

    def point(self, q: Tensor) -> Tensor:
        return q

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return stretch(x, u, -2)


class Steps(NormalCoordinates):
    """For Fisher scoring: ``.grad`` holds minus the step, in normal coordinates."""

    name = "Steps"

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return u


def chart_of(q: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "n d+1"]:
    return ball.chart(from_normal(q))


def within_limit(q: Tensor) -> Tensor:
    return q * (RADIUS_LIMIT / q.norm(dim=-1, keepdim=True)).clamp(max=1)


def at_limit(q: Annotated[Tensor, "n d"]) -> Annotated[ndarray, "n"]:
    return q.norm(dim=1).numpy() > RADIUS_LIMIT - 1e-3
