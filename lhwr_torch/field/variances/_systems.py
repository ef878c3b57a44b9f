"""Solve with the covariance of the responses while its variances change: as a dense matrix, or on a tree."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._matrices import KernelMatrices
from ..solvers._condensed import Cells, Condensed
from ..solvers._tree_posterior import TreePosterior
from ._gls import Gls

_RANK_TOLERANCE = 1e-9


class Inverse(NamedTuple):
    """``M`` is ``P`` for the restricted likelihood, and ``C^-1`` for the full one."""

    traces: list[Annotated[Tensor, "k q"]]  # x' (M * K) x, for each component
    blocks: Callable[[Annotated[Tensor, "cells w"]], Annotated[Tensor, "cells w w"]]  # of M
    projected: Callable[[Annotated[Tensor, "r B"]], Annotated[Tensor, "r B"]]  # P times some columns


class Solution(NamedTuple):
    weights: Annotated[Tensor, "r"]  # alpha = P y
    loss: float  # half of the log determinants, and of y' P y
    inverse: Callable[[], Inverse]


class DenseSystem:
    def __init__(self, prior: Prior, cells: Cells, x: Annotated[Tensor, "n p"], restricted: bool) -> None:
        self._restricted, self._to_constants = restricted, _orthonormalising(x)
        self._matrices = [KernelMatrices(component.kernels, cells.sites) for component in prior.components]
        if not restricted:  # the restricted likelihood is blind to a constant anyway
            shares = cells.of_table.bincount(minlength=len(cells)).to(x) / len(x)
            for component, matrices in zip(prior.components, self._matrices, strict=True):
                if component.kernels.is_centered:
                    matrices.center(shares)

    def times(self, component: int, values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "k r B"]:
        return self._matrices[component].times(values)

    def solve(self, prior: Prior, rows: Condensed) -> Solution:
        lower = torch.eye(len(rows.y), dtype=rows.y.dtype)
        columns = [rows.x @ component.basis.matrix for component in prior.components]
        for component, matrices, own in zip(prior.components, self._matrices, columns, strict=True):
            matrices.add_to(lower, own, component.variances)
        gls = Gls.of(lower, rows.x @ self._to_constants, rows.y)
        loss = gls.half_log_determinant(self._restricted) + gls.squares / 2
        return Solution(gls.weights, float(loss), partial(self._inverse, gls, columns))

    def _inverse(self, gls: Gls, columns: list[Annotated[Tensor, "r q"]]) -> Inverse:
        inverse = gls.inverse()
        if self._restricted:
            inverse.addmm_(gls.projector, gls.projector.mT, alpha=-1)

        def projected(values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "r B"]:
            solved = inverse @ values
            return solved if self._restricted else solved - gls.projector @ (gls.projector.mT @ values)

        traces = [matrices.traces(inverse, own) for matrices, own in zip(self._matrices, columns, strict=True)]
        return Inverse(traces, lambda rows: inverse[rows[:, :, None], rows[:, None]], projected)


class TreeSystem:
    def __init__(self, prior: Prior, cells: Cells, restricted: bool) -> None:
        self._components, self._sites, self._restricted = prior.components, cells.sites, restricted

    def times(self, component: int, values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "k r B"]:
        return self._components[component].times(self._sites, values)

    def solve(self, prior: Prior, rows: Condensed) -> Solution:
        posterior, restricted = TreePosterior(rows, prior), self._restricted
        blocks = partial(posterior.inverse_blocks, restricted=restricted)
        loss = posterior.half_log_determinant(restricted) + posterior.squares / 2
        return Solution(
            posterior.all_row_weights(),
            loss,
            lambda: Inverse(posterior.traces(restricted), blocks, posterior.projected),
        )


def _orthonormalising(x: Annotated[Tensor, "n p"]) -> Annotated[Tensor, "p rank"]:
    """It makes the columns orthonormal, and drops what a sample leaves undetermined."""
    sizes = x.norm(dim=0).clamp(min=1e-300)
    _, values, axes = torch.linalg.svd(x / sizes, full_matrices=False)
    kept = values > _RANK_TOLERANCE * values[0]
    return axes[kept].mT / values[kept] / sizes[:, None]
