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
from ._information import information_root, whitened_root, whitening_of
from ._loss import log_odds
from ._model import Likelihood, State
from ._pair_terms import score

_TOLERANCE, _MOST_STEPS = 1e-3, 2000
_PARTING_STEPS, _LINKS_PER_CHUNK = 20, 50_000
_MOST_STANDARD_ERRORS = 3.0  # a quadratic describes a node's other pairs no farther
_LEAST_LEFT = 0.01  # the share of a node's information that is taken to remain without one link


@differentiating()
def changes_without_links(
    likelihood: Likelihood, state: State, gradient: Annotated[Tensor, "N d"], ends: Annotated[Tensor, "L 2"]
) -> Annotated[ndarray, "L"]:
    """Of a function of the locations with this ``gradient``, in frame coordinates.

    All steps are measured in each node's own standard errors, given the other nodes.
    """
    state, ends = state._replace(q=ordinary(state.q)), ordinary(ends)
    points, nodes, pairs = likelihood.terms(state)
    pairs = pairs if pairs.mirrored else pairs.lower_half()
    at_owner, at_partner = information_root(state, state.q, pairs)
    blocks = likelihood.precision_blocks(state.q, score(points, nodes, pairs, state.a, state.b))
    whitening = whitening_of(blocks)
    right = _times(whitening.mT, stretch(state.q, gradient))
    by_force = _solved(whitened_root(at_owner + at_partner, likelihood.spread**-2, whitening), right)
    changes = [
        (by_force[part] * _forces(state._replace(q=state.q[part]), whitening[part])).sum((1, 2))
        for part in ends.split(_LINKS_PER_CHUNK)
    ]
    return torch.cat(changes).numpy()


def _solved(root: Annotated[sparse.csr_array, "rows N*d"], right: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "N d"]:
    """``(root' root)^-1 right``."""
    transposed = root.T
    gram = LinearOperator((right.numel(), right.numel()), lambda vector: transposed @ (root @ vector), dtype=np.float64)
    solution, steps_without_success = cg(gram, right.flatten().numpy(), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    if steps_without_success:
        warn("The solver behind the influences stopped early, so those of links far from these rows are rough.")
    return torch.from_numpy(solution).view_as(right)


def _forces(ends: State, whitening: Annotated[Tensor, "L 2 d d"]) -> Annotated[Tensor, "L 2 d"]:
    """The change of the score that would move both ends of each link as its loss does. ``ends.q`` is ``[L, 2, d]``.

    To first order it is minus the gradient of the link's log-odds. But two near nodes repel each other far less once
    they have parted, so the pair's own term is kept exact, beside a quadratic for all others.
    """

    def after(move: Annotated[Tensor, "L 2 d"]) -> tuple[Annotated[Tensor, "L 1 1"], Annotated[Tensor, "L 2 d"]]:
        odds, slope = _odds_and_slope(ends._replace(q=ends.q + _times(whitening, move)))
        return odds.sigmoid(), _times(whitening.mT, slope)

    move = torch.zeros_like(ends.q)
    probability, slope = after(move)
    own = _shortened((probability * (1 - probability)).sqrt() * slope, (1 - _LEAST_LEFT) ** 0.5)
    others = torch.eye(own.shape[2], dtype=own.dtype) - own[..., :, None] * own[..., None, :]
    inverse, pull = torch.linalg.inv(others), (1 - probability) * slope
    for step in range(_PARTING_STEPS):
        probability, slope = after(move)
        # A step of Fisher scoring, with the pair's own information added by the formula of Sherman and Morrison.
        plain, along = move + _times(inverse, pull + probability * slope), _times(inverse, slope)
        variance = probability * (1 - probability)
        scoring = plain - along * variance * _inner(slope, plain) / (1 + variance * _inner(slope, along))
        # The steps grow ever shorter, since the slope turns quickly between near nodes.
        move = _shortened(move - _shortened(scoring, _MOST_STANDARD_ERRORS) * 2 / (step + 4), _MOST_STANDARD_ERRORS)
    return _times(others, move) + own * _inner(own, move)


def _shortened(vectors: Annotated[Tensor, "... d"], most: float) -> Annotated[Tensor, "... d"]:
    return vectors * (most / vectors.norm(dim=-1, keepdim=True)).nan_to_num(1).clamp(max=1)


def _odds_and_slope(ends: State) -> tuple[Annotated[Tensor, "L 1 1"], Annotated[Tensor, "L 2 d"]]:
    with torch.enable_grad():
        q = ends.q.detach().requires_grad_()
        odds = log_odds(*chart_of(q).unbind(1), ends.a, ends.b)
        return odds.detach()[:, None, None], torch.autograd.grad(odds.sum(), q)[0]


def _times(matrices: Annotated[Tensor, "... d d"], vectors: Annotated[Tensor, "... d"]) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _inner(left: Annotated[Tensor, "L 2 d"], right: Annotated[Tensor, "L 2 d"]) -> Annotated[Tensor, "L 1 1"]:
    return (left * right).sum((1, 2), keepdim=True)
