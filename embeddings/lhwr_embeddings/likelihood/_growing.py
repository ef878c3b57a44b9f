"""Start a layout from the one in fewer dimensions. See "The link likelihood" in docs/methods.md."""

import torch

from ._ascent import ascend, improve
from ._model import Likelihood, State

_ROUNDS, _STEPS = 2, 60
# A point leaves its old space by a few of its standard errors, but by no more than a share of its radius.
_STANDARD_ERRORS, _SHARE_OF_RADIUS = 4.0, 0.3


def grow(likelihood: Likelihood, state: State, dim: int) -> State:
    """Double the dimension until it is ``dim``, and train after each doubling."""
    while state.q.shape[1] < dim:
        state = _widened(likelihood, state, min(2 * state.q.shape[1], dim))
        state = ascend(likelihood, improve(likelihood, state, _ROUNDS), _STEPS)
    return state


def _widened(likelihood: Likelihood, state: State, dim: int) -> State:
    """Turn each point a little toward the new axes, at random. With zeros there, the gradient would never use them."""
    q = state.q
    added = dim - q.shape[1]
    radii = q.norm(dim=1)
    blocks, outward = likelihood.precision_blocks(q, likelihood.score(state)), torch.nn.functional.normalize(q)
    sideways = torch.eye(q.shape[1], dtype=q.dtype) - outward[:, :, None] * outward[:, None]
    mean_sideways_precision = (blocks * sideways).sum((1, 2)) / (q.shape[1] - 1)
    standard_error = mean_sideways_precision.rsqrt()
    length = torch.minimum(_STANDARD_ERRORS * standard_error, _SHARE_OF_RADIUS * radii)
    noise = torch.from_numpy(likelihood.rng.standard_normal((len(q), added))) / added**0.5
    direction = torch.nn.functional.normalize(torch.cat([q, length[:, None] * noise], 1))
    return state._replace(q=radii[:, None] * direction)
