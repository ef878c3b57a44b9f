"""The charts in which the fields' correlations are measured. See "The field" in docs/methods.md."""

from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from ...geometry import _ball
from ...geometry._metrics import Euclidean, Lorentz, Metric, Precomputed, Tangent
from ._near import near_separation, radial_shrinkage

GEODESIC, FLAT, RADIAL = 0, 1, 2  # the order of the charts, and of all that belongs to them


@dataclass(frozen=True, eq=False)
class ClassicalScaling:
    """Coordinates from the distances to some evenly spaced rows. Arbitrary distances give no valid covariance."""

    marks: Annotated[Tensor, "M"]
    mean_square: Annotated[Tensor, "M"]
    axes: Annotated[Tensor, "M d"]

    @classmethod
    def of(
        cls,
        distances: Annotated[Tensor, "n n"],
        rows: Annotated[Tensor, "r"],
        landmarks: int = 300,
        most_dimensions: int = 10,
        smallest_axis: float = 1e-3,
    ) -> "ClassicalScaling":
        """The ``smallest_axis`` is a share of the largest one's variance."""
        marks = rows[:: max(1, len(rows) // landmarks)]
        squared = distances[marks][:, marks].square()
        centering = torch.eye(len(marks), dtype=squared.dtype, device=squared.device) - 1 / len(marks)
        variances, vectors = torch.linalg.eigh(-centering @ (squared + squared.mT) @ centering / 4)
        kept = variances > smallest_axis * variances[-1]
        kept[:-most_dimensions] = False
        return cls(marks, squared.mean(0), vectors[:, kept] / variances[kept].sqrt())

    def saved(self) -> dict[str, Tensor]:
        return {"marks": self.marks, "mean_square": self.mean_square, "axes": self.axes}

    def rows(self, at: Annotated[Tensor, "m n"]) -> Annotated[Tensor, "m F"]:
        """Flat chart rows."""
        return Euclidean().rows((self.mean_square - at[:, self.marks].square()) @ self.axes / 2)


@dataclass(frozen=True, eq=False)
class Charts:
    """A *site* is a location as a row in each of ``c`` charts: geodesic, flat, and with curvature radial."""

    flat: Metric | ClassicalScaling
    curved: Lorentz | None = None
    # The first chart multiplies the coordinates by this: the flat ones, or the spatial ones about the centroid.
    per_unit: float = 1.0

    @classmethod
    def of(
        cls,
        metric: Metric,
        z: Annotated[Tensor, "n D"],
        counted: Annotated[Tensor, "n"] | None = None,
        *,
        curved: bool,
        per_unit: float | None = None,
    ) -> "Charts":
        """Centred and scaled by the ``counted`` rows.

        Unless ``curved``, they come from the metric's own coordinates, in units of the distance of near neighbours.
        """
        rows = torch.arange(len(z), device=z.device) if counted is None else counted.nonzero()[:, 0]
        if curved:
            lorentz = Lorentz(metric.curvature)
            per_unit = radial_shrinkage(lorentz, z[rows]) if per_unit is None else per_unit
            return cls(Tangent(metric.curvature).centered_on(z[rows]), lorentz, per_unit)
        flat = ClassicalScaling.of(z, rows) if isinstance(metric, Precomputed) else metric
        return cls(flat, None, near_separation(flat.rows(z[rows])) ** -0.5 if per_unit is None else per_unit)

    def saved(self) -> dict[str, Any]:
        centroid = self.flat.reference if isinstance(self.flat, Tangent) else None
        scaling = self.flat.saved() if isinstance(self.flat, ClassicalScaling) else None
        return {"per_unit": self.per_unit, "centroid": centroid, "scaling": scaling}

    @classmethod
    def restored(cls, metric: Metric, saved: dict[str, Any]) -> "Charts":
        flat: Metric | ClassicalScaling = metric
        if isinstance(metric, Precomputed):
            flat = ClassicalScaling(*(saved["scaling"][key] for key in ("marks", "mean_square", "axes")))
        elif isinstance(metric, Lorentz) or saved["centroid"] is not None:
            flat = Tangent(metric.curvature, metric.check(saved["centroid"], "the centroid"))
        return cls(flat, Lorentz(metric.curvature) if isinstance(metric, Lorentz) else None, saved["per_unit"])

    def sites(self, z: Annotated[Tensor, "m D"]) -> Annotated[Tensor, "m c F"]:
        flat = self.flat.rows(z)
        if self.curved is None:
            return torch.stack([Euclidean().rows(self.per_unit * flat[:, :-1]), flat], 1)
        geodesic = self.curved.rows(z)
        if self.per_unit != 1:
            assert isinstance(self.flat, Tangent)
            assert self.flat.reference is not None
            to_centroid = self.curved.rows(-self.flat.reference)
            geodesic = _ball.chart(self.per_unit * _ball.translate(to_centroid, geodesic))
        # The distance from the centroid in curvature lengths, rounded off at zero, where it has no derivative.
        radius = torch.sqrt(1 - self.curved.curvature * flat[:, :-1].square().sum(1, keepdim=True))
        return torch.stack([geodesic, flat, torch.cat([radius, 0 * flat[:, 1:-1], flat[:, -1:]], 1)], 1)
