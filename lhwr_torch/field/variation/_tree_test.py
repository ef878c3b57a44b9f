"""The score test on a tree, in linear time. See "The test of variation" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...geometry._branches import Branches
from ...support._progress import progress
from .._fitted import FittedField
from ..solvers._condensed import times
from ..solvers._residuals import noise_with_node_effects
from ..solvers._tree_posterior import TreePosterior, steps_on_branches
from ._score_test import LEAST_KEPT, draw_count, p_value
from ._tree_contrasts import TreeContrasts

_CELLS_PER_CHUNK, _FEWEST_DRAWS_AT_ONCE = 1 << 21, 16


def sizes_and_p_values(
    fitted: FittedField, posterior: TreePosterior, seed: int
) -> tuple[Annotated[Tensor, "q"], Annotated[Tensor, "q"]]:
    rng, basis, places = np.random.default_rng(seed), fitted.prior.located[0].basis, posterior.sites.places
    columns, p_values = fitted.rows.x @ basis.matrix, basis.matrix.new_empty(len(basis.terms))
    statistics, draws = _ScoreStatistics(posterior.tree, places), draw_count(len(places))
    size = max(_FEWEST_DRAWS_AT_ONCE, _CELLS_PER_CHUNK // len(posterior.tree))
    for own in progress(basis.members.bool(), "Testing variation", len(basis.members)):
        null = _Null(fitted, posterior, own)
        found = [statistics.of(columns[:, own], null.weights(null.residuals))]
        for start in range(0, draws, size):
            found.append(statistics.of(columns[:, own], null.weights(null.flipped(min(size, draws - start), rng))))
        p_values[own] = p_value(torch.cat(found, 1))
    return (basis.own_loadings @ posterior.covariance_over_rows() @ basis.own_loadings.mT).diagonal().sqrt(), p_values


class _Null:
    """The model in which the ``own`` terms have node effects in place of their steps.

    The prior of each group's effect is one more row.
    """

    def __init__(self, fitted: FittedField, posterior: TreePosterior, own: Annotated[Tensor, "q"]) -> None:
        rows, columns = fitted.rows, fitted.rows.x @ fitted.prior.located[0].basis.matrix
        self._of_nodes = _whitening_of_nodes(fitted, columns[:, own] * fitted.located_variances[own].sqrt())
        steps = steps_on_branches(fitted.prior.located, posterior.tree)[:, ~own]
        self._contrasts = TreeContrasts(
            posterior.tree, steps, rows.sites.places, times(self._of_nodes, columns[:, ~own])
        )
        table = self._contrasts.of(times(self._of_nodes, torch.column_stack([posterior.design, rows.y])))
        table = torch.cat([table, torch.eye(table.shape[1], dtype=table.dtype)[fitted.prior.terms : -1]])
        self._basis = torch.linalg.qr(table[:, :-1]).Q
        self.residuals = self._projected(table[:, -1:])
        self._rescaled = self.residuals / (1 - self._basis.square().sum(1, keepdim=True)).clamp(min=LEAST_KEPT).sqrt()

    def flipped(self, count: int, rng: np.random.Generator) -> Annotated[Tensor, "s count"]:
        signs = torch.from_numpy(2 * rng.integers(2, size=(len(self.residuals), count), dtype=np.int8) - 1)
        return self._projected(signs * self._rescaled)

    def _projected(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s B"]:
        return values.addmm(self._basis, self._basis.mT @ values, alpha=-1)

    def weights(self, residuals: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "r B"]:
        """``alpha``."""
        return times(self._of_nodes.T, self._contrasts.transposed(residuals[: self._of_nodes.shape[0]]))


def _whitening_of_nodes(fitted: FittedField, loadings: Annotated[Tensor, "r w"]) -> Annotated[sparse.csr_array, "r r"]:
    """For the noise and the node effects, and for further ones with these ``loadings``."""
    cells, inverses = fitted.rows.cells, []
    noise = cells.blocks_of(noise_with_node_effects(fitted.rows, fitted.prior))
    for rows, own in zip(cells.by_node, noise, strict=True):
        inverses.append(torch.linalg.inv(torch.linalg.cholesky(own + loadings[rows] @ loadings[rows].mT)))
    return cells.block_diagonal(inverses)


class _ScoreStatistics:
    """For two kernels. In Brownian motion the deepest splits outweigh all others, so in the second no clade does."""

    def __init__(self, tree: Branches, places: Annotated[Tensor, "r"]) -> None:
        self._tree, self._places = tree, places
        counts = tree.sums_below(np.bincount(places.unique().numpy(), minlength=len(tree)))
        shared = np.where(counts > 1, tree.lengths, 0)
        steps = np.column_stack([shared, shared / counts.clip(min=1)])
        self._steps, self._variances = torch.from_numpy(steps).mT, torch.from_numpy(tree.sums_above(steps)).mT

    def of(self, columns: Annotated[Tensor, "r w"], weights: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "2 B"]:
        """The sum of ``score_i K_ij score_j`` over pairs of rows on different nodes, and over the columns."""
        total = weights.new_zeros(len(self._steps), weights.shape[1])
        for column in columns.unbind(1):
            scores = weights.new_zeros(len(self._tree), weights.shape[1])
            scores.index_add_(0, self._places, column[:, None] * weights)
            below = torch.from_numpy(self._tree.sums_below(scores.numpy()))
            total += self._steps @ below.square_() - self._variances @ scores.square_()
        return total
