"""A smoother bound to its training rows: what statistics, intervals and diagnostics are computed from."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, TypeVar

import torch
from torch import Tensor

from ..glm._least_squares import constant_column
from ..glm._outcome import Outcome
from ..inference._estimates import Estimates
from ..support._parallel import parallel_map, worker_count
from ..support._progress import progress
from ._neighborhoods import Neighborhoods
from ._smoother import LocalFits, Smoother

T = TypeVar("T")

_SHARED_FROM = 2000


@dataclass(frozen=True, eq=False)
class Regression:
    smoother: Smoother
    x: Annotated[Tensor, "n p"]
    outcome: Outcome  # anchored
    z: Annotated[Tensor, "n D"]
    groups: Annotated[Tensor, "n"]  # rows that cross-validation leaves out together
    n_jobs: int | None = 1

    @property
    def y(self) -> Annotated[Tensor, "n"]:
        return self.outcome.y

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

    def in_long_blocks(self) -> "Regression":
        return replace(self, smoother=replace(self.smoother, long_blocks=True))

    def targets(self, at: Annotated[Tensor, "m D"] | None = None) -> Annotated[Tensor, "m F"]:
        return self.smoother.metric.targets(self.z if at is None else at)

    def fit_block(self, near: Neighborhoods, targets: Annotated[Tensor, "m F"]) -> LocalFits:
        """The fits of ``near``, given the charts of all targets."""
        x, outcome = near.gather(self.x), self.outcome.map(near.gather)
        return self.smoother.local_fits(near, x, outcome, near.gather(self.rows), targets[near.targets], self.constant)

    def map_blocks(
        self, function: Callable[[Neighborhoods], T], targets: Annotated[Tensor, "m F"], task: str
    ) -> list[T]:
        """A function of each block of neighbourhoods."""
        shares = self._map_shares(lambda found: list(map(function, found)), targets, task)
        return [result for share in shares for result in share]

    def _map_shares(
        self, function: Callable[[Iterable[Neighborhoods]], T], targets: Annotated[Tensor, "m F"], task: str
    ) -> list[T]:
        """A function of each job's blocks. The processes of ``n_jobs`` share them."""
        count = self.job_count(len(targets))

        def share(number: int) -> T:
            found = self.smoother.neighborhoods(self.rows, targets, (number, count))
            return function(progress(found, task, len(targets) // count, lambda near: len(near.targets)))

        return [share(0)] if count == 1 else parallel_map(share, [(i,) for i in range(count)], self.n_jobs, task)

    def job_count(self, targets: int) -> int:
        """Into how many jobs to divide this many targets."""
        workers = 1 if targets < _SHARED_FROM else worker_count(self.n_jobs)
        return 1 if workers == 1 else 2 * workers

    def blocks(self, at: Annotated[Tensor, "m D"] | None = None) -> Iterator[LocalFits]:
        """The local fits at ``at``, by default the rows, one block at a time and in this process."""
        targets = self.targets(at)
        found = self.smoother.neighborhoods(self.rows, targets)
        for near in progress(found, "Local fits", len(targets), lambda near: len(near.targets)):
            yield self.fit_block(near, targets)

    def per_target(
        self, function: Callable[[LocalFits], Sequence[Tensor]], at: Annotated[Tensor, "m D"] | None = None
    ) -> list[Tensor]:
        """The outputs of a function of each block of fits, each joined in the order of the targets."""
        targets = self.targets(at)
        if not len(targets):
            return [output[:0] for output in self.per_target(function, self.z[:1])]
        return self.joined(lambda near: function(self.fit_block(near, targets)), targets)

    def joined(self, function: Callable[[Neighborhoods], Sequence[Tensor]], targets: Tensor) -> list[Tensor]:
        room = math.ceil(len(targets) / self.job_count(len(targets)))

        def join(found: Iterable[Neighborhoods]) -> list[Tensor]:
            # Kept block by block, small results would fragment the freed memory, and waste gigabytes.
            whole: list[Tensor] = []
            start = 0
            for near in found:
                parts = near.targets, *function(near)
                whole = whole or [part.new_empty(room, *part.shape[1:]) for part in parts]
                for output, part in zip(whole, parts, strict=True):
                    output[start : start + len(part)] = part
                start += len(near.targets)
            return [output[:start] for output in whole]

        order, *outputs = map(torch.cat, zip(*self._map_shares(join, targets, "Local fits"), strict=True))
        return [torch.empty_like(output).index_copy_(0, order, output) for output in outputs]

    def per_row(self, function: Callable[[LocalFits], Tensor]) -> Tensor:
        return self.per_target(lambda fits: [function(fits)])[0]

    def summed_operators(
        self, weights: Annotated[Tensor, "G n p"], operator_of: Callable[[LocalFits], Tensor] | None = None
    ) -> Annotated[Tensor, "G p n"]:
        """Weighted sums of ``A``, or of another operator ``[m, p, K]``, over the fits at the rows."""
        n, p = self.x.shape
        (summed,) = weights.any(2).any(0).nonzero(as_tuple=True)
        total = weights.new_zeros(len(weights), p, n)
        for fits in self.blocks(self.z[summed]):
            operator = fits.system.operator() if operator_of is None else operator_of(fits)
            used, position = fits.near.index.unique(return_inverse=True)
            dense = operator.new_zeros(len(operator), p, len(used))
            dense.scatter_add_(2, position[:, None].expand_as(operator), operator)
            total[..., used] += torch.einsum("gmp,mpu->gpu", weights[:, summed[fits.near.targets]], dense)
        return total

    def estimates(self, at: Annotated[Tensor, "m D"]) -> "Estimates":
        return Estimates(*self.per_target(lambda f: estimates_of(f, f.system.operator()), at))


def estimates_of(fits: LocalFits, operator: Annotated[Tensor, "m p K"]) -> Estimates:
    empty = fits.empty
    variances = torch.linalg.vector_norm(fits.whitened(operator), dim=2).square()
    return Estimates(
        (operator @ fits.working.responses[..., None])[..., 0].masked_fill(empty[:, None], torch.nan),
        variances.masked_fill((empty | fits.system.singular)[:, None], torch.nan),
        fits.system.undetermined.unflatten(1, (-1, operator.shape[1])).any(1),
        empty,
        fits.stabilised,
    )
