"""Generalised least squares with its likelihood: the one formula behind the search and behind the module."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor


class Gls(NamedTuple):
    """For the covariance ``C``, and ``P = C^-1 - C^-1 X (X' C^-1 X)^-1 X' C^-1``. It is differentiable."""

    root: Annotated[Tensor, "s s"]  # C = root root'
    constants: Annotated[Tensor, "p"]
    weights: Annotated[Tensor, "s"]  # alpha = P y
    projector: Annotated[Tensor, "s p"]  # Q, such that P = C^-1 - Q Q'
    information_root: Annotated[Tensor, "p p"]  # of X' C^-1 X, upper triangular
    squares: Annotated[Tensor, ""]  # y' P y

    @classmethod
    def of(cls, lower: Annotated[Tensor, "s s"], x: Annotated[Tensor, "s p"], y: Annotated[Tensor, "s"]) -> "Gls":
        """``lower`` holds ``C`` on and below its diagonal. ``x`` has full rank."""
        root = torch.linalg.cholesky(lower)
        whitened = torch.linalg.solve_triangular(root, torch.cat([x, y[:, None]], 1), upper=False)
        basis, triangle = torch.linalg.qr(whitened[:, :-1])
        along = basis.mT @ whitened[:, -1:]
        residuals = whitened[:, -1:] - basis @ along
        solved = torch.linalg.solve_triangular(root.mT, torch.cat([basis, residuals], 1), upper=True)
        constants = torch.linalg.solve_triangular(triangle, along, upper=True)[:, 0]
        return cls(root, constants, solved[:, -1], solved[:, :-1], triangle, residuals.square().sum())

    def half_log_determinant(self, restricted: bool) -> Annotated[Tensor, ""]:
        """Of ``C``, and for the ``restricted`` likelihood also of ``X' C^-1 X``."""
        of_covariance = self.root.diagonal().log().sum()
        return of_covariance + self.information_root.diagonal().abs().log().sum() if restricted else of_covariance

    def inverse(self) -> Annotated[Tensor, "s s"]:
        inverse = torch.cholesky_inverse(self.root)
        return inverse if inverse.is_contiguous() else inverse.mT  # it is symmetric
