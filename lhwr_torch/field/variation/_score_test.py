"""Test that one coefficient is constant while the others may vary. See "The test of variation" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...support._progress import progress
from .._fitted import FittedPrior
from .._prior import Prior, correlation
from ..kernels._charts import FLAT, GEODESIC, RADIAL
from ..kernels._space import FieldSpace, many_gaps
from ..solvers._condensed import times
from ._clusters import ClusterContrasts
from ._dense import DenseRows, Whitened
from ._extent import field_variances

MOST_ROWS = 3500
_DRAWS, _FEWER_DRAWS, _FEWER_FROM = 999, 199, 1000
_SIZED_ROWS = 500


def sizes_and_p_values(fitted: FittedPrior, seed: int) -> tuple[Annotated[Tensor, "p"], Annotated[Tensor, "p"]]:
    """Of the standardised terms."""
    rng = np.random.default_rng(seed)
    rows, p = _tested_rows(fitted, rng), len(fitted.basis)
    space = FieldSpace(fitted.space.charts, fitted.space.rows[rows])
    dense = DenseRows(
        fitted.rows.x[rows], fitted.rows.y[rows], fitted.rows.nodes[rows], many_gaps(space.rows, space.rows)
    )
    values = dense.y.new_full((p,), torch.nan)
    if fitted.prior.sigma2 <= 1e-26 * dense.y.square().mean() or not dense.gaps[FLAT].any():
        return torch.zeros_like(values), values
    kernels, variances = _kernels(space, dense.gaps), field_variances(fitted.prior, space)
    contrasts = ClusterContrasts(dense.gaps[GEODESIC], times(fitted.rows.rotation, fitted.even.scales)[rows])
    draws = _DRAWS if len(rows) <= _FEWER_FROM else _FEWER_DRAWS
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (len(rows), draws)))
    for term in progress(range(p), "Testing variation", p):
        covariance = dense.covariance(_without_fields(fitted.prior, term, variances[term]))
        if fitted.is_intercept.any() and not fitted.is_intercept[term]:
            # Flipping contrasts keeps the intercept's jumps in the null, where they cannot pass for a slope's.
            null = Whitened.of(contrasts.of(contrasts.of(covariance).mT), contrasts.of(dense.table))
            weights = contrasts.undone(_observed_and_flipped(null, signs))
        else:
            by_node = signs[torch.searchsorted(dense.nodes, dense.nodes)]
            weights = _observed_and_flipped(Whitened.of(covariance, dense.table), by_node)
        scores = dense.x[:, term, None] * weights
        values[term] = _p_value(
            torch.stack([_score_statistic(dense, chart, decay, scores) for chart, decay in kernels])
        )
    return _sizes(fitted.prior, variances, dense, rng), values


def _observed_and_flipped(null: Whitened, signs: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "s 1+B"]:
    """``alpha`` for the responses, and for those whose whitened residuals have other signs."""
    kept = (1 - null.basis.square().sum(1, keepdim=True)).clamp(min=0.1)  # the share of its noise in a residual
    return null.weights(torch.cat([null.residuals, signs * null.residuals / kept.sqrt()], 1))


def _p_value(statistics: Annotated[Tensor, "kernels 1+B"]) -> float:
    """Of the largest standardised statistic. The first column holds the observed ones, and the others the null's."""
    spread = statistics[:, 1:].std(1, keepdim=True)
    if not spread.any():
        return torch.nan
    standardised = (statistics - statistics[:, 1:].mean(1, keepdim=True)) / spread
    largest = standardised.nan_to_num(0, 0, 0).amax(0)
    return int((largest >= largest[0]).sum()) / len(largest)


def _sizes(
    prior: Prior, variances: Annotated[Tensor, "p"], dense: DenseRows, rng: np.random.Generator
) -> Annotated[Tensor, "p"]:
    """The root of each term's expected variance over the rows, given the responses.

    That is the variance of its estimates, plus what estimates miss under the prior, which simulated responses show.
    """
    whitened = Whitened.of(dense.covariance(prior), dense.table)
    simulated = torch.from_numpy(rng.standard_normal((len(dense.y), _FEWER_DRAWS)))
    weights = whitened.weights(torch.cat([whitened.residuals, simulated], 1))
    stride = max(1, len(dense.y) // _SIZED_ROWS)
    seen = (prior.with_signal(dense.gaps[:, ::stride], dense.x) @ weights).var(0, correction=0)
    missed = variances - seen[:, 1:].mean(1)
    return (seen[:, 0] + missed.clamp(min=0)).sqrt()


def _tested_rows(fitted: FittedPrior, rng: np.random.Generator) -> Annotated[Tensor, "s"]:
    """All, or those of a random sample of the nodes."""
    nodes = fitted.rows.nodes
    if len(nodes) <= MOST_ROWS:
        return torch.arange(len(nodes))
    rank = torch.from_numpy(rng.permutation(int(nodes[-1]) + 1))[nodes]
    return rank.argsort(stable=True)[:MOST_ROWS].sort().values


def _kernels(space: FieldSpace, gaps: Annotated[Tensor, "c s s"]) -> list[tuple[int, Tensor]]:
    """Charts and decays, from as broad as the data to as narrow as near neighbours."""
    mean, near, kernels = gaps.mean((1, 2)), space.near_gaps(), []
    for chart in (GEODESIC, FLAT):
        broad, narrow = 1 / mean[chart], 1 / near[chart].minimum(mean[chart])
        kernels += [(chart, broad), (chart, (2 * broad * narrow).sqrt()), (chart, 2 * narrow)]
    if len(gaps) > RADIAL and mean[RADIAL] > 1e-6:
        kernels.append((RADIAL, 1 / mean[RADIAL]))
    return kernels


def _without_fields(prior: Prior, term: int, of_fields: Tensor) -> Prior:
    """What the term's fields explained becomes a node effect, so that each response keeps about its variance."""
    variance, node_variance = prior.variance.clone(), prior.node_variance.clone()
    node_variance[term] += of_fields
    variance[:, term] = 0
    return prior._replace(variance=variance, node_variance=node_variance)


def _score_statistic(
    dense: DenseRows, chart: int, decay: Tensor, scores: Annotated[Tensor, "s B"]
) -> Annotated[Tensor, "B"]:
    """The sum of ``score_i R_ij score_j`` over pairs of rows on different nodes. Uneven noise does not enter it."""
    total = scores.new_zeros(scores.shape[1])
    for rows, columns in dense.lower_parts():
        earlier = dense.nodes[rows, None] > dense.nodes[columns]
        correlations = correlation(dense.gaps[chart, rows, columns], decay).mul_(earlier)
        total += (scores[rows] * (correlations @ scores[columns])).sum(0)
    return total
