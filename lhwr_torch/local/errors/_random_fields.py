"""The coefficients as random fields, in the units of the table. See "The smoothing term" in docs/methods.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...field.kernels._charts import Charts
from ...field.kernels._space import FieldSpace, gap_of, separations


class Field(NamedTuple):
    """A random function with unit variance, which adds its multiple ``loadings`` to the coefficients."""

    chart: int
    decay: float
    loadings: Annotated[Tensor, "p"]


@dataclass(frozen=True, eq=False)
class BiasModel:
    """Each ``[p, p]`` factor ``L`` gives the covariance ``L L'`` of a vector of random coefficients."""

    charts: Charts
    space: FieldSpace
    mean: Annotated[Tensor, "p"]  # the global fit
    fields: list[Field]  # sorted by chart
    sigma2: float  # at a precision of 1
    row_noise: Annotated[Tensor, "p p"]  # random effects of a row, which let the noise vary with x
    node_noise: Annotated[Tensor, "p p"]  # random effects that the rows of a node share
    node_sigma2: float

    @property
    def loadings(self) -> Annotated[Tensor, "fields p"]:
        if not self.fields:
            return self.mean.new_zeros(0, len(self.mean))
        return torch.stack([field.loadings for field in self.fields])

    def correlations_less_one(
        self, a: Annotated[Tensor, "... m c F"], b: Annotated[Tensor, "... n c F"]
    ) -> Iterator[Annotated[Tensor, "... m n"]]:
        """``exp(-decay g) - 1`` for each field, which keeps the digits of near pairs. Fields may share a tensor."""
        for chart, of_chart in groupby(self.fields, lambda field: field.chart):
            gap = gap_of(chart, separations(a, b, chart))
            for decay, alike in groupby(of_chart, lambda field: field.decay):
                yield from [(gap * -decay).clamp_(min=-40).expm1_()] * len(list(alike))

    def noise_variance(self, x: Annotated[Tensor, "... p"], variances: Tensor | float) -> Annotated[Tensor, "..."]:
        """``variances`` are the inverses of the rows' precisions."""
        return self.row_variance(x, variances) + self.node_loadings(x).square().sum(-1)

    def row_variance(self, x: Annotated[Tensor, "... p"], variances: Tensor | float) -> Annotated[Tensor, "..."]:
        """That of the noise which a row shares with no other."""
        return self.sigma2 * variances + (x @ self.row_noise).square().sum(-1)

    def node_loadings(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "... p+1"]:
        """The noise of two rows of one node has the inner product of these as its covariance."""
        plain = torch.full_like(x[..., :1], self.node_sigma2**0.5)
        return torch.cat([x @ self.node_noise, plain], -1)
