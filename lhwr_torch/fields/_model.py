"""The coefficients as random fields, in the units of the table. See "The field model" in docs/methods.md."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ._space import FieldSpace, gaps


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Each ``[p, p]`` factor ``L`` gives the covariance ``L L'`` of a vector of random coefficients."""

    space: FieldSpace
    mean: Annotated[Tensor, "p"]  # the global fit
    fields: Annotated[Tensor, "2 p p"]  # a factor for the geodesic field, and one for the flat field
    decay: Annotated[Tensor, "2"]
    sigma2: float
    row_noise: Annotated[Tensor, "p p"]  # random effects of a row, which let the noise vary with x
    node_noise: Annotated[Tensor, "p p"]  # random effects that the rows of a node share
    node_sigma2: float

    def noise_variance(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "..."]:
        return self.row_variance(x) + self.node_loadings(x).square().sum(-1)

    def row_variance(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "..."]:
        """That of the noise which a row shares with no other."""
        return self.sigma2 + (x @ self.row_noise).square().sum(-1)

    def node_loadings(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "... p+1"]:
        """The noise of two rows of one node has the inner product of these as its covariance."""
        plain = torch.full_like(x[..., :1], self.node_sigma2**0.5)
        return torch.cat([x @ self.node_noise, plain], -1)

    def correlations_less_one(
        self, a: Annotated[Tensor, "... m 2 F"], b: Annotated[Tensor, "... n 2 F"]
    ) -> Annotated[Tensor, "2 ... m n"]:
        """``exp(-decay_c g_c) - 1`` for both fields, which keeps the digits of near pairs."""
        values = gaps(a, b)
        for gap, decay in zip(values, self.decay, strict=True):
            gap.mul_(-decay).expm1_()
        return values
