"""Test that one coefficient is constant while the others may vary. See "The test of variation" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support._progress import progress
from .._components import is_constant
from .._fitted import FittedField
from ..kernels._charts import GEODESIC
from ..kernels._kernels import NODE, Kernels, SameLevel, Sites, geometric_kernels
from ..kernels._matrices import KernelMatrices
from ..kernels._space import many_gaps
from ..solvers._condensed import times
from ._clusters import ClusterContrasts

MOST_ROWS = 3500
_DRAWS, _FEWER_DRAWS, _FEWER_FROM = 999, 199, 1000
_SIZED_ROWS = 500
LEAST_KEPT = 0.1  # the share of its noise that a residual is taken to keep, at least


class _Whitened(NamedTuple):
    root: Annotated[Tensor, "s s"]  # of the responses' covariance
    basis: Annotated[Tensor, "s p"]  # orthonormal, of the whitened terms
    residuals: Annotated[Tensor, "s 1"]

    @classmethod
    def of(cls, covariance: Annotated[Tensor, "s s"], table: Annotated[Tensor, "s p+1"]) -> "_Whitened":
        """The ``table`` holds the terms, and then the responses."""
        root = torch.linalg.cholesky(covariance)
        table = torch.linalg.solve_triangular(root, table, upper=False)
        basis, responses = torch.linalg.qr(table[:, :-1]).Q, table[:, -1:]
        return cls(root, basis, responses - basis @ (basis.mT @ responses))

    def weights(self, others: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s 1+B"]:
        """``alpha`` for the responses, and for ``others`` that are whitened already."""
        residuals = torch.cat([self.residuals, others - self.basis @ (self.basis.mT @ others)], 1)
        return torch.linalg.solve_triangular(self.root.mT, residuals, upper=True)

    def flipped(self, signs: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s 1+B"]:
        """The same, where the others are the residuals with these ``signs``."""
        kept = (1 - self.basis.square().sum(1, keepdim=True)).clamp(min=LEAST_KEPT)
        return self.weights(signs * self.residuals / kept.sqrt())


def sizes_and_p_values(fitted: FittedField, seed: int) -> tuple[Annotated[Tensor, "q"], Annotated[Tensor, "q"]]:
    """Of the terms that may vary with the location. A block of terms is tested as a whole."""
    rng, basis = np.random.default_rng(seed), fitted.prior.located[0].basis
    rows = _tested_rows(fitted.rows.sites, rng)
    sites, table = fitted.rows.sites[rows], torch.column_stack([fitted.rows.x[rows], fitted.rows.y[rows]])
    columns, is_intercept = table[:, :-1] @ basis.matrix, is_constant(fitted.data.x, basis)
    matrices = {each: _centered(each.kernels, sites) for each in fitted.prior.components}
    of_nodes = KernelMatrices(SameLevel(NODE), sites)
    covariance = torch.eye(len(rows), dtype=table.dtype)
    for component, own in matrices.items():
        own.add_to(covariance, table[:, :-1] @ component.basis.matrix, component.variances)
    tried = [matrices[each] for each in fitted.prior.located if not each.is_of_jumps]
    if fitted.precision is None:  # an earlier release kept only the kernels that it had found
        tried = [_centered(kernels, sites) for kernels in geometric_kernels(fitted.training.space)]

    gaps = many_gaps(sites.charts[:, : GEODESIC + 1], sites.charts[:, : GEODESIC + 1])[GEODESIC]
    contrasts = ClusterContrasts(gaps, times(fitted.rows.rotation, fitted.rows.scales)[rows])
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (len(rows), draw_count(len(rows)))))
    p_values, null = table.new_empty(len(basis.terms)), torch.empty_like(covariance)
    for members in progress(basis.members, "Testing variation", len(basis.members)):
        # What the block's fields explained becomes a node effect, so that each response keeps about its variance.
        own = members.nonzero()[:, 0]
        null.copy_(covariance)
        for component in fitted.prior.located:
            matrices[component].add_to(null, columns[:, own], -component.variances[:, own])
        of_nodes.add_to(null, columns[:, own], fitted.located_variances[None, own])
        if any(is_intercept) and not is_intercept[own[0]]:
            # Flipping contrasts keeps the intercept's jumps in the null, where they cannot pass for a slope's.
            turned = contrasts.of_covariance(null)
            weights = contrasts.undone(_Whitened.of(turned, contrasts.of(table)).flipped(signs))
        else:
            nodes = sites.nodes.contiguous()
            weights = _Whitened.of(null, table).flipped(signs[torch.searchsorted(nodes, nodes)])
        statistics = [
            _score_statistics(tried, sites, column[:, None] * weights) for column in columns[:, own].unbind(1)
        ]
        p_values[own] = p_value(torch.stack(statistics).sum(0))
    return _sizes(fitted, sites, columns, _Whitened.of(covariance, table), rng), p_values


def draw_count(rows: int) -> int:
    return _DRAWS if rows <= _FEWER_FROM else _FEWER_DRAWS


def _centered(kernels: Kernels, sites: Sites) -> KernelMatrices:
    matrices = KernelMatrices(kernels, sites)
    if kernels.is_centered:
        matrices.center(sites.charts.new_full((len(sites),), 1 / len(sites)))
    return matrices


def _score_statistics(
    tried: list[KernelMatrices], sites: Sites, scores: Annotated[Tensor, "s B"]
) -> Annotated[Tensor, "kernels B"]:
    """The sum of ``score_i K_ij score_j`` over pairs of rows on different nodes. Uneven noise does not enter it."""
    numbers = sites.nodes.unique(return_inverse=True)[1]
    within_nodes = scores * torch.zeros_like(scores).index_add_(0, numbers, scores)[numbers]
    return torch.cat([matrices.quadratic_forms(scores) - matrices.diagonal() @ within_nodes for matrices in tried])


def p_value(statistics: Annotated[Tensor, "kernels 1+B"]) -> float:
    """Of the largest standardised statistic. The first column holds the observed ones, and the others the null's."""
    spread = statistics[:, 1:].std(1, keepdim=True)
    if not spread.any():
        return torch.nan
    standardised = (statistics - statistics[:, 1:].mean(1, keepdim=True)) / spread
    largest = standardised.nan_to_num(0, 0, 0).amax(0)
    return int((largest >= largest[0]).sum()) / len(largest)


