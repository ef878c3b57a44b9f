"""How the optimum answers the loss of a link. See "Link influence" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from lhwr_torch.internal import differentiating, ordinary, stretch_matrix, warn

from ..shared._manifolds import chart_of
from ._information import information_root, whitened_root, whitening_of
from ._loss import log_odds
from ._model import Likelihood, State
from ._pair_terms import score

_TOLERANCE, _MOST_STEPS = 1e-3, 2000
# A far clique can swing as a whole over thousands of its members' standard errors, where nothing is linear.
_LEAST_STIFFNESS = 1e-3
_PARTING_STEPS, _LINKS_PER_CHUNK = 20, 50_000
_MOST_STANDARD_ERRORS = 3.0  # a quadratic describes a node's other pairs no farther
_LONGEST_MOVE = 2.0  # in normal coordinates; no estimate is linear in a location beyond that
_LEAST_LEFT = 0.01  # the share of a node's information that is taken to remain without one link


class Optimum:
    """All steps here are measured in each node's own standard errors, given the other nodes."""

    @differentiating()
    def __init__(self, likelihood: Likelihood, state: State) -> None:
        self._state = state = state._replace(q=ordinary(state.q))
        points, nodes, pairs = likelihood.terms(state)
        at_owner, at_partner = information_root(state, state.q, pairs)
        blocks = likelihood.precision_blocks(state.q, score(points, nodes, pairs, state.a, state.b))
        self._whitening = whitening_of(blocks)
        self._root = whitened_root(at_owner + at_partner, likelihood.spread**-2, self._whitening)
        # Each node's steps of one standard error, in frame coordinates.
        self.steps: Annotated[Tensor, "N d d"] = stretch_matrix(state.q) @ self._whitening

    @differentiating()
    def changes_without_links(
        self, gradient: Annotated[Tensor, "N d"], ends: Annotated[Tensor, "L 2"]
    ) -> Annotated[ndarray, "L"]:
        """Of a function of the locations with this ``gradient``, in frame coordinates."""
        direct = _times(self.steps.mT, gradient)
        indirect, changes = _solved(self._root, direct) - direct, []
        for part in ordinary(ends).split(_LINKS_PER_CHUNK):
            forces, slopes = _forces(self._state._replace(q=self._state.q[part]), self._whitening[part])
            # The other nodes feel only what acts along the link. The rest would push a small component as a whole.
            along = slopes * (_inner(slopes, forces) / _inner(slopes, slopes)).nan_to_num(0)
            changes.append((direct[part] * forces + indirect[part] * along).sum((1, 2)))
        return torch.cat(changes).numpy()


def _solved(root: Annotated[sparse.csr_array, "rows N*d"], right: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "N d"]:
    """``(root' root)^-1 right``, with the softest modes stiffened."""
    transposed = root.T

    def times(vector: ndarray) -> ndarray:
        return transposed @ (root @ vector) + _LEAST_STIFFNESS * vector

    gram = LinearOperator((right.numel(), right.numel()), times, dtype=np.float64)
    solution, steps_without_success = cg(gram, right.flatten().numpy(), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    if steps_without_success:
        warn("The solver behind the influences stopped early, so those of links far from these rows are rough.")
    return torch.from_numpy(solution).view_as(right)


def _forces(
    ends: State, whitening: Annotated[Tensor, "L 2 d d"]
) -> tuple[Annotated[Tensor, "L 2 d"], Annotated[Tensor, "L 2 d"]]:
    """The change of the score that moves each link's ends as its loss would, and the gradient of its log-odds.

    To first order the two are opposite. But near nodes repel each other far less once they have parted, so the pair's
    own term is kept exact, beside a quadratic for all others. ``ends.q`` is ``[L, 2, d]``.
    """

    def after(move: Annotated[Tensor, "L 2 d"]) -> tuple[Annotated[Tensor, "L 1 1"], Annotated[Tensor, "L 2 d"]]:
        odds, slope = _odds_and_slope(ends._replace(q=ends.q + _times(whitening, move)))
        return odds.sigmoid(), _times(whitening.mT, slope)

    move = torch.zeros_like(ends.q)
    probability, first_slope = after(move)
    own = _shortened((probability * (1 - probability)).sqrt() * first_slope, (1 - _LEAST_LEFT) ** 0.5)
    others = torch.eye(own.shape[2], dtype=own.dtype) - own[..., :, None] * own[..., None, :]
    inverse, pull = torch.linalg.inv(others), (1 - probability) * first_slope
    for step in range(_PARTING_STEPS):
        probability, slope = after(move)
        # A step of Fisher scoring, with the pair's own information added by the formula of Sherman and Morrison.
        plain, along = move + _times(inverse, pull + probability * slope), _times(inverse, slope)
        variance = probability * (1 - probability)
        scoring = plain - along * variance * _inner(slope, plain) / (1 + variance * _inner(slope, along))
        # The steps grow ever shorter, since the slope turns quickly between near nodes.
        move = _shortened(move - _shortened(scoring, _MOST_STANDARD_ERRORS) * 2 / (step + 4), _MOST_STANDARD_ERRORS)
    move *= (_LONGEST_MOVE / _times(whitening, move).norm(dim=2, keepdim=True)).clamp(max=1)
    return _times(others, move) + own * _inner(own, move), first_slope


def _shortened(vectors: Annotated[Tensor, "... d"], most: float) -> Annotated[Tensor, "... d"]:
    return vectors * (most / vectors.norm(dim=-1, keepdim=True)).nan_to_num(1).clamp(max=1)


def _odds_and_slope(ends: State) -> tuple[Annotated[Tensor, "L 1 1"], Annotated[Tensor, "L 2 d"]]:
    with torch.enable_grad():
        q = ends.q.detach().requires_grad_()
        charts = chart_of(q)
        odds = log_odds(charts[:, 0], charts[:, 1], ends.a, ends.b)
        return odds.detach()[:, None, None], torch.autograd.grad(odds.sum(), q)[0]


def _times(matrices: Annotated[Tensor, "... d d"], vectors: Annotated[Tensor, "... d"]) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _inner(left: Annotated[Tensor, "L 2 d"], right: Annotated[Tensor, "L 2 d"]) -> Annotated[Tensor, "L 1 1"]:
    return (left * right).sum((1, 2), keepdim=True)
