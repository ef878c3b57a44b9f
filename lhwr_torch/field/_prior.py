"""The covariance of the coefficients before any response is seen. See "The field estimator" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

# exp() of less gives subnormal numbers in the products that follow, which are very slow.
_LEAST_EXPONENT = -60.0


def correlation(gap: Tensor, decay: Annotated[Tensor, ""]) -> Tensor:
    return (gap * -decay).clamp_(min=_LEAST_EXPONENT).exp_()


class Prior(NamedTuple):
    """Each standardised term has a free constant, a field in each chart, and an effect of each node."""

    variance: Annotated[Tensor, "c p"]
    decay: Annotated[Tensor, "c p"]
    node_variance: Annotated[Tensor, "p"]
    sigma2: Annotated[Tensor, ""]

    def fields(self) -> list[tuple[int, int]]:
        """The chart and the term of each field that is present."""
        return [(chart, term) for chart, term in self.variance.nonzero().tolist()]

    def kernel(self, gaps: Annotated[Tensor, "c m n"], chart: int, term: int) -> Annotated[Tensor, "m n"]:
        return self.variance[chart, term] * correlation(gaps[chart], self.decay[chart, term])

    def with_signal(self, gaps: Annotated[Tensor, "c m n"], x: Annotated[Tensor, "n p"]) -> Annotated[Tensor, "m p n"]:
        """``k``: the covariance of the fields at some targets with each row's ``x' beta(z)``."""
        total = x.new_zeros(gaps.shape[1], x.shape[1], len(x))
        for chart, term in self.fields():
            total[:, term] += self.kernel(gaps, chart, term) * x[:, term]
        return total

    def of_signal(
        self, gaps: Annotated[Tensor, "c m n"], left: Annotated[Tensor, "m p"], right: Annotated[Tensor, "n p"]
    ) -> Annotated[Tensor, "m n"]:
        """``K``: the covariance of ``x' beta(z)`` between two sets of rows."""
        total = torch.zeros_like(gaps[0])
        for chart, term in self.fields():
            total = total.addcmul_(self.kernel(gaps, chart, term) * left[:, term, None], right[:, term])
        return total

    def of_noise(self, x: Annotated[Tensor, "n p"], nodes: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n n"]:
        """``N``: that of the node effects and the rows' own noise."""
        total = ((x * self.node_variance) @ x.mT) * (nodes[:, None] == nodes)
        return total + torch.diag(self.sigma2.expand(len(x)))