def _sizes(
    fitted: FittedField, sites: Sites, columns: Annotated[Tensor, "s q"], whitened: _Whitened, rng: np.random.Generator
) -> Annotated[Tensor, "q"]:
    """The root of each coefficient's expected variance over the rows, given the responses.

    That is the variance of its estimates, plus what estimates miss under the prior, which simulated responses show.
    """
    weights = whitened.weights(torch.from_numpy(rng.standard_normal((len(sites), _FEWER_DRAWS))))
    some, located = sites[:: max(1, len(sites) // _SIZED_ROWS)], fitted.prior.located
    covariances = torch.stack([component.between(some, sites) for component in located]).sum(0)
    loadings = located[0].basis.own_loadings
    seen = torch.tensordot(loadings, covariances * columns.mT[:, None] @ weights, 1).var(1, correction=0)
    missed = loadings.square() @ fitted.located_variances - seen[:, 1:].mean(1)
    return (seen[:, 0] + missed.clamp(min=0)).sqrt()


def _tested_rows(sites: Sites, rng: np.random.Generator) -> Annotated[Tensor, "s"]:
    """All, or those of a random sample of the nodes."""
    if len(sites) <= MOST_ROWS:
        return torch.arange(len(sites))
    nodes = sites.nodes.unique(return_inverse=True)[1]
    rank = torch.from_numpy(rng.permutation(int(nodes[-1]) + 1))[nodes]
    return rank.argsort(stable=True)[:MOST_ROWS].sort().values
