"""The restricted likelihood of a prior, with its derivatives. See "Choosing the scales" in docs/methods.md.

Terms and responses are standardised here, and a gap of 1 is the mean over pairs of rows.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ._prior import correlation

# The precision of each constant. It matters only in a sample where a term does not vary.
_VAGUE = 1e-9


class Scales(NamedTuple):
    """A field's *size* is half the expected squared difference between two rows at a gap of 1.

    The data tell it from the decay far better than they do the variance, which grows without end as the decay slows.
    """

    size: Annotated[Tensor, "2 p"]
    log_decay: Annotated[Tensor, "2 p"]
    node_variance: Annotated[Tensor, "p"]
    sigma2: Annotated[Tensor, ""]

    @classmethod
    def split(cls, vector: Annotated[Tensor, "5*p+1"]) -> "Scales":
        p = len(vector) // 5
        size, log_decay, node_variance, sigma2 = vector.split([2 * p, 2 * p, p, 1])
        return cls(size.view(2, p), log_decay.view(2, p), node_variance, sigma2[0])

    def joined(self) -> Annotated[Tensor, "5*p+1"]:
        return torch.cat([part.flatten() for part in self])

    @property
    def decay(self) -> Annotated[Tensor, "2 p"]:
        return self.log_decay.exp()

    @property
    def variance(self) -> Annotated[Tensor, "2 p"]:
        return self.size * variance_per_size(self.decay)


def variance_per_size(decay: Tensor) -> Tensor:
    return -1 / torch.expm1(-decay)


class Point(NamedTuple):
    """The likelihood at some scales, and what its derivatives need."""

    scales: Scales
    loss: float  # the negative log-likelihood, without its constant
    correlations: dict[tuple[int, int], Annotated[Tensor, "samples s s"]]  # by chart and term
    root: Annotated[Tensor, "samples s s"]  # of C
    constants: Annotated[Tensor, "samples s p"]  # Q, such that P = C^-1 - Q Q'
    weights: Annotated[Tensor, "samples s"]  # alpha = P y


class Direction(NamedTuple):
    """A change ``D`` of the covariance, as far as the derivatives need it."""

    trace: Annotated[Tensor, ""]  # tr(P D)
    image: Annotated[Tensor, "samples s"]  # D alpha


@dataclass(frozen=True, eq=False)
class RestrictedLikelihood:
    """Of samples of rows, taken as independent of one another. A small table is one sample."""

    x: Annotated[Tensor, "samples s p"]
    y: Annotated[Tensor, "samples s"]
    gaps: Annotated[Tensor, "2 samples s s"]
    same_node: Annotated[Tensor, "samples s s"] | None  # None: each row has a node of its own
    spare_rows: float  # rows of pure noise beside these
    spare_squares: float  # their sum of squares

    def at(self, scales: Scales) -> Point:
        x = self.x
        if self.same_node is None:
            covariance = torch.diag_embed(x.square() @ scales.node_variance)
        else:
            covariance = ((x * scales.node_variance) @ x.mT).mul_(self.same_node)
        covariance.diagonal(0, 1, 2).add_(scales.sigma2)
        correlations = {}
        for chart, term in scales.size.nonzero().tolist():
            correlations[chart, term] = correlation(self.gaps[chart], scales.decay[chart, term])
            column = x[..., term, None]
            covariance.addcmul_(correlations[chart, term] * (scales.variance[chart, term] * column), column.mT)
        root = torch.linalg.cholesky(covariance)
        solved = torch.cholesky_solve(torch.cat([x, self.y[..., None]], 2), root)
        solved_x, solved_y = solved[..., :-1], solved[..., -1:]
        constants_root = torch.linalg.cholesky(x.mT @ solved_x + _VAGUE * torch.eye(x.shape[2], dtype=x.dtype))
        constants = torch.linalg.solve_triangular(constants_root, solved_x.mT, upper=False).mT
        weights = (solved_y - constants @ (constants.mT @ self.y[..., None]))[..., 0]
        determinants = root.diagonal(0, 1, 2).log().sum() + constants_root.diagonal(0, 1, 2).log().sum()
        spare = self.spare_rows * scales.sigma2.log() + self.spare_squares / scales.sigma2
        loss = determinants + ((weights * self.y).sum() + spare) / 2
        return Point(scales, float(loss), correlations, root, constants, weights)


class Derivatives:
    """The gradient of the loss at a point, and the average of its observed and its expected information."""

    def __init__(self, likelihood: RestrictedLikelihood, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        self.projection = torch.cholesky_inverse(point.root).baddbmm_(point.constants, point.constants.mT, alpha=-1)

    def along(self, directions: list[Direction]) -> tuple[Annotated[Tensor, "k"], Annotated[Tensor, "k k"]]:
        traces = torch.stack([direction.trace for direction in directions])
        images = torch.stack([direction.image for direction in directions], 2)
        gradient = (traces - (self.point.weights[..., None] * images).sum((0, 1))) / 2
        return gradient, (images.mT @ self.projection @ images).sum(0) / 2

    def in_all_scales(self) -> tuple[Annotated[Tensor, "5*p+1"], Annotated[Tensor, "5*p+1 5*p+1"]]:
        """In the order of ``Scales.joined``. They are zero for a field that is absent."""
        likelihood, scales, weights = self.likelihood, self.point.scales, self.point.weights
        p = likelihood.x.shape[2]
        nothing = Direction(weights.new_zeros(()), torch.zeros_like(weights))
        by_size, by_decay = [nothing] * (2 * p), [nothing] * (2 * p)
        for (chart, term), correlations in self.point.correlations.items():
            decay, variance = scales.decay[chart, term], scales.variance[chart, term]
            (plain,) = self.of_terms(correlations, [term])
            (with_gaps,) = self.of_terms(correlations * likelihood.gaps[chart], [term])
            by_size[chart * p + term] = Direction(*(part * variance_per_size(decay) for part in plain))
            # At a fixed size, a faster decay also means a smaller variance.
            shrinking = 1 / torch.expm1(decay)
            parts = (-variance * decay * (a + shrinking * b) for a, b in zip(with_gaps, plain, strict=True))
            by_decay[chart * p + term] = Direction(*parts)
        by_noise = Direction(self.projection.diagonal(0, 1, 2).sum(), weights)
        gradient, information = self.along([*by_size, *by_decay, *self.of_node_effects(), by_noise])
        gradient[-1] += (likelihood.spare_rows - likelihood.spare_squares / scales.sigma2) / (2 * scales.sigma2)
        information[-1, -1] += likelihood.spare_squares / (2 * scales.sigma2**3)
        return gradient, information

    def of_terms(self, correlations: Annotated[Tensor, "samples s s"], terms: list[int]) -> list[Direction]:
        """For each term ``k``, the direction ``D_ij = x_ik R_ij x_jk``."""
        x = self.likelihood.x[..., terms]
        traces = (((self.projection * correlations) @ x) * x).sum((0, 1))
        images = x * (correlations @ (x * self.point.weights[..., None]))
        return [Direction(trace, image) for trace, image in zip(traces, images.unbind(2), strict=True)]

    def of_node_effects(self) -> list[Direction]:
        x, same_node = self.likelihood.x, self.likelihood.same_node
        if same_node is not None:
            return self.of_terms(same_node, list(range(x.shape[2])))
        diagonal = self.projection.diagonal(0, 1, 2)
        return [Direction((diagonal * square).sum(), square * self.point.weights) for square in x.square().unbind(2)]
