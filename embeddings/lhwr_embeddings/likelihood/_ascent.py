"""The moves that raise the posterior of the link model. See "The link likelihood" in docs/methods.md."""

import math
from collections.abc import Callable
from functools import wraps
from operator import itemgetter
from typing import Annotated, ParamSpec

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from lhwr_torch.internal import ordinary, progress

from ..shared._manifolds import Steps, geoopt
from ._model import Likelihood, State, link_scoring_step
from ._pair_terms import link_score, log_likelihoods, score
from ._point_terms import charts, trusted_steps

P = ParamSpec("P")

_RATE, _MOMENTUM = 0.35, 0.85
_STEPS_PER_ROUND = 15
_STEPS_PER_SAMPLE = 3  # of the pairs of a large graph
_NEIGHBORS_TRIED = 6
_SHRINK, _GROW = 0.93, 1.07
_LEAST_B = 0.1  # links must grow rarer with distance
_LARGEST_SHARE_OF_B = 0.1
_FIRST_LINK_STEPS, _LATER_LINK_STEPS = 8, 3
_HALVINGS = 8


def _without_autograd(move: Callable[P, State]) -> Callable[P, State]:
    """The scores are analytic, and on a small graph autograd's bookkeeping would take a quarter of the time."""

    @wraps(move)
    def run(*arguments: P.args, **options: P.kwargs) -> State:
        with torch.inference_mode():
            state = move(*arguments, **options)
        return state._replace(q=ordinary(state.q))

    return run


@_without_autograd
def improve(likelihood: Likelihood, state: State, rounds: int) -> State:
    """Rounds of the three moves: resize the whole, let single points jump, and follow the gradient.

    See "The link likelihood" in docs/methods.md.
    """
    for _ in range(rounds):
        if likelihood.learns_link and likelihood.weights is None:
            state = _resize(likelihood, state)
        state = _jump(likelihood, state)
        state = ascend(likelihood, state, _STEPS_PER_ROUND)
    return state


def with_first_link(likelihood: Likelihood, q: Annotated[Tensor, "m d"], most_steps: int = _FIRST_LINK_STEPS) -> State:
    """Fit ``a`` and ``b`` to a new layout: a logistic regression of the links on the distances.

    It begins at the model in which distance does not matter. From there a full step can overshoot without return,
    above all in many dimensions, where most distances are alike. So a step is halved until it gains.
    """
    links = likelihood.source.links
    density = links.nnz / links.shape[0] ** 2
    state = State(q, a=math.log(density / (1 - density)), b=0.0)
    for _ in range(most_steps):
        terms = likelihood.terms(state, likelihood.source.stride)
        step = link_scoring_step(state, link_score(*terms, state.a, state.b))
        before = log_likelihoods(*terms, state.a, state.b).sum()
        for halving in range(_HALVINGS):
            moved = _with_link_step(state, step / 2**halving)
            gain = log_likelihoods(*terms, moved.a, moved.b).sum() - before
            if gain > -1:  # the prior may ask for a slight loss
                break
        state = moved
        if gain < 1:
            break
    return state


def _with_link_step(state: State, step: Annotated[ndarray, "2"]) -> State:
    return State(state.q, float(state.a + step[0]), max(float(state.b + step[1]), _LEAST_B))


@_without_autograd
def ascend(likelihood: Likelihood, state: State, steps: int) -> State:
    """Fisher scoring node by node, ``H_ii^-1 gradient_i``, with momentum.

    See "The link likelihood" in docs/methods.md.
    """
    position = Steps().parameter(state.q)
    link = torch.tensor([state.a, state.b], dtype=torch.float64, requires_grad=True)
    optimizer = geoopt.optim.RiemannianSGD([position, link], lr=_RATE, momentum=_MOMENTUM)
    optimizer.state[position]["momentum_buffer"] = torch.zeros_like(state.q)  # geoopt would count the first step twice
    # With room to fit its links perfectly a point has almost no information, and would take steps that break them.
    # So beyond two dimensions a link counts with the largest variance that it could have.
    least_variance = 0.25 if state.q.shape[1] > 2 else 0.0
    for step in progress(range(steps), "Embedding", steps):
        points, nodes = likelihood.charts(state)
        if step % _STEPS_PER_SAMPLE == 0:
            pairs = likelihood.source.joint(points, nodes, state.a, state.b, likelihood.rng)
        scores = score(points, nodes, pairs, state.a, state.b, least_variance)
        position.grad = -torch.from_numpy(trusted_steps(state.q.numpy(), *likelihood.derivatives(state.q, scores)))
        if likelihood.learns_link:
            link_step = link_scoring_step(state, scores.link, likelihood.cox_reid_power(state.q.shape[1]))
            link.grad = -torch.from_numpy(_trusted_link_step(state, link_step))
        # The full rate for half of the steps, and then down to zero.
        optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / steps)) ** 2
        optimizer.step()
        link.data[1].clamp_(min=_LEAST_B)
        a, b = link.tolist()
        state = State(position.detach().clone(), a, b)
    return state


