"""The variances as one vector, and their penalty. See "Choosing the variances" in docs/methods.md."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Component, Prior
from ..kernels._on_branches import OnBranches

SD_PRIOR_RATE = 3.0
# Without a penalty, a barrier keeps the variances positive. It costs each this much log-likelihood at most.
_BARRIER = 1e-7
_LEAST_NOISE = 1e-9  # in the unit; with less, rounding could leave the rows' covariance indefinite
# With several terms on a tree, the diagonal of P has a relative error of the rounding over the square of the noise.
_LEAST_NOISE_OF_FILTER = 1e-6


class Penalty(NamedTuple):
    """``rate sqrt(v) - power log v``: minus the log density of ``log v``, if each sd has a gamma prior."""

    power: Annotated[Tensor, "K"]
    rate: Annotated[Tensor, "K"]

    def of(self, values: Annotated[Tensor, "K"]) -> float:
        return float(self.rate @ values.sqrt() - self.power @ values.log())


@dataclass(frozen=True, eq=False)
class Parameters:
    """A value for each component, kernel and block of terms, in that order, and last one for any noise.

    Each is the mean variance that it adds to ``x' beta``, as a multiple of the ``unit``.
    """

    unit_prior: Prior  # at values of 1
    unit: float
    has_noise: bool
    fixed: tuple[Component, ...] = ()  # they follow the others in the model
    least_noise: float = _LEAST_NOISE

    @classmethod
    def of(cls, prior: Prior, unit: float, has_noise: bool) -> "Parameters":
        """From a ``prior`` whose variances are 1, but for those of any jumps."""
        free = [replace(each, variances=unit * each.variances) for each in prior.components if not each.is_of_jumps]
        fixed = tuple(each for each in prior.components if each.is_of_jumps)
        has_blocks = any(isinstance(each.kernels, OnBranches) and len(each.basis.terms) > 1 for each in free)
        return cls(
            prior.with_components(free), unit, has_noise, fixed, _LEAST_NOISE_OF_FILTER if has_blocks else _LEAST_NOISE
        )

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        return [(len(each.kernels), len(each.basis.members)) for each in self.unit_prior.components]

    def __len__(self) -> int:
        return sum(kernels * blocks for kernels, blocks in self._shapes) + self.has_noise

    def split(self, values: Annotated[Tensor, "K"]) -> list[Annotated[Tensor, "k blocks"]]:
        """By component, without the noise."""
        parts = values[: len(self) - self.has_noise].split([kernels * blocks for kernels, blocks in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def model(self, values: Annotated[Tensor, "K"]) -> tuple[Prior, float]:
        """The prior, and the noise's variance."""
        components = [
            replace(component, variances=component.variances * part[:, component.basis.blocks])
            for component, part in zip(self.unit_prior.components, self.split(values), strict=True)
        ]
        noise = self.unit * (float(values[-1]) + self.least_noise) if self.has_noise else 0.0
        return self.unit_prior.with_components([*components, *self.fixed]), noise

    def start(self) -> Annotated[Tensor, "K"]:
        """The noise has half of the unit, and the others share the rest."""
        values = torch.full((len(self),), 0.5 / max(1, len(self) - self.has_noise), dtype=torch.float64)
        values[len(self) - self.has_noise :] = 0.5
        return values

    def penalty(self) -> Penalty:
        """The powers of a term's kernels add up to one, so that the prior is flat in a small total variance."""
        components = self.unit_prior.components
        kernels = max(2, sum(len(component.kernels) for component in components if not component.is_of_groups))
        power = torch.full((len(self),), 1 / kernels, dtype=torch.float64)
        rate = torch.full_like(power, SD_PRIOR_RATE)
        for component, part in zip(components, self.split(power), strict=True):
            if component.is_of_groups:
                part.fill_(0.5)
        if self.has_noise:  # a prior that is flat in the noise's sd
            power[-1], rate[-1] = 0.5, 0.0
        return Penalty(power, rate)

    def barrier(self) -> Penalty:
        power = torch.full((len(self),), _BARRIER, dtype=torch.float64)
        return Penalty(power, torch.zeros_like(power))

    def totals(self) -> Annotated[Tensor, "T K"]:
        """The matrix that sums the values over the kernels of each component and block. The noise's is last."""
        numbers, count = torch.empty(len(self), dtype=torch.long), 0
        for part in self.split(numbers):
            part.copy_(count + torch.arange(part.shape[1]))
            count += part.shape[1]
        numbers[len(self) - self.has_noise :] = count
        return (torch.arange(count + self.has_noise)[:, None] == numbers).double()
