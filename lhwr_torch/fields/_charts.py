"""The two charts in which the fields' correlations are measured. See "The field model" in docs/methods.md."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ..geometry._metrics import Euclidean, Lorentz, Metric, Precomputed, Tangent
from ._near import near_separation
from ._scaling import ClassicalScaling

GEODESIC, FLAT = 0, 1  # the order of the two charts, and of all that belongs to them


@dataclass(frozen=True, eq=False)
class Charts:
    """A *site* is a location as two chart rows, the geodesic one and the flat one."""

    flat: Metric | ClassicalScaling
    curved: Lorentz | None = None
    per_unit: float = 1.0  # without curvature, the first chart is the flat one in another unit of length

    @classmethod
    def hyperbolic(cls, metric: Metric, z: Annotated[Tensor, "n D"]) -> "Charts":
        return cls(Tangent(metric.curvature).centered_on(z), Lorentz(metric.curvature))

    @classmethod
    def without_curvature(cls, metric: Metric, z: Annotated[Tensor, "n D"], per_unit: float | None = None) -> "Charts":
        """Both from the metric's own coordinates. The unit defaults to the distance of near neighbours."""
        flat = ClassicalScaling.of(z) if isinstance(metric, Precomputed) else metric
        if per_unit is None:
            per_unit = near_separation(flat.rows(z)) ** -0.5
        return cls(flat, None, per_unit)

    def sites(self, z: Annotated[Tensor, "m D"]) -> Annotated[Tensor, "m 2 F"]:
        flat = self.flat.rows(z)
        geodesic = Euclidean().rows(self.per_unit * flat[:, :-1]) if self.curved is None else self.curved.rows(z)
        return torch.stack([geodesic, flat], 1)
