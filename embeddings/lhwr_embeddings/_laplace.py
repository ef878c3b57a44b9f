"""The Laplace covariance: the inverse of the Fisher information plus the prior's precision, given r0 and T."""

import operator
from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.geometry import _ball
from lhwr_torch.representation._isometries import without_rigid_motion
from lhwr_torch.representation._normal import from_normal, stretch, stretch_matrix
from lhwr_torch.support._threads import over_ranges

from ._conjugate_gradients import solve
from ._likelihood import Likelihood, State
from ._manifolds import chart_of
from ._pair_terms import Pairs

DENSE_UP_TO = 4000  # coordinates
_DRAWS_PER_BATCH, _PAIRS_PER_CHUNK = 16, 1 << 19


def laplace_covariance(likelihood: Likelihood, state: State, draws: int) -> tuple[LocationCovariance, list[str]]:
    """Exact for a small graph. For a large one, ``draws`` random vectors with that covariance stand for it."""
    (n, d), pairs, prior = state.q.shape, likelihood.pairs(state)[2], likelihood.spread**-2
    pairs = pairs if pairs.mirrored else pairs.lower_half()
    root = operator.add(*_roots(state, state.q, pairs))
    exact, converged = n * d <= DENSE_UP_TO and not likelihood.source.sampled, True
    if exact:
        precision = torch.from_numpy((root.T @ root).toarray())
        precision.diagonal().mul_(1 + 1e-12).add_(prior)
        identity = torch.eye(n * d, dtype=torch.float64)
        factor = torch.linalg.solve_triangular(torch.linalg.cholesky(precision).mT, identity, upper=True)
    scores = likelihood.score(state)
    if not exact:
        factor, converged = _drawn_factor(root, prior, likelihood.information(state.q, scores), draws, likelihood.rng)
    in_frame = stretch_matrix(state.q) @ factor.unflatten(0, (n, d))
    factor = without_rigid_motion(from_normal(state.q), in_frame, torch.from_numpy(scores.information))
    note = "The solver behind the covariance stopped early, so broad errors of the layout may be understated."
    return LocationCovariance(factor, None, None if exact else draws), [note] * (not converged)


def _drawn_factor(
    root: sparse.csr_array, prior: float, blocks: Annotated[Tensor, "n d d"], draws: int, rng: np.random.Generator
) -> tuple[Annotated[Tensor, "n*d draws"], bool]:
    """With ``H = R'R + prior``, the solution of ``H x = R'e + sqrt(prior) e'`` has the covariance ``H^-1``."""
    n, size = len(blocks), root.shape[1]
    # In coordinates that whiten each node's own block, the system is well conditioned enough for float32.
    whiten = torch.linalg.inv(torch.linalg.cholesky(blocks)).mT.contiguous().numpy()
    scale = sparse.bsr_array((whiten, np.arange(n), np.arange(n + 1)), shape=(size, size)).tocsr()
    whole = sparse.vstack([root @ scale, prior**0.5 * scale], format="csr").astype(np.float32)
    precision, streams = (whole.T @ whole).tocsr(), rng.spawn(draws)

    def batch(first: int, last: int) -> tuple[np.ndarray, bool]:
        right = [whole.T @ stream.standard_normal(whole.shape[0], np.float32) for stream in streams[first:last]]
        return solve(precision, np.stack(right, 1))

    solutions, converged = zip(*over_ranges(batch, draws, _DRAWS_PER_BATCH), strict=True)
    return torch.from_numpy(scale @ np.hstack(solutions) / draws**0.5), all(converged)


def placed_covariance(likelihood: Likelihood, state: State, known: LocationCovariance) -> LocationCovariance:
    """The joint covariance of the anchors, then the placed points.

    A placed point follows the errors of the anchors that hold it, and adds an error of its own.
    """
    assert likelihood.anchors is not None
    (m, d), scale = state.q.shape, stretch_matrix(state.q)
    inverse = torch.linalg.inv(likelihood.information(state.q, likelihood.score(state)))
    own, other = _roots(state, likelihood.anchors, likelihood.pairs(state)[2])
    factor = known.internal.root()
    anchor_errors = (stretch_matrix(likelihood.anchors, -1) @ factor).flatten(0, 1)
    pull = torch.from_numpy((own.T @ other) @ anchor_errors.numpy()).unflatten(0, (m, d))
    blocks = scale @ inverse @ scale
    return LocationCovariance(
        torch.cat([factor, -scale @ inverse @ pull]),
        torch.cat([blocks.new_zeros(len(likelihood.anchors), d, d), blocks]),
        known.internal.draws,
    )


def _roots(
    state: State, nodes: Annotated[Tensor, "n d"], pairs: Pairs
) -> tuple[Annotated[sparse.csr_array, "pairs m*d"], Annotated[sparse.csr_array, "pairs n*d"]]:
    """For each pair, its standard deviation times the gradient of its log-odds at either end.

    The sum of the two is a square root of the information, in normal coordinates.
    """
    d, ends = nodes.shape[1], (torch.from_numpy(pairs.owner), torch.from_numpy(pairs.partner).long())
    charts, values = (chart_of(state.q), chart_of(nodes)), nodes.new_empty(2, len(pairs.partner), d)
    for first in range(0, len(pairs.partner), _PAIRS_PER_CHUNK):
        part = slice(first, first + _PAIRS_PER_CHUNK)
        here, there = charts[0][ends[0][part]], charts[1][ends[1][part]]
        p = torch.sigmoid(state.a - state.b * _ball.squared_distance(_ball.separation(here, there)).sqrt())
        deviation = state.b * (torch.from_numpy(pairs.weight[part]) * p * (1 - p)).sqrt()[:, None]
        for side, (q, direction) in enumerate([(state.q, _ball.log(here, there)), (nodes, _ball.log(there, here))]):
            values[side, part] = deviation * stretch(q[ends[side][part]], torch.nn.functional.normalize(direction))

    def matrix(side: int, width: int) -> sparse.csr_array:
        columns = (d * ends[side][:, None] + torch.arange(d)).flatten().numpy()
        start = np.arange(0, len(columns) + 1, d)
        return sparse.csr_array((values[side].flatten().numpy(), columns, start), shape=(len(start) - 1, width))

    return matrix(0, state.q.numel()), matrix(1, nodes.numel())
