"""A smoother bound to its training rows: what statistics, intervals and diagnostics are computed from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import torch
from torch import Tensor

from .._progress import progress
from ._least_squares import constant_column
from ._neighborhoods import Neighborhoods
from ._smoother import LocalFits, Smoother, in_target_order


@dataclass(frozen=True, eq=False)
class Regression:
    smoother: Smoother
    x: Annotated[Tensor, "n p"]
    y: Annotated[Tensor, "n"]
    z: Annotated[Tensor, "n D"]
    groups: Annotated[Tensor, "n"]  # rows that cross-validation leaves out together

    @cached_property
    def rows(self) -> Annotated[Tensor, "n F"]:
        return self.smoother.metric.rows(self.z)

    @cached_property
    def constant(self) -> Annotated[Tensor, "p"]:
        return constant_column(self.x)

    @cached_property
    def shares_groups(self) -> bool:
        return int(self.groups.bincount().max()) > 1

    def with_bandwidth(self, *, k: int | None = None, radius: float | None = None) -> "Regression":
        fixed = None if radius is None else self.y.new_tensor(radius)
        return replace(self, smoother=replace(self.smoother, k=k, radius=fixed))

    def targets(self, at: Annotated[Tensor, "m D"] | None = None) -> Annotated[Tensor, "m F"]:
        return self.smoother.metric.targets(self.z if at is None else at)

    def fit_block(self, near: Neighborhoods, targets: Annotated[Tensor, "m F"]) -> LocalFits:
        """The fits of ``near``, given the charts of all targets."""
        return self.smoother.local_fits(
            near, near.gather(self.x), near.gather(self.rows), targets[near.targets], self.constant
        )

    def neighborhoods(self, targets: Annotated[Tensor, "m F"], task: str) -> Iterator[Neighborhoods]:
        found = self.smoother.neighborhoods(self.rows, targets)
        return progress(found, task, len(targets), size=lambda near: len(near.targets))

    def blocks(self, at: Annotated[Tensor, "m D"] | None = None) -> Iterator[LocalFits]:
        """The local fits at ``at``, by default the rows, one block at a time."""
        targets = self.targets(at)
        for near in self.neighborhoods(targets, "Local fits"):
            yield self.fit_block(near, targets)

    def per_row(self, function: Callable[[LocalFits], Tensor], at: Annotated[Tensor, "m D"] | None = None) -> Tensor:
        """A function of each block of fits, joined in the order of the targets."""
        return in_target_order([(function(fits), fits.near.targets) for fits in self.blocks(at)], self.x[:0])

    def estimates(self, at: Annotated[Tensor, "m D"]) -> "Estimates":
        estimates = Estimates.empty(len(at), self.x.shape[1])
        for fits in self.blocks(at):
            estimates.record(fits, fits.system.operator(), fits.near.gather(self.y))
        return estimates


@dataclass(frozen=True)
class Estimates:
    coef: Annotated[Tensor, "m p"]
    unit_variance: Annotated[Tensor, "m p"]  # the diagonal of A A'; NaN where the fit is singular
    undetermined: Annotated[Tensor, "m p"]
    no_neighbors: Annotated[Tensor, "m"]

    @classmethod
    def empty(cls, m: int, p: int) -> "Estimates":
        numbers, flags = torch.empty(2, m, p, dtype=torch.float64), torch.empty(m, p + 1, dtype=torch.bool)
        return cls(numbers[0], numbers[1], flags[:, :p], flags[:, p])

    @property
    def irregular(self) -> Annotated[Tensor, "m"]:
        return self.undetermined.any(1) | self.no_neighbors

    def record(self, fits: LocalFits, operator: Annotated[Tensor, "m p K"], y: Annotated[Tensor, "m K"]) -> None:
        where, empty = fits.near.targets, fits.empty
        self.coef[where] = (operator * y[:, None]).sum(-1).masked_fill(empty[:, None], torch.nan)
        irregular = (empty | fits.system.singular)[:, None]
        self.unit_variance[where] = operator.square().sum(-1).masked_fill(irregular, torch.nan)
        self.undetermined[where] = fits.system.undetermined.unflatten(1, (-1, operator.shape[1])).any(1)
        self.no_neighbors[where] = empty
