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
from ._fitted import FittedPrior
from ._prior import Prior, correlation

MOST_ROWS = 3500
_DRAWS, _FEWER_DRAWS, _FEWER_FROM = 999, 199, 1000
_ROWS_PER_CHUNK, _SIZED_ROWS = 128, 500
_PREDICTOR_EFFORT = Effort(exact_up_to=400, sample_size=250)


def sizes_and_p_values(fitted: FittedPrior, seed: int) -> tuple[Annotated[Tensor, "p"], Annotated[Tensor, "p"]]:
    """Of the standardised terms."""
    rng = np.random.default_rng(seed)
    rows, p = _tested_rows(fitted, rng), len(fitted.basis)
    x, y, nodes = fitted.rows.x[rows], fitted.rows.y[rows], fitted.rows.nodes[rows]
    space = FieldSpace(fitted.space.charts, fitted.space.rows[rows])
    gaps = many_gaps(space.rows, space.rows)
    values = y.new_full((p,), torch.nan)
    if fitted.prior.sigma2 <= 1e-26 * y.square().mean() or not gaps[FLAT].any():
        return torch.zeros_like(values), values
    kernels = _kernels(space, gaps)
    draws = _DRAWS if len(rows) <= _FEWER_FROM else _FEWER_DRAWS
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (int(nodes.max()) + 1, draws)))[nodes]
    for term in progress(range(p), "Testing variation", p):
        weights = _observed_and_flipped(_without_fields(fitted.prior, term, gaps), gaps, x, y, nodes, signs)
        multiplier = x[:, term] if fitted.is_intercept[term] else _unexpected(fitted, term, rows)
        statistics = torch.stack([_alike(gaps[c], decay, nodes, multiplier[:, None] * weights) for c, decay in kernels])
        spread = statistics[:, 1:].std(1, keepdim=True)
        standardised = (statistics - statistics[:, 1:].mean(1, keepdim=True)) / spread
        largest = standardised.nan_to_num(0, 0, 0).amax(0)
        if spread.any():
            values[term] = (largest >= largest[0]).sum().item() / len(largest)
    return _sizes(fitted.prior, gaps, x, y, nodes, rng), values


def _sizes(
    prior: Prior,
    gaps: Annotated[Tensor, "c s s"],
    x: Annotated[Tensor, "s p"],
    y: Annotated[Tensor, "s"],
    nodes: Annotated[Tensor, "s"],
    rng: np.random.Generator,
) -> Annotated[Tensor, "p"]:
    """The root of each field's expected variance over the rows, given the responses.

    That is the variance of its estimates, plus what estimates miss under the prior, which simulated responses show.
    """
    root = _root(prior, gaps, x, nodes)
    whitened = torch.linalg.solve_triangular(root, torch.cat([x, y[:, None]], 1), upper=False)
    basis = torch.linalg.qr(whitened[:, :-1]).Q
    responses = torch.cat([whitened[:, -1:], torch.from_numpy(rng.standard_normal((len(y), _FEWER_DRAWS)))], 1)
    weights = torch.linalg.solve_triangular(root.mT, responses - basis @ (basis.mT @ responses), upper=True)
    stride = max(1, len(y) // _SIZED_ROWS)
    estimates = prior.with_signal(gaps[:, ::stride], x) @ weights
    seen = estimates.var(0, correction=0)
    expected = torch.zeros_like(prior.node_variance)
    for chart, term in prior.fields():
        expected[term] += prior.variance[chart, term] - prior.kernel(gaps[:, ::stride, ::stride], chart, term).mean()
    return (seen[:, 0] + (expected - seen[:, 1:].mean(1)).clamp(min=0)).sqrt()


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
    root = _root(prior, many_gaps(space.rows, space.rows), by_node.x, by_node.nodes)
    inverse = torch.cholesky_inverse(root)
    solved = inverse @ by_node.x[:, 0]
    projection = inverse.addr_(solved, solved, alpha=-1 / float(solved @ by_node.x[:, 0]))
    predicted = (by_node.y - projection @ by_node.y / projection.diagonal()) / by_node.x[:, 0]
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


def _without_fields(prior: Prior, term: int, gaps: Annotated[Tensor, "c s s"]) -> Prior:
    """What the term's fields explained becomes a node effect, so that each response keeps about its variance."""
    variance, node_variance = prior.variance.clone(), prior.node_variance.clone()
    stride = max(1, gaps.shape[1] // 300)
    for chart in variance[:, term].nonzero()[:, 0].tolist():
        node_variance[term] += variance[chart, term] - prior.kernel(gaps[:, ::stride], chart, term).mean()
    variance[:, term] = 0
    return prior._replace(variance=variance, node_variance=node_variance)


def _root(
    prior: Prior, gaps: Annotated[Tensor, "c s s"], x: Annotated[Tensor, "s p"], nodes: Annotated[Tensor, "s"]
) -> Annotated[Tensor, "s s"]:
    """The Cholesky factor of the responses' covariance, which reads only the lower triangle."""
    covariance = prior.of_noise(x, nodes)
    for start in range(0, len(x), _ROWS_PER_CHUNK):
        part, stop = slice(start, start + _ROWS_PER_CHUNK), start + _ROWS_PER_CHUNK
        covariance[part, :stop] += prior.of_signal(gaps[:, part, :stop], x[part], x[:stop])
    return torch.linalg.cholesky(covariance)


def _observed_and_flipped(
    null: Prior,
    gaps: Annotated[Tensor, "c s s"],
    x: Annotated[Tensor, "s p"],
    y: Annotated[Tensor, "s"],
    nodes: Annotated[Tensor, "s"],
    signs: Annotated[Tensor, "s B"],
) -> Annotated[Tensor, "s 1+B"]:
    """``alpha`` of the responses, and of others whose whitened residuals have had their signs flipped."""
    root = _root(null, gaps, x, nodes)
    whitened = torch.linalg.solve_triangular(root, torch.cat([x, y[:, None]], 1), upper=False)
    basis = torch.linalg.qr(whitened[:, :-1]).Q
    residuals = whitened[:, -1:] - basis @ (basis.mT @ whitened[:, -1:])
    flipped = signs * residuals / (1 - basis.square().sum(1, keepdim=True)).clamp(min=0.1).sqrt()
    flipped -= basis @ (basis.mT @ flipped)
    return torch.linalg.solve_triangular(root.mT, torch.cat([residuals, flipped], 1), upper=True)


def _alike(
    gaps: Annotated[Tensor, "s s"], decay: Tensor, nodes: Annotated[Tensor, "s"], scores: Annotated[Tensor, "s B"]
) -> Annotated[Tensor, "B"]:
    """The sum of ``score_i R_ij score_j`` over pairs of rows on different nodes. Uneven noise does not enter it."""
    total = scores.new_zeros(scores.shape[1])
    for start in range(0, len(scores), _ROWS_PER_CHUNK):
        part, stop = slice(start, start + _ROWS_PER_CHUNK), start + _ROWS_PER_CHUNK
        earlier = correlation(gaps[part, :stop], decay).mul_(nodes[part, None] > nodes[:stop])
        total += (scores[part] * (earlier @ scores[:stop])).sum(0)
    return total
