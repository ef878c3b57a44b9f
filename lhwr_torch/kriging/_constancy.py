"""Test that one coefficient is constant while the others may vary. See "The test of variation" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..fields._charts import FLAT, GEODESIC, RADIAL
from ..fields._space import FieldSpace, many_gaps
from ..support._progress import progress
from ._fitted import FittedPrior
from ._prior import Prior, correlation

MOST_ROWS = 3500
_DRAWS, _FEWER_DRAWS, _FEWER_FROM = 999, 199, 1000
_ROWS_PER_CHUNK = 128


def constancy_p_values(fitted: FittedPrior, seed: int) -> Annotated[Tensor, "p"]:
    rng = np.random.default_rng(seed)
    rows, p = _tested_rows(fitted, rng), len(fitted.basis)
    x, y, nodes = fitted.rows.x[rows], fitted.rows.y[rows], fitted.rows.nodes[rows]
    space = FieldSpace(fitted.space.charts, fitted.space.rows[rows])
    gaps = many_gaps(space.rows, space.rows)
    values = y.new_full((p,), torch.nan)
    if fitted.prior.sigma2 <= 1e-26 * y.square().mean() or not gaps[FLAT].any():
        return values
    kernels = _kernels(space, gaps)
    draws = _DRAWS if len(rows) <= _FEWER_FROM else _FEWER_DRAWS
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (int(nodes.max()) + 1, draws)))[nodes]
    # The table's intercept is the one at x = 0, so under its null the slopes vary about zero, and not about the mean.
    uncentered = x @ torch.linalg.solve(fitted.basis, torch.diag(fitted.basis.diagonal()))
    for term in progress(range(p), "Testing variation", p):
        design = uncentered if fitted.is_intercept[term] else x
        null = _without_fields(fitted.prior, term, gaps)
        weights = _observed_and_flipped(null, gaps, design, y, nodes, signs)
        statistics = torch.stack(
            [_alike(gaps[c], decay, nodes, design[:, term, None] * weights) for c, decay in kernels]
        )
        spread = statistics[:, 1:].std(1, keepdim=True)
        standardised = (statistics - statistics[:, 1:].mean(1, keepdim=True)) / spread
        largest = standardised.nan_to_num(0, 0, 0).amax(0)
        if spread.any():
            values[term] = (largest >= largest[0]).sum().item() / len(largest)
    return values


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


def _without_fields(prior: Prior, term: int, gaps: Annotated[Tensor, "c s s"]) -> Prior:
    """What the term's fields explained becomes a node effect, so that each response keeps about its variance."""
    variance, node_variance = prior.variance.clone(), prior.node_variance.clone()
    stride = max(1, gaps.shape[1] // 300)
    for chart in variance[:, term].nonzero()[:, 0].tolist():
        node_variance[term] += variance[chart, term] - prior.kernel(gaps[:, ::stride], chart, term).mean()
    variance[:, term] = 0
    return prior._replace(variance=variance, node_variance=node_variance)


def _observed_and_flipped(
    null: Prior,
    gaps: Annotated[Tensor, "c s s"],
    x: Annotated[Tensor, "s p"],
    y: Annotated[Tensor, "s"],
    nodes: Annotated[Tensor, "s"],
    signs: Annotated[Tensor, "s B"],
) -> Annotated[Tensor, "s 1+B"]:
    """``alpha`` of the responses, and of others whose whitened residuals have had their signs flipped."""
    covariance = null.of_noise(x, nodes)
    for start in range(0, len(y), _ROWS_PER_CHUNK):
        part, stop = slice(start, start + _ROWS_PER_CHUNK), start + _ROWS_PER_CHUNK
        covariance[part, :stop] += null.of_signal(gaps[:, part, :stop], x[part], x[:stop])  # the factor reads no more
    root = torch.linalg.cholesky(covariance)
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
