"""The estimator as pure functions of tensors: from distances to weights to local least squares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..geometry._metrics import Metric
from ._kernels import Kernel
from ._least_squares import LeastSquares, least_squares
from ._neighborhoods import Neighborhoods, neighborhoods


class LocalFits(NamedTuple):
    """One block of targets, ready for any response."""

    near: Neighborhoods
    squared_radius: Annotated[Tensor, "m 1"]
    weights: Annotated[Tensor, "m K"]
    system: LeastSquares

    @property
    def empty(self) -> Annotated[Tensor, "m"]:
        return (self.weights == 0).all(1)

    def coefficients(self, y: Annotated[Tensor, "m K"]) -> Annotated[Tensor, "m p"]:
        return torch.where(self.empty[:, None], torch.nan, self.system.solve(y))


@dataclass(frozen=True)
class Smoother:
    metric: Metric
    kernel: Kernel
    k: int | None
    radius: Annotated[Tensor, ""] | None
    degree: int
    ridge: float

    def neighborhoods(
        self, rows: Annotated[Tensor, "n F"], targets: Annotated[Tensor, "m F"], share: tuple[int, int] = (0, 1)
    ) -> Iterator[Neighborhoods]:
        return neighborhoods(
            self.metric, rows, targets, k=self.k, radius=self.radius, compact=self.kernel.compact, share=share
        )

    def radius_of(self, distances: Annotated[Tensor, "m K"], near: Neighborhoods, power: int) -> Tensor:
        """Each target's radius, ``[m, 1]``, raised to the same ``power`` as the ``distances``."""
        if self.radius is None:
            return distances.gather(1, near.edge)
        return (self.radius**power).expand(len(distances), 1)

    def design(
        self, x: Annotated[Tensor, "m K p"], offsets: Annotated[Tensor, "m K d"] | None
    ) -> Annotated[Tensor, "m K P"]:
        """The columns of ``x``, and for a local linear fit their products with the normal coordinates."""
        if offsets is None:
            return x
        return torch.cat([x, (offsets[..., None] * x[..., None, :]).flatten(-2)], -1)

    def offsets(self, targets: Tensor, rows: Tensor) -> Annotated[Tensor, "m K d"] | None:
        return self.metric.offsets(targets, rows) if self.degree else None

    def weights(
        self, near: Neighborhoods, rows: Annotated[Tensor, "m K F"], targets: Annotated[Tensor, "m F"]
    ) -> tuple[Annotated[Tensor, "m 1"], Annotated[Tensor, "m K"]]:
        """The squared radius, and the kernel's weights."""
        squared = self.metric.squared(targets, rows)
        squared_radius = self.radius_of(squared, near, 2)
        return squared_radius, self.kernel.of_squared(squared / squared_radius) * near.included

    def local_fits(
        self,
        near: Neighborhoods,
        x: Annotated[Tensor, "m K p"],
        rows: Annotated[Tensor, "m K F"],
        targets: Annotated[Tensor, "m F"],
        constant: Annotated[Tensor, "p"],
    ) -> LocalFits:
        """Fit one block from its gathered neighbours, so that no two targets share an input."""
        squared_radius, weights = self.weights(near, rows, targets)
        system = least_squares(self.design(x, self.offsets(targets, rows)), weights, constant, self.ridge)
        return LocalFits(near, squared_radius, weights, system)


def in_target_order(blocks: list[tuple[Tensor, Tensor]], nothing: Tensor) -> Tensor:
    """Join ``(result, targets)`` of blocks, which come in the neighbour search's order."""
    if not blocks:
        return nothing
    results, targets = zip(*blocks, strict=True)
    return torch.cat(results)[torch.cat(targets).argsort()]
