"""Responses with their family, offsets and weights, and the least-squares problem that they pose near a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._family import GAUSSIAN, Criteria, Family


class Working(NamedTuple):
    """Weighted least squares on these takes one Newton step."""

    responses: Tensor  # on the link scale, without the offset
    precision: Tensor | None  # None: 1 for every row


class Dispersion(NamedTuple):
    """The bounds of the factor by which a response's variance exceeds that of its family."""

    least: float = 0.0
    most: float = math.inf

    @property
    def allows_overdispersion(self) -> bool:
        return 0 < self.least < self.most

    def times(self, factor: float) -> "Dispersion":
        return Dispersion(self.least * factor, self.most * factor)


UNBOUNDED = Dispersion()


@dataclass(frozen=True, eq=False)
class Outcome:
    """The tensors share a shape: the rows', or ``[m, K]`` for neighbours. ``linear`` is ``x' beta``, without offset."""

    y: Tensor
    family: Family = GAUSSIAN
    offset: Tensor | None = None
    weights: Tensor | None = None
    # For a family that needs iterations: the global fit's x' beta, where they start, and where a penalty pulls to.
    anchor: Tensor | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.family.name == GAUSSIAN.name

    @property
    def row_weights(self) -> Tensor:
        return torch.ones_like(self.y) if self.weights is None else self.weights

    @property
    def counted(self) -> Tensor:
        """Which rows have a positive weight."""
        return self.row_weights > 0

    @cached_property
    def frequencies(self) -> Tensor:
        """How many observations each row stands for. Weights say so where the responses are whole numbers."""
        if self.is_gaussian:
            return torch.ones_like(self.y)
        are_frequencies = ((self.y == self.y.round()) | ~self.counted).all()
        return torch.where(are_frequencies, self.row_weights.clamp(min=1), 1)

    @cached_property
    def extra_observations(self) -> float:
        """How many observations there are beyond the rows."""
        return float((self.frequencies - 1).sum())

    @cached_property
    def count(self) -> int:
        """Of the rows with a positive weight."""
        return self.y.numel() if self.weights is None else int(self.weights.count_nonzero())

    @property
    def dispersion(self) -> Dispersion:
        if self.is_gaussian:
            return UNBOUNDED
        # The mean of a single yes or no fixes its variance.
        is_binary = self.family.name == "binomial" and ((self.y == 0) | (self.y == 1))[self.counted].all()
        return Dispersion(1.0, 1.0 if is_binary else math.inf)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Outcome":
        others = self.offset, self.weights, self.anchor
        offset, weights, anchor = (None if part is None else function(part) for part in others)
        return replace(self, y=function(self.y), offset=offset, weights=weights, anchor=anchor)

    def with_offset(self, linear: Tensor) -> Tensor:
        return linear if self.offset is None else linear + self.offset

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights

    def mean(self, linear: Tensor) -> Tensor:
        return self.family.mean(self.with_offset(linear))

    def variance(self, linear: Tensor) -> Tensor:
        """At weight 1."""
        return self.family.variance(self.with_offset(linear))

    def deviance(self, linear: Tensor) -> Tensor:
        """Each row's, with its weight. It is infinite where a row that counts has no finite prediction."""
        values = self.family.deviance(self.y, self.with_offset(linear)).masked_fill(~linear.isfinite(), torch.inf)
        return values if self.weights is None else torch.where(self.weights > 0, self.weights * values, 0)

    def working(self, linear: Tensor | None = None, pull: Tensor | float = 0.0) -> Working:
        """A Gaussian one needs no ``linear``. ``pull`` is the precision of the anchor, for each unit of weight."""
        if self.is_gaussian:
            return Working(self.y if self.offset is None else self.y - self.offset, self.weights)
        assert linear is not None
        assert self.anchor is not None
        curvature = self.variance(linear) + pull
        slope = self.y - self.mean(linear) + pull * (self.anchor - linear)
        return Working(linear + slope / curvature, self.weighted(curvature))

    def criteria(self, deviance: float, hat_trace: float) -> Criteria:
        return self.family.criteria(self.count, deviance / self._unit_of_weight, hat_trace)

    @cached_property
    def _unit_of_weight(self) -> float:
        """Only the ratios of Gaussian weights matter, so the likelihood sees them over their geometric mean."""
        if self.weights is None or not self.is_gaussian:
            return 1.0
        return float(self.weights[self.weights > 0].log().mean().exp())


def variance_of(precision: Tensor) -> Tensor:
    """Its inverse. A row without weight reaches no estimate, and gets zero."""
    return torch.where(precision > 0, 1 / precision, 0)
