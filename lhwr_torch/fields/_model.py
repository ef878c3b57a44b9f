"""The coefficients as random fields, in the units of the table. See "The smoothing term" in docs/methods.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ._space import FieldSpace, gap_of, separations


class Field(NamedTuple):
    """A random function with unit variance, which adds its multiple ``loadings`` to the coefficients."""

    chart: int
    decay: float
    loadings: Annotated[Tensor, "p"]


class Evidence(NamedTuple):
    """Samples of rows, the Cholesky factor of their covariance, and their whitened responses."""

    rows: Annotated[Tensor, "samples s"]
    root: Annotated[Tensor, "samples s s"]
    whitened: Annotated[Tensor, "samples s 1"]


@dataclass(frozen=True, eq=False)
class FieldModel:
    space: FieldSpace
    mean: Annotated[Tensor, "p"]  # the global fit
    fields: list[Field]  # sorted by chart
    sigma2: float
    effects: Annotated[Tensor, "p p"]  # L, where L L' is the covariance of random coefficients that count as noise
    clustered: bool  # whether the rows of a node share those

    @property
    def loadings(self) -> Annotated[Tensor, "fields p"]:
        return torch.stack([self.mean, *(field.loadings for field in self.fields)])[1:]

    def noise_variance(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "..."]:
        return self.sigma2 + (x @ self.effects).square().sum(-1)

    def correlations_less_one(
        self, a: Annotated[Tensor, "... m c F"], b: Annotated[Tensor, "... n c F"]
    ) -> Iterator[Annotated[Tensor, "... m n"]]:
        """``exp(-decay g) - 1`` for each field, which keeps the digits of near pairs."""
        chart = None
        for field in self.fields:
            if field.chart != chart:
                chart = field.chart
                gap = gap_of(chart, separations(a, b, chart))
            yield (gap * -field.decay).clamp_(min=-40).expm1_()
