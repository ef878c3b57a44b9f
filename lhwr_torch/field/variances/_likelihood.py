"""The restricted likelihood of a prior, with its derivatives. See "Choosing the scales" in docs/methods.md.

Terms and responses are standardised here, and a gap of 1 is the mean over pairs of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import correlation

# The precision of each constant. It matters only in a sample where a term does not vary.
_VAGUE = 1e-9
_CELLS_PER_CHUNK = 1 << 16  # they stay in the processor's cache


class Scales(NamedTuple):
    """A field's *size* is half the expected squared difference between two rows at a gap of 1.

    The data tell it from the decay far better than they do the variance, which grows without end as the decay slows.
    """

    size: Annotated[Tensor, "c p"]
    log_decay: Annotated[Tensor, "c p"]
    node_variance: Annotated[Tensor, "p"]
    sigma2: Annotated[Tensor, ""]

    def moved(self, step: Annotated[Tensor, "k"]) -> "Scales":
        return self.split(self.joined() + step)

    def split(self, vector: Annotated[Tensor, "k"]) -> "Scales":
        """The inverse of ``joined``, into parts of these shapes."""
        parts = vector.split([part.numel() for part in self])
        return Scales(*(part.view_as(own) for part, own in zip(parts, self, strict=True)))

    def joined(self) -> Annotated[Tensor, "k"]:
        return torch.cat([part.flatten() for part in self])

    @property
    def decay(self) -> Annotated[Tensor, "c p"]:
        return self.log_decay.exp()

    @property
    def variance(self) -> Annotated[Tensor, "c p"]:
        return self.size * variance_per_size(self.decay)


def variance_per_size(decay: Tensor) -> Tensor:
    return -1 / torch.expm1(-decay)


class Point(NamedTuple):
    """The likelihood at some scales, and what its derivatives need."""

    scales: Scales
    loss: float  # the negative log-likelihood, without its constant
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
    gaps: Annotated[Tensor, "c samples s s"]
    same_node: Annotated[Tensor, "samples s s"] | None  # None: each row has a node of its own
    within_node_df: float  # rows of pure noise beside these
    spare_squares: float  # their sum of squares

    def chunks(self) -> list[slice]:
        """Of the rows of every sample."""
        size = max(1, _CELLS_PER_CHUNK // self.y.numel())
        return [slice(start, start + size) for start in range(0, self.y.shape[1], size)]

    def lower_covariance(self, scales: Scales) -> Annotated[Tensor, "samples s s"]:
        """``C`` on and below the diagonal, which is all that its factorisation reads."""
        x, decay, variance = self.x, scales.decay, scales.variance
        if self.same_node is None:
            covariance = torch.diag_embed(x.square() @ scales.node_variance)
        else:
            covariance = ((x * scales.node_variance) @ x.mT).mul_(self.same_node)
        covariance.diagonal(0, 1, 2).add_(scales.sigma2)
        for chart, term in scales.size.nonzero().tolist():
            column = x[..., term, None].contiguous()
            for rows in self.chunks():
                kernel = correlation(self.gaps[chart, :, rows, : rows.stop], decay[chart, term])
                kernel *= variance[chart, term] * column[:, rows]
                covariance[:, rows, : rows.stop].addcmul_(kernel, column[:, : rows.stop].mT)
        return covariance

    def at(self, scales: Scales) -> Point:
        x = self.x
        root = torch.linalg.cholesky(self.lower_covariance(scales))
        whitened = torch.linalg.solve_triangular(root, torch.cat([x, self.y[..., None]], 2), upper=False)
        solved = torch.linalg.solve_triangular(root.mT, whitened, upper=True)
        solved_x, solved_y = solved[..., :-1], solved[..., -1:]
        constants_root = torch.linalg.cholesky(x.mT @ solved_x + _VAGUE * torch.eye(x.shape[2], dtype=x.dtype))
        constants = torch.linalg.solve_triangular(constants_root, solved_x.mT, upper=False).mT
        weights = (solved_y - constants @ (constants.mT @ self.y[..., None]))[..., 0]
        determinants = root.diagonal(0, 1, 2).log().sum() + constants_root.diagonal(0, 1, 2).log().sum()
        spare = self.within_node_df * scales.sigma2.log() + self.spare_squares / scales.sigma2
        loss = determinants + ((weights * self.y).sum() + spare) / 2
        return Point(scales, float(loss), root, constants, weights)


class Derivatives:
    """The gradient of the loss at a point, and the average of its observed and its expected information."""

    def __init__(self, likelihood: RestrictedLikelihood, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        inverse = torch.cholesky_inverse(point.root)
        inverse = inverse if inverse.is_contiguous() else inverse.mT  # it is symmetric
        self.projection = inverse.baddbmm_(point.constants, point.constants.mT, alpha=-1)

    def along(self, directions: list[Direction]) -> tuple[Annotated[Tensor, "k"], Annotated[Tensor, "k k"]]:
        traces = torch.stack([direction.trace for direction in directions])
        images = torch.stack([direction.image for direction in directions], 2)
        gradient = (traces - (self.point.weights[..., None] * images).sum((0, 1))) / 2
        return gradient, self.information(images)

    def information(self, images: Annotated[Tensor, "samples s k"]) -> Annotated[Tensor, "k k"]:
        return (images.mT @ self.projection @ images).sum(0) / 2

    def in_all_scales(self) -> tuple[Annotated[Tensor, "k"], Annotated[Tensor, "k k"]]:
        """In the order of ``Scales.joined``. They are zero for a field that is absent."""
        likelihood, scales, weights = self.likelihood, self.point.scales, self.point.weights
        p = likelihood.x.shape[2]
        nothing = Direction(weights.new_zeros(()), torch.zeros_like(weights))
        by_size, by_decay = [nothing] * scales.size.numel(), [nothing] * scales.size.numel()
        for chart, term in scales.size.nonzero().tolist():
            decay, variance = scales.decay[chart, term], scales.variance[chart, term]
            (plain,) = self.of_fields(chart, decay, [term])
            (with_gaps,) = self.of_fields(chart, decay, [term], times_gaps=True)
            by_size[chart * p + term] = Direction(*(part * variance_per_size(decay) for part in plain))
            # At a fixed size, a faster decay also means a smaller variance.
            shrinking = 1 / torch.expm1(decay)
            parts = (-variance * decay * (a + shrinking * b) for a, b in zip(with_gaps, plain, strict=True))
            by_decay[chart * p + term] = Direction(*parts)
        gradient, information = self.along([*by_size, *by_decay, *self.of_node_effects(), self.of_noise()])
        gradient[-1] += (likelihood.within_node_df - likelihood.spare_squares / scales.sigma2) / (2 * scales.sigma2)
        information[-1, -1] += likelihood.spare_squares / (2 * scales.sigma2**3)
        return gradient, information

    def of_fields(self, chart: int, decay: Tensor, terms: list[int], times_gaps: bool = False) -> list[Direction]:
        gaps = self.likelihood.gaps[chart]

        def correlations(rows: slice) -> Tensor:
            values = correlation(gaps[:, rows], decay)
            return values.mul_(gaps[:, rows]) if times_gaps else values

        return self._of_terms(correlations, terms)

    def _of_terms(self, rows_of_matrix: Callable[[slice], Tensor], terms: list[int]) -> list[Direction]:
        """For each term ``k``, the direction ``D_ij = x_ik R_ij x_jk``, given the matrix ``R``."""
        x = self.likelihood.x[..., terms]
        weighted = x * self.point.weights[..., None]
        traces, images = torch.empty_like(x), torch.empty_like(x)
        for rows in self.likelihood.chunks():
            matrix = rows_of_matrix(rows)
            images[:, rows] = matrix @ weighted
            traces[:, rows] = (self.projection[:, rows] * matrix) @ x
        return [Direction(*parts) for parts in zip((x * traces).sum((0, 1)), (x * images).unbind(2), strict=True)]

    def of_noise(self) -> Direction:
        return Direction(self.projection.diagonal(0, 1, 2).sum(), self.point.weights)

    def of_node_effects(self) -> list[Direction]:
        x, same_node = self.likelihood.x, self.likelihood.same_node
        if same_node is not None:
            return self._of_terms(lambda rows: same_node[:, rows], list(range(x.shape[2])))
        diagonal = self.projection.diagonal(0, 1, 2)
        return [Direction((diagonal * square).sum(), square * self.point.weights) for square in x.square().unbind(2)]
