"""The Laplace covariance: the inverse of the Fisher information plus the prior's precision, given r0 and T."""

from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.geometry import _ball
from lhwr_torch.representation._isometries import without_rigid_motion
from lhwr_torch.representation._normal import from_normal, stretch, stretch_matrix

from ._likelihood import Likelihood, State
from ._manifolds import chart_of
from ._pair_terms import Pairs


def laplace_covariance(likelihood: Likelihood, state: State) -> LocationCovariance:
    (n, d), pairs = state.q.shape, likelihood.pairs(state)[2]
    own, other = _roots(state, state.q, pairs, 1.0 if pairs.mirrored else 0.5)
    root = own + other
    precision = torch.from_numpy((root.T @ root).toarray())
    precision.diagonal().mul_(1 + 1e-12).add_(likelihood.spread**-2)
    identity = torch.eye(n * d, dtype=torch.float64)
    factor = torch.linalg.solve_triangular(torch.linalg.cholesky(precision).mT, identity, upper=True)
    in_frame = stretch_matrix(state.q) @ factor.unflatten(0, (n, d))
    weights = torch.from_numpy(likelihood.score(state).information)
    return LocationCovariance(without_rigid_motion(from_normal(state.q), in_frame, weights))


def placed_covariance(likelihood: Likelihood, state: State, known: LocationCovariance) -> LocationCovariance:
    """The joint covariance of the anchors, then the placed points.

    A placed point follows the errors of the anchors that hold it, and adds an error of its own.
    """
    assert likelihood.anchors is not None
    (m, d), scale = state.q.shape, stretch_matrix(state.q)
    inverse = torch.linalg.inv(likelihood.information(state.q, likelihood.score(state)))
    own, other = _roots(state, likelihood.anchors, likelihood.pairs(state)[2], 1.0)
    factor = known._full_factor()
    anchor_errors = (stretch_matrix(likelihood.anchors, -1) @ factor).flatten(0, 1)
    pull = torch.from_numpy((own.T @ other) @ anchor_errors.numpy()).unflatten(0, (m, d))
    blocks = scale @ inverse @ scale
    return LocationCovariance(
        torch.cat([factor, -scale @ inverse @ pull]),
        torch.cat([blocks.new_zeros(len(likelihood.anchors), d, d), blocks]),
        known._draws,
    )


def _roots(
    state: State, nodes: Annotated[Tensor, "n d"], pairs: Pairs, share: float
) -> tuple[Annotated[sparse.csr_array, "pairs m*d"], Annotated[sparse.csr_array, "pairs n*d"]]:
    """For each pair, its standard deviation times the gradient of its log-odds at either end.

    The sum of the two is a square root of the information, in normal coordinates.
    """
    d, owner, partner = nodes.shape[1], torch.from_numpy(pairs.owner), torch.from_numpy(pairs.partner).long()
    here, there = chart_of(state.q)[owner], chart_of(nodes)[partner]
    p = torch.sigmoid(state.a - state.b * _ball.squared_distance(_ball.separation(here, there)).sqrt())
    deviation = state.b * (share * torch.from_numpy(pairs.weight) * p * (1 - p)).sqrt()

    def side(q: Tensor, index: Tensor, direction: Tensor) -> sparse.csr_array:
        values = deviation[:, None] * stretch(q[index], torch.nn.functional.normalize(direction))
        columns = (d * index[:, None] + torch.arange(d)).flatten().numpy()
        start = np.arange(0, len(columns) + 1, d)
        return sparse.csr_array((values.flatten().numpy(), columns, start), shape=(len(index), q.numel()))

    return side(state.q, owner, _ball.log(here, there)), side(nodes, partner, _ball.log(there, here))
