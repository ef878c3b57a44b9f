"""Maximise the likelihood of the links, ``P(i ~ j) = sigmoid((r0 - d_ij) / T)``, at unit curvature.

Positions are normal coordinates ``q``. Each has the weak prior ``N(0, spread^2)``, without which nodes of
low degree drift outwards for ever.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lhwr_torch.representation._normal import stretch, stretch_matrix
from lhwr_torch.support._progress import progress

from ._manifolds import Hyperboloid, chart_of, geoopt
from ._pair_terms import Pairs, Score, log_likelihoods, score
from ._pairs import PairSource

# (a, b) = (r0 / T, 1 / T) have a weak normal prior, which keeps them finite when the links are separable.
_LINK_MEAN, _LINK_PRECISION = np.array([0.0, 2.0]), np.array([30.0, 2.0]) ** -2
_FLATTEST = 0.1
_RATE, _MOMENTUM = 0.35, 0.85
_TRIES, _STEPS_PER_ROUND, _STEPS_PER_SAMPLE = 6, 15, 3


class State(NamedTuple):
    q: Annotated[Tensor, "m d"]
    a: float
    b: float


@dataclass(frozen=True)
class Likelihood:
    """The links of some moving points: among themselves, or to ``anchors`` that stay where they are."""

    source: PairSource
    manifold: Hyperboloid
    rng: np.random.Generator
    anchors: Annotated[Tensor, "n d"] | None = None
    learns_link: bool = True

    @property
    def spread(self) -> float:
        return 1.5 * math.log(self.source.links.shape[1] + 2)

    def value(self, state: State, stride: int = 1) -> float:
        """The log-likelihood, without the priors."""
        points, nodes, pairs = self.pairs(state, stride)
        total = stride * float(log_likelihoods(points, nodes, pairs, state.a, state.b).sum())
        return total / 2 if self.source.own and not pairs.mirrored else total

    def rough_value(self, state: State) -> float:
        return self.value(state, self.source.stride)

    def charts(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        points = chart_of(state.q).numpy()
        return points, points if self.anchors is None else chart_of(self.anchors).numpy()

    def pairs(self, state: State, stride: int = 1) -> tuple[np.ndarray, np.ndarray, Pairs]:
        points, nodes = self.charts(state)
        if stride > 1:
            points = points[::stride].copy()
            return points, nodes, self.source.each(points, nodes, state.a, state.b, self.rng, stride)
        return points, nodes, self.source.joint(points, nodes, state.a, state.b, self.rng)

    def score(self, state: State) -> Score:
        return score(*self.pairs(state), state.a, state.b)

    def with_best_link(self, state: State, steps: int = 8) -> State:
        for _ in range(steps):
            scores = score(*self.pairs(state, self.source.stride), state.a, state.b)
            a, b = np.array(state[1:]) + _link_step(state, scores, limit=math.inf)
            state = State(state.q, float(a), max(float(b), _FLATTEST))
        return state

    def ascend(self, state: State, steps: int) -> State:
        """Riemannian gradient ascent with momentum, each node's gradient scaled by its inverse information."""
        position = self.manifold.parameter(state.q)
        link = torch.tensor(state[1:], dtype=torch.float64, requires_grad=True)
        optimizer = geoopt.optim.RiemannianSGD([position, link], lr=_RATE, momentum=_MOMENTUM)
        # geoopt would start the momentum at the gradient itself, which is in other coordinates.
        optimizer.state[position]["momentum_buffer"] = torch.zeros_like(state.q)
        for step in progress(range(steps), "Embedding", steps):
            if step % _STEPS_PER_SAMPLE == 0:
                pairs = self.pairs(state)[2]
            scores = score(*self.charts(state), pairs, state.a, state.b)
            gradient = stretch(state.q, torch.from_numpy(scores.gradient)) - state.q / self.spread**2
            position.grad = -stretch(state.q, _natural_step(gradient, self.information(state.q, scores)))
            link.grad = -torch.from_numpy(_link_step(state, scores)) if self.learns_link else None
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / steps)) ** 2
            optimizer.step()
            link.data[1].clamp_(min=_FLATTEST)
            state = State(self.manifold.normal(position.detach()), *link.tolist())
        return state

    def sweep(self, state: State) -> State:
        """Let each point try the directions of some of its neighbours: jumps that no gradient would find."""
        links, q = self.source.links, state.q.clone()
        others = state.q if self.anchors is None else self.anchors
        nodes, degree = chart_of(others).numpy(), np.diff(links.indptr)

        def fit_of(candidate: Tensor) -> np.ndarray:
            points = chart_of(candidate).numpy()
            return log_likelihoods(points, nodes, self.source.each(points, nodes, *state[1:], self.rng), *state[1:])

        best, first = fit_of(q), self.rng.random(len(q))
        for attempt in range(_TRIES):
            pick = links.indptr[:-1] + ((first + attempt / _TRIES) % 1 * degree).astype(int)
            direction = torch.nn.functional.normalize(others[links.indices[np.minimum(pick, links.nnz - 1)]])
            candidate = direction * state.q.norm(dim=1, keepdim=True)
            value = fit_of(candidate)
            better = (value > best) & (degree > 0)
            q[better], best[better] = candidate[better], value[better]
        return state._replace(q=q)

    def resize(self, state: State) -> State:
        """Move all points in or out together, with ``r0``: a direction too flat for the gradient to follow."""
        radii = state.q.norm(dim=1, keepdim=True)

        def resized(factor: float) -> State:
            shift = (factor - 1) * radii.median()
            moved = state.q * (1 + shift / torch.maximum(radii, 3 * shift.abs()))
            return self.with_best_link(State(moved, state.a + float(shift) * state.b, state.b), 3)

        def posterior(candidate: State) -> float:
            return self.rough_value(candidate) - float(candidate.q.square().sum()) / (2 * self.spread**2)

        return max(state, resized(0.93), resized(1.07), key=posterior)

    def improve(self, state: State, rounds: int) -> State:
        for _ in range(rounds):
            state = self.resize(state) if self.learns_link else state
            state = self.ascend(self.sweep(state), _STEPS_PER_ROUND)
        return state

    def information(self, q: Annotated[Tensor, "m d"], scores: Score) -> Annotated[Tensor, "m d d"]:
        """Each point's own block of the posterior precision, in normal coordinates."""
        scale = stretch_matrix(q)
        blocks = scale @ torch.from_numpy(scores.information) @ scale
        # Far out, the stretch magnifies the rounding of the radial information.
        rounding = 1e-14 * torch.from_numpy(scores.information.trace(0, 1, 2)) * scale.square().sum((1, 2))
        return blocks + (self.spread**-2 + rounding)[:, None, None] * torch.eye(q.shape[1], dtype=q.dtype)


def _natural_step(gradient: Annotated[Tensor, "m d"], information: Annotated[Tensor, "m d d"]) -> Tensor:
    step = torch.linalg.solve(information, gradient)
    # A step is trusted for a few standard errors, and for a fraction of the curvature's length.
    size = torch.maximum((step * gradient).sum(1).abs().sqrt() / 3, step.norm(dim=1) / 0.5)
    return step / size.clamp(min=1)[:, None]


def _link_step(state: State, scores: Score, limit: float = 0.1) -> np.ndarray:
    gradient = scores.link_gradient - _LINK_PRECISION * (np.array(state[1:]) - _LINK_MEAN)
    step = np.linalg.solve(scores.link_information + np.diag(_LINK_PRECISION), gradient)
    return step / max(1, abs(step[1]) / (limit * state.b), abs(step[0]) / (limit * 10 * (1 + abs(state.a))))