def _trusted_link_step(state: State, step: Annotated[ndarray, "2"]) -> Annotated[ndarray, "2"]:
    """Shortened until ``a`` changes by at most ``1 + |a|``, and ``b`` by at most a share of itself."""
    excess_a = abs(step[0]) / (1 + abs(state.a))
    excess_b = abs(step[1]) / (_LARGEST_SHARE_OF_B * state.b)
    return step / max(1, excess_b, excess_a)


def _jump(likelihood: Likelihood, state: State) -> State:
    """Let each point try the directions of some of its neighbours: jumps that no gradient would find."""
    links = likelihood.source.links
    if not links.nnz:
        return state
    degree = np.diff(links.indptr)
    partners = likelihood.partners(state.q)
    nodes = charts(partners.numpy())
    radii = state.q.norm(dim=1, keepdim=True)

    def log_likelihood_at(candidate: Annotated[Tensor, "m d"], wanted: ndarray | bool) -> Annotated[ndarray, "m"]:
        """Of each point, if it alone moved, with any given prior and weights."""
        points = charts(candidate.numpy())
        pairs = likelihood.source.each(points, nodes, state.a, state.b, likelihood.rng, wanted=wanted)
        values = log_likelihoods(points, nodes, pairs, state.a, state.b) - likelihood.given_losses(candidate).numpy()
        if likelihood.weights is not None:
            values -= likelihood.weights.losses(candidate, partners).numpy()
        return np.where(wanted, values, -np.inf)

    def of_links_at(candidate: Annotated[Tensor, "m d"]) -> Annotated[ndarray, "m"]:
        return log_likelihoods(charts(candidate.numpy()), nodes, likelihood.source.only_links, state.a, state.b)

    q = state.q.clone()
    best, of_links = log_likelihood_at(q, True), of_links_at(q)
    offset = likelihood.rng.random(len(q))
    for attempt in range(_NEIGHBORS_TRIED):
        # The attempts are spaced evenly along each point's list of neighbours, from a random offset.
        along = (offset + attempt / _NEIGHBORS_TRIED) % 1
        entry = links.indptr[:-1] + (along * degree).astype(int)
        neighbor = links.indices[np.minimum(entry, links.nnz - 1)]  # arbitrary for a point without links
        candidate = torch.nn.functional.normalize(partners[neighbor]) * radii
        # In a large graph the non-links are dear, so only a jump that suits the links gets a full trial.
        of_its_links = of_links_at(candidate)
        value = log_likelihood_at(candidate, not likelihood.source.sampled or of_its_links > of_links)
        better = (value > best) & (degree > 0)
        q[better] = candidate[better]
        best[better], of_links[better] = value[better], of_its_links[better]
    return state._replace(q=q)


def _resize(likelihood: Likelihood, state: State) -> State:
    """Move all points in or out together, with ``r0``: a direction too flat for the gradient to follow."""
    radii, stride = state.q.norm(dim=1, keepdim=True), likelihood.source.stride
    pull = likelihood.cox_reid_power(state.q.shape[1]) / stride

    def resized(factor: float) -> tuple[float, State]:
        shift = (factor - 1) * radii.median()
        # Every radius changes by ``shift``, but by no more than a third, so that no point crosses the origin.
        moved = state.q * (1 + shift / torch.maximum(radii, 3 * shift.abs()))
        result = State(moved, state.a + float(shift) * state.b, state.b)
        terms = likelihood.terms(result, stride)
        for _ in range(_LATER_LINK_STEPS):
            result = _with_link_step(result, link_scoring_step(result, link_score(*terms, result.a, result.b), pull))
        return stride * likelihood.value_of(terms, result) + likelihood.log_prior(result), result

    unchanged = likelihood.rough_value(state) + likelihood.log_prior(state), state
    return max(unchanged, resized(_SHRINK), resized(_GROW), key=itemgetter(0))[1]
