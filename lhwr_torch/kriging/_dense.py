"""A few thousand rows with all their gaps, for exact algebra under several priors."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ._prior import Prior

_ROWS_PER_CHUNK = 128


class Whitened(NamedTuple):
    root: Annotated[Tensor, "s s"]  # of the responses' covariance
    basis: Annotated[Tensor, "s p"]  # orthonormal, of the whitened terms
    residuals: Annotated[Tensor, "s 1"]

    def weights(self, responses: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``alpha`` for these whitened responses."""
        residuals = responses - self.basis @ (self.basis.mT @ responses)
        return torch.linalg.solve_triangular(self.root.mT, residuals, upper=True)

    def left_out(self) -> Annotated[Tensor, "s"]:
        """Each row's error when it is predicted from the others."""
        constants = torch.linalg.solve_triangular(self.root.mT, self.basis, upper=True)
        diagonal = torch.cholesky_inverse(self.root).diagonal() - constants.square().sum(1)
        return self.weights(self.residuals)[:, 0] / diagonal


class DenseRows(NamedTuple):
    x: Annotated[Tensor, "s p"]
    y: Annotated[Tensor, "s"]
    nodes: Annotated[Tensor, "s"]  # sorted
    gaps: Annotated[Tensor, "c s s"]

    def lower_parts(self) -> list[tuple[slice, slice]]:
        """Rows and columns of blocks that together cover the lower triangle."""
        starts = range(0, len(self.y), _ROWS_PER_CHUNK)
        return [(slice(start, start + _ROWS_PER_CHUNK), slice(start + _ROWS_PER_CHUNK)) for start in starts]

    def whitened(self, prior: Prior) -> Whitened:
        covariance = prior.of_noise(self.x, self.nodes)
        for rows, columns in self.lower_parts():  # the factorisation reads no more
            covariance[rows, columns] += prior.of_signal(self.gaps[:, rows, columns], self.x[rows], self.x[columns])
        root = torch.linalg.cholesky(covariance)
        table = torch.linalg.solve_triangular(root, torch.cat([self.x, self.y[:, None]], 1), upper=False)
        basis, responses = torch.linalg.qr(table[:, :-1]).Q, table[:, -1:]
        return Whitened(root, basis, responses - basis @ (basis.mT @ responses))

    def field_variances(self, prior: Prior) -> Annotated[Tensor, "p"]:
        """Of each term's fields over the rows, as the prior expects it."""
        stride = max(1, len(self.y) // 300)
        variances = torch.zeros_like(prior.node_variance)
        for chart, term in prior.fields():
            variances[term] += prior.variance[chart, term] - prior.kernel(self.gaps[:, ::stride], chart, term).mean()
        return variances
