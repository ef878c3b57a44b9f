"""How the optimum answers the loss of a link. See "Link influence" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from lhwr_torch.internal import differentiating, ordinary, stretch, warn

from ..shared._manifolds import chart_of
from ._information import information_root
from ._loss import log_odds
from ._model import Likelihood, State
from ._pair_terms import score

_TOLERANCE, _MOST_STEPS = 1e-3, 2000
_PARTING_STEPS, _LINKS_PER_CHUNK = 20, 50_000


@differentiating()
def changes_without_links(
    likelihood: Likelihood, state: State, gradient: Annotated[Tensor, "N d"], ends: Annotated[Tensor, "L 2"]
) -> Annotated[ndarray, "L"]:
    """Of a function of the locations that has this ``gradient``, in frame coordinates."""
    state, ends = state._replace(q=ordinary(state.q)), ordinary(ends)
    points, nodes, pairs = likelihood.terms(state)
    pairs = pairs if pairs.mirrored else pairs.lower_half()
    at_owner, at_partner = information_root(state, state.q, pairs)
    blocks = likelihood.precision_blocks(state.q, score(points, nodes, pairs, state.a, state.b))
    by_force = _solved(at_owner + at_partner, likelihood.spread**-2, blocks, stretch(state.q, gradient))
    changes = [
        (by_force[part] * _forces(state._replace(q=state.q[part]), blocks[part])).sum((1, 2))
        for part in ends.split(_LINKS_PER_CHUNK)
    ]
    return torch.cat(changes).numpy()


def _solved(
    root: Annotated[sparse.csr_array, "pairs N*d"],
    prior_precision: float,
    blocks: Annotated[Tensor, "N d d"],
    right: Annotated[Tensor, "N d"],
) -> Annotated[Tensor, "N d"]:
    """``H^-1 right``, by conjugate gradients in coordinates that whiten each node's own block."""
    whitening, transposed = torch.linalg.inv(torch.linalg.cholesky(blocks)).mT.numpy(), root.T

    def unwhitened(vector: ndarray) -> ndarray:
        return np.einsum("nab,nb->na", whitening, vector.reshape(right.shape)).ravel()

    def whitened(vector: ndarray) -> ndarray:
        return np.einsum("nab,na->nb", whitening, vector.reshape(right.shape)).ravel()

    def times(vector: ndarray) -> ndarray:
        step = unwhitened(vector)
        return whitened(transposed @ (root @ step) + prior_precision * step)

    operator = LinearOperator((right.numel(), right.numel()), times, dtype=np.float64)
    solution, steps_without_success = cg(operator, whitened(right.numpy()), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    if steps_without_success:
        warn("The solver behind the influences stopped early, so those of links far from these rows are rough.")
    return torch.from_numpy(unwhitened(solution)).view_as(right)


def _forces(ends: State, blocks: Annotated[Tensor, "L 2 d d"]) -> Annotated[Tensor, "L 2 d"]:
    """The change of the score that would move both ends of each link as its loss does. ``ends.q`` is ``[L, 2, d]``.

    To first order it is minus the gradient of the link's log-odds. But two near nodes repel each other far less once
    they have parted, so the pair's own term is kept exact, beside a quadratic for all others.
    """
    odds, slope = _odds_and_slope(ends)
    probability = odds.sigmoid()
    variance = probability * (1 - probability)
    others = blocks - variance[..., None] * slope[..., :, None] * slope[..., None, :]
    inverse, pull = torch.linalg.inv(others), (1 - probability) * slope
    move = torch.zeros_like(slope)
    for step in range(_PARTING_STEPS):
        new_odds, new_slope = _odds_and_slope(ends._replace(q=ends.q + move))
        new_probability = new_odds.sigmoid()
        # A step of Fisher scoring, with the pair's own information added by the formula of Sherman and Morrison.
        plain, along = move + _times(inverse, pull + new_probability * new_slope), _times(inverse, new_slope)
        weight = new_probability * (1 - new_probability)
        scoring = plain - along * weight * _inner(new_slope, plain) / (1 + weight * _inner(new_slope, along))
        move = move - scoring * 2 / (step + 4)  # ever shorter, since the slope turns quickly between near nodes
    return _times(others, move) + variance * slope * _inner(slope, move)


def _odds_and_slope(ends: State) -> tuple[Annotated[Tensor, "L 1 1"], Annotated[Tensor, "L 2 d"]]:
    with torch.enable_grad():
        q = ends.q.detach().requires_grad_()
        odds = log_odds(*chart_of(q).unbind(1), ends.a, ends.b)
        return odds.detach()[:, None, None], torch.autograd.grad(odds.sum(), q)[0]


def _times(matrices: Annotated[Tensor, "L 2 d d"], vectors: Annotated[Tensor, "L 2 d"]) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _inner(left: Annotated[Tensor, "L 2 d"], right: Annotated[Tensor, "L 2 d"]) -> Annotated[Tensor, "L 1 1"]:
    return (left * right).sum((1, 2), keepdim=True)
