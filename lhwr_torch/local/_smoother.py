"""The estimator as pure functions of tensors: from distances to weights to local least squares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..geometry._metrics import Metric
from ..glm._least_squares import LeastSquares
from ..glm._outcome import Outcome, Working, variance_of
from ..glm._scoring import Problem, linearised
from ._kernels import Kernel
from ._neighborhoods import Neighborhoods, neighborhoods


class LocalFits(NamedTuple):
    """One block of targets. A likelihood fit is the least-squares fit to its working responses."""

    near: Neighborhoods
    squared_radius: Annotated[Tensor, "m 1"]
    kernel: Annotated[Tensor, "m K"]  # the weights by distance
    weights: Annotated[Tensor, "m K"]  # those times the rows' own
    working: Working
    system: LeastSquares
    stabilised: Annotated[Tensor, "m"]

    @property
    def empty(self) -> Annotated[Tensor, "m"]:
        return (self.weights == 0).all(1)

    @property
    def variances(self) -> Annotated[Tensor, "m K"] | float:
        """Those of the working responses, at a dispersion of 1."""
        return 1.0 if self.working.precision is None else variance_of(self.working.precision)

    def whitened(self, operator: Annotated[Tensor, "m r K"]) -> Annotated[Tensor, "m r K"]:
        """The same map, from responses of equal variance."""
        variances = self.variances
        return operator if isinstance(variances, float) else operator * variances.sqrt()[:, None]

    def coefficients(self) -> Annotated[Tensor, "m p"]:
        return torch.where(self.empty[:, None], torch.nan, self.system.solve(self.working.responses))


@dataclass(frozen=True)
class Smoother:
    metric: Metric
    kernel: Kernel
    k: int | None
    radius: Annotated[Tensor, ""] | None
    degree: int
    ridge: float
    long_blocks: bool = False  # for a compiled kernel; the fits are the same

    def neighborhoods(
        self, rows: Annotated[Tensor, "n F"], targets: Annotated[Tensor, "m F"], share: tuple[int, int] = (0, 1)
    ) -> Iterator[Neighborhoods]:
        return neighborhoods(
            self.metric,
            rows,
            targets,
            k=self.k,
            radius=self.radius,
            compact=self.kernel.compact,
            share=share,
            long_blocks=self.long_blocks,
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
        self, near: Neighborhoods, squared: Annotated[Tensor, "m K"]
    ) -> tuple[Annotated[Tensor, "m 1"], Annotated[Tensor, "m K"]]:
        """The squared radius, and the kernel's weights at these ``squared`` distances."""
        squared_radius = self.radius_of(squared, near, 2)
        return squared_radius, self.kernel.of_squared(squared / squared_radius) * near.included

    def local_fits(
        self,
        near: Neighborhoods,
        x: Annotated[Tensor, "m K p"],
        outcome: Outcome,
        rows: Annotated[Tensor, "m K F"],
        targets: Annotated[Tensor, "m F"],
        constant: Annotated[Tensor, "p"],
        steps: int = 1,
    ) -> LocalFits:
        """Fit one block from its gathered neighbours, so that no two targets share an input.

        Second derivatives of a likelihood fit need two ``steps``.
        """
        squared_radius, kernel = self.weights(near, self.metric.squared(targets, rows))
        problem = Problem(self.design(x, self.offsets(targets, rows)), kernel, outcome, constant, self.ridge)
        working, stabilised = linearised(problem, steps)
        weights = outcome.weighted(kernel)
        return LocalFits(near, squared_radius, kernel, weights, working, problem.system(working), stabilised)


def in_target_order(blocks: list[tuple[Tensor, Tensor]], nothing: Tensor) -> Tensor:
    """Join ``(result, targets)`` of blocks, which come in the neighbour search's order."""
    if not blocks:
        return nothing
    results, targets = zip(*blocks, strict=True)
    return torch.cat(results)[torch.cat(targets).argsort()]
