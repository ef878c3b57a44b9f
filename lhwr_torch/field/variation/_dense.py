"""A few thousand rows with all their gaps, for exact algebra under several priors."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior

_ROWS_PER_CHUNK = 128


class Whitened(NamedTuple):
    root: Annotated[Tensor, "s s"]  # of the responses' covariance
    basis: Annotated[Tensor, "s p"]  # orthonormal, of the whitened terms
    residuals: Annotated[Tensor, "s 1"]

    @classmethod
    def of(cls, covariance: Annotated[Tensor, "s s"], table: Annotated[Tensor, "s p+1"]) -> "Whitened":
        """The ``table`` holds the terms, and then the responses."""
        root = torch.linalg.cholesky(covariance)
        table = torch.linalg.solve_triangular(root, table, upper=False)
        basis, responses = torch.linalg.qr(table[:, :-1]).Q, table[:, -1:]
        return cls(root, basis, responses - basis @ (basis.mT @ responses))

    def weights(self, responses: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        """``alpha`` for these whitened responses."""
        residuals = responses - self.basis @ (self.basis.mT @ responses)
        return torch.linalg.solve_triangular(self.root.mT, residuals, upper=True)


class DenseRows(NamedTuple):
    x: Annotated[Tensor, "s p"]
    y: Annotated[Tensor, "s"]
    nodes: Annotated[Tensor, "s"]  # sorted
    gaps: Annotated[Tensor, "c s s"]

    def lower_parts(self) -> list[tuple[slice, slice]]:
        """Rows and columns of blocks that together cover the lower triangle."""
        starts = range(0, len(self.y), _ROWS_PER_CHUNK)
        return [(slice(start, start + _ROWS_PER_CHUNK), slice(start + _ROWS_PER_CHUNK)) for start in starts]

    @property
    def table(self) -> Annotated[Tensor, "s p+1"]:
        return torch.cat([self.x, self.y[:, None]], 1)

    def covariance(self, prior: Prior) -> Annotated[Tensor, "s s"]:
        covariance = prior.of_noise(self.x, self.nodes)
        for rows, columns in self.lower_parts():
            covariance[rows, columns] += prior.of_signal(self.gaps[:, rows, columns], self.x[rows], self.x[columns])
            covariance[: rows.start, rows] = covariance[rows, : rows.start].mT
        return covariance
