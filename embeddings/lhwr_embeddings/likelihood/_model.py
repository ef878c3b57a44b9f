"""The link model ``P(i ~ j) = sigmoid(a - b d_ij)`` at unit curvature, with its priors.

Positions are normal coordinates ``q``. Each has the weak prior ``N(0, spread^2)``, without which nodes of
low degree drift outwards for ever. See "The link likelihood" in docs/methods.md.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..shared._given_prior import GivenPrior
from ._pair_terms import LinkScore, Pairs, Score, log_likelihoods, score
from ._pairs import PairSource
from ._point_terms import charts, in_normal_coordinates
from ._weights import Weights

# (a, b) have a weak normal prior, which keeps them finite when the links are separable.
_LINK_MEAN = np.array([0.0, 2.0])
_LINK_PRECISION = np.array([30.0, 2.0]) ** -2


class State(NamedTuple):
    """The parameters: the positions, and the link function's ``a = r0 / T`` and ``b = 1 / T``."""

    q: Annotated[Tensor, "m d"]
    a: float
    b: float

    @property
    def r0(self) -> float:
        return self.a / self.b

    @property
    def T(self) -> float:
        return 1 / self.b


class Terms(NamedTuple):
    """The terms of a sum over pairs: the charts of the moving points and of their partners, and which pairs count."""

    points: Annotated[ndarray, "m d+1"]
    nodes: Annotated[ndarray, "n d+1"]
    pairs: Pairs


class Derivatives(NamedTuple):
    """Of the log posterior, in each point's normal coordinates."""

    gradient: Annotated[ndarray, "m d"]
    precision: Annotated[ndarray, "m d d"]


@dataclass(frozen=True)
class Likelihood:
    """The links of some moving points: among themselves, or to ``anchors`` that stay where they are.

    On a large graph, each call that needs pairs draws a new sample of them from ``rng``.
    """

    source: PairSource
    rng: np.random.Generator
    anchors: Annotated[Tensor, "n d"] | None = None
    given: GivenPrior | None = None  # it multiplies the weak prior
    weights: Weights | None = None  # those of the links, if they count

    @property
    def learns_link(self) -> bool:
        """Anchors come with their ``a`` and ``b``."""
        return self.anchors is None

    @property
    def spread(self) -> float:
        """The prior's standard deviation ``s``. The radius that N nodes need grows as log N."""
        return 1.5 * math.log(self.source.links.shape[1] + 2)

    def cox_reid_power(self, dim: int) -> float:
        """The posterior gains ``-pull log b``. See "Weights and sides" in docs/methods.md.

        With no pairs within its side, a node with few links can fit them perfectly, and ``T`` would fall to zero. Each
        such link fixes one coordinate, for which the adjustment of Cox and Reid (1987) takes about ``log b / 2``.
        """
        if self.source.sides is None:
            return 0.0
        degrees = np.diff(self.source.links.indptr)
        return float(degrees[degrees <= dim].sum()) / 2

    def value(self, state: State, stride: int = 1) -> float:
        """The log-likelihood, without the priors. See "The link likelihood" in docs/methods.md."""
        return stride * self.value_of(self.terms(state, stride), state)

    def value_of(self, terms: Terms, state: State) -> float:
        """That of these pairs alone, at the state's ``a`` and ``b``."""
        total = float(log_likelihoods(*terms, state.a, state.b).sum())
        counted_twice = self.source.own and not terms.pairs.mirrored
        return total / 2 if counted_twice else total

    def rough_value(self, state: State) -> float:
        """The log-likelihood, estimated from a few thousand of the points if there are many more."""
        return self.value(state, self.source.stride)

    def log_prior(self, state: State) -> float:
        """Of the positions, with the adjustment for sides."""
        weak = float(state.q.square().sum()) / (2 * self.spread**2)
        of_b = self.cox_reid_power(state.q.shape[1]) * math.log(state.b)
        return -weak - of_b - float(self.given_losses(state.q).sum())

    def given_losses(self, q: Annotated[Tensor, "m d"]) -> Annotated[Tensor, "m"]:
        """What a given prior adds to each point's negative log posterior."""
        return q.new_zeros(len(q)) if self.given is None else self.given.losses(q)

    def partners(self, q: Annotated[Tensor, "m d"]) -> Annotated[Tensor, "n d"]:
        return q if self.anchors is None else self.anchors

    @property
    def weight_information(self) -> float:
        return 0.0 if self.weights is None else self.weights.law.information

    def charts(self, state: State) -> tuple[Annotated[ndarray, "m d+1"], Annotated[ndarray, "n d+1"]]:
        """Of the moving points, and of their partners."""
        points = charts(state.q.numpy())
        nodes = points if self.anchors is None else charts(self.anchors.numpy())
        return points, nodes

    def terms(self, state: State, stride: int = 1) -> Terms:
        """The pairs of every ``stride``-th point."""
        points, nodes = self.charts(state)
        if stride == 1:
            return Terms(points, nodes, self.source.joint(points, nodes, state.a, state.b, self.rng))
        points = points[::stride].copy()
        return Terms(points, nodes, self.source.each(points, nodes, state.a, state.b, self.rng, stride))

    def score(self, state: State) -> Score:
        return score(*self.terms(state), state.a, state.b)

    def derivatives(self, q: Annotated[Tensor, "m d"], scores: Score) -> Derivatives:
        """``S_i g_i - q_i / s^2``, and ``H_ii = S_i G_i S_i + I / s^2``."""
        gradient, information = scores.gradient, scores.information
        if self.weights is not None:
            gradient = gradient + self.weights.gradient(q, self.partners(q)).numpy()
            information = information + self.weights.information(q, self.partners(q)).numpy()
        gradient, precision = in_normal_coordinates(q.numpy(), gradient, information)
        gradient -= q.numpy() / self.spread**2
        np.einsum("mii->mi", precision)[:] += self.spread**-2
        if self.given is not None:
            gradient -= (self.given.precision @ (q - self.given.mean)[..., None])[..., 0].numpy()
            precision += self.given.precision.numpy()
        return Derivatives(gradient, precision)

    def precision_blocks(self, q: Annotated[Tensor, "m d"], scores: Score) -> Annotated[Tensor, "m d d"]:
        return torch.from_numpy(self.derivatives(q, scores).precision)


def link_prior_loss(a: Tensor, b: Tensor) -> Annotated[Tensor, ""]:
    """The negative log prior of ``(a, b)``, without its constant."""
    return (_LINK_PRECISION[0] * (a - _LINK_MEAN[0]) ** 2 + _LINK_PRECISION[1] * (b - _LINK_MEAN[1]) ** 2) / 2


def link_scoring_step(state: State, scores: LinkScore, pull: float = 0.0) -> Annotated[ndarray, "2"]:
    """The step of Fisher scoring in ``(a, b)``, with their prior. See "The link likelihood" in docs/methods.md."""
    link = np.array([state.a, state.b])
    gradient = scores.gradient - _LINK_PRECISION * (link - _LINK_MEAN)
    precision = scores.information + np.diag(_LINK_PRECISION)
    if pull:
        gradient[1] -= pull / state.b
        precision[1, 1] += pull / state.b**2
    return np.linalg.solve(precision, gradient)
