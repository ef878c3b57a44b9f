"""The six notions of locality.

Each metric turns locations into chart rows ``(u, s)``. Distance then increases with the separation
``|u_a - u_b|^2 s_a s_b``, so one neighbour search serves them all.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import torch
from torch import Tensor

from ..support._untraced import untraced
from . import _ball
from ._checks import Curvature, as_floating, check_points, inverse_length
from ._maps import unit_centroid
from ._series import asinc

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Euclidean:
    """Straight-line distance between coordinates. The other metrics override what differs."""

    curvature: Curvature = -1.0
    reference: Annotated[Tensor, "d+1"] | None = None
    hyperbolic: ClassVar[bool] = False

    def check(self, points: Any, name: str, training: bool = False) -> Annotated[Tensor, "n D"]:
        z = as_floating(points)
        untraced(lambda z: self._check_values(z, name), z)
        return z

    def _check_values(self, z: Tensor, name: str) -> tuple[Tensor, ...]:
        if not z.isfinite().all():
            row, column = (~z.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"{name} is not finite in column {column}, row {row}. Drop or mend that row.")
        return ()

    def centered_on(self, z: Annotated[Tensor, "n D"]) -> Self:
        """This metric with whatever it takes from the training locations."""
        return self

    def dimension(self, z: Annotated[Tensor, "n D"]) -> int:
        return z.shape[-1] - self.hyperbolic

    def rows(self, z: Annotated[Tensor, "n D"]) -> Annotated[Tensor, "n F"]:
        return _flat(z)

    def targets(self, at: Annotated[Tensor, "m D"]) -> Annotated[Tensor, "m F"]:
        return self.rows(at)

    def squared(self, targets: Annotated[Tensor, "m F"], rows: Annotated[Tensor, "m K F"]) -> Annotated[Tensor, "m K"]:
        return self.from_separation(_ball.separation(targets[:, None], rows))

    def from_separation(self, separation: Tensor) -> Tensor:
        """Squared distance."""
        return separation

    def offsets(
        self, targets: Annotated[Tensor, "m F"], rows: Annotated[Tensor, "m K F"]
    ) -> Annotated[Tensor, "m K d"]:
        """Normal coordinates of the rows, centred at each target."""
        return rows[..., :-1] - targets[:, None, :-1]

    def nudge(self, z: Annotated[Tensor, "... D"], v: Annotated[Tensor, "... d"]) -> Annotated[Tensor, "... D"]:
        """``z`` moved along the tangent vector ``v``, to first order."""
        return z + v


class _OnHyperboloid(Euclidean):
    hyperbolic = True

    def check(self, points: Any, name: str, training: bool = False) -> Tensor:
        return check_points(points, self.curvature, name, training)

    def _chart(self, z: Tensor) -> Tensor:
        return _ball.chart(inverse_length(self.curvature) * z[..., 1:])

    def nudge(self, z: Tensor, v: Tensor) -> Tensor:
        c = inverse_length(self.curvature)
        rise = c * (z[..., 1:] * v).sum(-1, keepdim=True)
        return z + torch.cat([rise, v + rise * self._chart(z)[..., :-1]], -1)


class Lorentz(_OnHyperboloid):
    """Geodesic distance."""

    def rows(self, z: Tensor) -> Tensor:
        return self._chart(z)

    def from_separation(self, separation: Tensor) -> Tensor:
        return _ball.squared_distance(separation) / -self.curvature

    def offsets(self, targets: Tensor, rows: Tensor) -> Tensor:
        return _ball.log(targets[:, None], rows) / inverse_length(self.curvature)


class Tangent(_OnHyperboloid):
    """Straight-line distance in the tangent space at the reference, by default the centroid."""

    def centered_on(self, z: Tensor) -> Self:
        if self.reference is not None:
            return replace(self, reference=self.reference.to(z))
        c = inverse_length(self.curvature)
        spatial = unit_centroid(c * z[:, 1:])
        return replace(self, reference=torch.cat([(1 + spatial.square().sum()).sqrt()[None], spatial]) / c)

    def rows(self, z: Tensor) -> Tensor:
        assert self.reference is not None
        return _flat(_ball.log(self._chart(self.reference), self._chart(z)) / inverse_length(self.curvature))


class PoincareEuclidean(_OnHyperboloid):
    """Straight-line distance in the Poincaré ball."""

    def rows(self, z: Tensor) -> Tensor:
        return _flat(self._chart(z)[..., :-1] / inverse_length(self.curvature))


class GreatCircle(Euclidean):
    """Kilometres on a spherical Earth, between (latitude, longitude) in degrees."""

    def _check_values(self, z: Tensor, name: str) -> tuple[Tensor, ...]:
        if z.shape[-1] != 2 or (z[:, 0].abs() > 90).any():
            raise ValueError(
                f"metric='great_circle' needs {name} as two columns in degrees: latitude, within -90 and 90, "
                "then longitude. Check their order and units."
            )
        return super()._check_values(z, name)

    def rows(self, z: Tensor) -> Tensor:
        latitude, longitude = torch.deg2rad(z).unbind(-1)
        ring = latitude.cos()
        return _flat(torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1))

    def from_separation(self, separation: Tensor) -> Tensor:
        return EARTH_RADIUS_KM**2 * separation * asinc(_half_chord_squared(separation)).square()

    def offsets(self, targets: Tensor, rows: Tensor) -> Tensor:
        here = targets[:, None, :3]
        q = _half_chord_squared(_ball.separation(targets[:, None], rows))[..., None]
        # A reflection that takes the target to the farther pole leaves the tangent plane in two coordinates.
        mirror = torch.cat([here[..., :2], here[..., 2:] + torch.where(here[..., 2:] < 0, -1, 1)], -1)
        step = rows[..., :3] - here
        flat = step - 2 * mirror * (mirror * step).sum(-1, keepdim=True) / mirror.square().sum(-1, keepdim=True)
        return EARTH_RADIUS_KM * flat[..., :2] * asinc(q) / torch.sqrt(1 - q)


class Precomputed(Euclidean):
    """The user's own distances. A target is its distances to all rows; a row is its number."""

    def _check_values(self, z: Tensor, name: str) -> tuple[Tensor, ...]:
        if (z < 0).any() or (name == "z" and (z.shape[0] != z.shape[1] or (z.diagonal() != 0).any())):
            raise ValueError(
                f"metric='precomputed' needs distances, none negative, but {name} of shape {tuple(z.shape)} "
                "is no such matrix. The training matrix is square with a zero diagonal."
            )
        return super()._check_values(z, name)

    def rows(self, z: Tensor) -> Tensor:
        return torch.arange(z.shape[1], device=z.device)[:, None]

    def targets(self, at: Tensor) -> Tensor:
        return at

    def squared(self, targets: Tensor, rows: Tensor) -> Tensor:
        return targets.gather(1, rows[..., 0]).square()


Metric = Euclidean
METRICS: dict[str, type[Metric]] = {
    "lorentz": Lorentz,
    "tangent": Tangent,
    "poincare_euclidean": PoincareEuclidean,
    "euclidean": Euclidean,
    "great_circle": GreatCircle,
    "precomputed": Precomputed,
}


def _flat(coordinates: Tensor) -> Tensor:
    return torch.cat([coordinates, torch.ones_like(coordinates[..., :1])], -1)


def _half_chord_squared(separation: Tensor) -> Tensor:
    # Antipodes stay just short of 1, where the arcsine has no derivative.
    return (separation / 4).clamp(max=1 - torch.finfo(separation.dtype).eps)


def check_oriented(metric: Metric) -> None:
    if isinstance(metric, PoincareEuclidean):
        raise ValueError(
            "metric='poincare_euclidean' depends on the embedding's arbitrary orientation, so location error "
            "cannot be propagated. Use metric='lorentz' or 'tangent', or conditional intervals."
        )
