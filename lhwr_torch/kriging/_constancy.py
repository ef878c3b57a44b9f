"""Test that one coefficient is constant while the others may vary. See "The test of variation" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..fields._charts import FLAT, GEODESIC, RADIAL
from ..fields._space import FieldSpace, many_gaps
from ..support._progress import progress
from ._choosing import Effort, choose_prior
from ._condensed import Condensed, times
from ._dense import DenseRows
from ._fitted import FittedPrior
from ._prior import Prior, correlation

MOST_ROWS = 3500
_DRAWS, _FEWER_DRAWS, _FEWER_FROM = 999, 199, 1000
_SIZED_ROWS = 500
_PREDICTOR_EFFORT = Effort(exact_up_to=400, sample_size=250)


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
    kernels = _kernels(space, dense.gaps)
    draws = _DRAWS if len(rows) <= _FEWER_FROM else _FEWER_DRAWS
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (int(dense.nodes.max()) + 1, draws)))[dense.nodes]
    for term in progress(range(p), "Testing variation", p):
        null = dense.whitened(_without_fields(fitted.prior, term, dense))
        kept = (1 - null.basis.square().sum(1, keepdim=True)).clamp(min=0.1)  # the share of its noise in a residual
        weights = null.weights(torch.cat([null.residuals, signs * null.residuals / kept.sqrt()], 1))
        multiplier = dense.x[:, term] if fitted.is_intercept[term] else _unexpected(fitted, term, rows)
        statistics = torch.stack(
            [_alike(dense, chart, decay, multiplier[:, None] * weights) for chart, decay in kernels]
        )
        spread = statistics[:, 1:].std(1, keepdim=True)
        standardised = (statistics - statistics[:, 1:].mean(1, keepdim=True)) / spread
        largest = standardised.nan_to_num(0, 0, 0).amax(0)
        if spread.any():
            values[term] = (largest >= largest[0]).sum().item() / len(largest)
    return _sizes(fitted.prior, dense, rng), values


def _sizes(prior: Prior, dense: DenseRows, rng: np.random.Generator) -> Annotated[Tensor, "p"]:
    """The root of each term's expected variance over the rows, given the responses.

    That is the variance of its estimates, plus what estimates miss under the prior, which simulated responses show.
    """
    whitened, simulated = dense.whitened(prior), torch.from_numpy(rng.standard_normal((len(dense.y), _FEWER_DRAWS)))
    weights = whitened.weights(torch.cat([whitened.residuals, simulated], 1))
    stride = max(1, len(dense.y) // _SIZED_ROWS)
    seen = (prior.with_signal(dense.gaps[:, ::stride], dense.x) @ weights).var(0, correction=0)
    missed = dense.field_variances(prior) - seen[:, 1:].mean(1)
    return (seen[:, 0] + missed.clamp(min=0)).sqrt()


def _tested_rows(fitted: FittedPrior, rng: np.random.Generator) -> Annotated[Tensor, "s"]:
    """All, or those of a random sample of the nodes."""
    nodes = fitted.rows.nodes
    if len(nodes) <= MOST_ROWS:
        return torch.arange(len(nodes))
    rank = torch.from_numpy(rng.permutation(int(nodes[-1]) + 1))[nodes]
    return rank.argsort(stable=True)[:MOST_ROWS].sort().values


def _unexpected(fitted: FittedPrior, term: int, rows: Annotated[Tensor, "s"]) -> Annotated[Tensor, "s"]:
    """A predictor less what the other nodes predict of it.

    Where neighbours share a predictor's value, a change of the intercept looks like one of the slope, and a test that
    relied on the intercept's model would reject too often. Only departures from the neighbours tell the two apart.
    """
    turn, values = fitted.rows.turn, fitted.x @ fitted.basis[:, term]
    if not fitted.is_intercept.any():
        return fitted.rows.x[rows, term]
    tested, position = fitted.rows.nodes[rows].unique(return_inverse=True)
    of_table = fitted.nodes.unique(return_inverse=True)[1]
    (inside,) = torch.isin(of_table, tested).nonzero(as_tuple=True)
    by_node = Condensed.of(torch.ones_like(values[inside, None]), values[inside], of_table[inside])
    space = FieldSpace(fitted.space.charts, fitted.all_rows.rows[inside[by_node.source]])
    prior, _ = choose_prior(by_node, space, torch.ones(1, dtype=torch.bool), _PREDICTOR_EFFORT)
    errors = (
        DenseRows(by_node.x, by_node.y, by_node.nodes, many_gaps(space.rows, space.rows)).whitened(prior).left_out()
    )
    predicted = (by_node.y - errors) / by_node.x[:, 0]
    return fitted.rows.x[rows, term] - predicted[position] * times(turn, torch.ones_like(values))[rows]


def _kernels(space: FieldSpace, gaps: Annotated[Tensor, "c s s"]) -> list[tuple[int, Tensor]]:
    """Charts and decays, from as broad as the data to as narrow as near neighbours."""
    mean, near, kernels = gaps.mean((1, 2)), space.near_gaps(), []
    for chart in (GEODESIC, FLAT):
        broad, narrow = 1 / mean[chart], 1 / near[chart].minimum(mean[chart])
        kernels += [(chart, broad), (chart, (2 * broad * narrow).sqrt()), (chart, 2 * narrow)]
    if len(gaps) > RADIAL and mean[RADIAL] > 1e-6:
        kernels.append((RADIAL, 1 / mean[RADIAL]))
    return kernels


def _without_fields(prior: Prior, term: int, dense: DenseRows) -> Prior:
    """What the term's fields explained becomes a node effect, so that each response keeps about its variance."""
    variance, node_variance = prior.variance.clone(), prior.node_variance.clone()
    node_variance[term] += dense.field_variances(prior)[term]
    variance[:, term] = 0
    return prior._replace(variance=variance, node_variance=node_variance)


def _alike(dense: DenseRows, chart: int, decay: Tensor, scores: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "B"]:
    """The sum of ``score_i R_ij score_j`` over pairs of rows on different nodes. Uneven noise does not enter it."""
    total = scores.new_zeros(scores.shape[1])
    for rows, columns in dense.lower_parts():
        earlier = dense.nodes[rows, None] > dense.nodes[columns]
        correlations = correlation(dense.gaps[chart, rows, columns], decay).mul_(earlier)
        total += (scores[rows] * (correlations @ scores[columns])).sum(0)
    return total
