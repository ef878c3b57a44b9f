"""The variation that the responses neither show nor rule out. See "Choosing the scales" in docs/methods.md.

Without it, a term whose fields were estimated at zero would have the same coefficient everywhere for certain.
"""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import correlation
from ..kernels._charts import GEODESIC
from ..kernels._space import FieldSpace, gap_of, separations
from ._likelihood import Derivatives, Scales, variance_per_size
from ._search import SCEPTICISM

_GRID, _ROWS = 400, 300
_SHARE_BESIDE_TREND = 1 / 3  # in simulations, straight trends were covered too often with all, and too seldom with none


class Unseen(NamedTuple):
    """A geodesic field for each standardised term, and the doubt about its own. Neither enters the estimates."""

    variance: Annotated[Tensor, "p"]
    decay: Annotated[Tensor, ""]
    doubt: Annotated[Tensor, "p"]  # the relative standard error of the variance of the term's own fields

    def at(self, sites: Annotated[Tensor, "m c F"], space: FieldSpace) -> Annotated[Tensor, "m p"]:
        """The variance of each field at the targets, about its mean over the rows."""
        rows = space.rows[space.spread_rows(_ROWS)]

        def mean_correlation(targets: Tensor) -> Tensor:
            return correlation(gap_of(GEODESIC, separations(targets, rows, GEODESIC)), self.decay).mean(1)

        with_rows = torch.cat([mean_correlation(part) for part in sites.split(1000)])
        return (1 - 2 * with_rows + mean_correlation(rows).mean()).clamp(min=0)[:, None] * self.variance


def unseen_fields(derivatives: Derivatives, kept: Scales, decay: Annotated[Tensor, ""], repeats: float) -> Unseen:
    """In the likelihood's units. A term whose fields are already rougher gets none."""
    terms = list(range(len(kept.node_variance)))
    gradient, information = derivatives.along(derivatives.of_fields(GEODESIC, decay, terms))
    per_size = variance_per_size(decay)
    gradient, information = gradient * per_size, information.diagonal() * per_size**2
    # The posterior mean of the size, over a grid of standard deviations that is finest near zero.
    steps = torch.linspace(0, 1, _GRID, dtype=decay.dtype)[1:, None]
    sizes = steps**6
    log_likelihood = -(gradient * sizes + information * sizes.square() / 2) / max(1, repeats)
    posterior = (log_likelihood - SCEPTICISM * sizes.sqrt() + 2 * steps.log()).softmax(0)
    dropped = derivatives.point.scales.node_variance - kept.node_variance
    possible = (posterior * sizes).sum(0) + dropped
    # Outside the geodesic chart, a slow field is nearly a straight trend, which says little about roughness.
    rough_share = 1 - kept.decay / kept.decay.expm1()
    rough_share[GEODESIC] = 1
    beside_trend = _SHARE_BESIDE_TREND * (possible - (rough_share * kept.size).sum(0))
    size = torch.maximum(possible - kept.size.sum(0), beside_trend)
    return Unseen(size.clamp(min=0) * per_size, decay, _doubt(derivatives, repeats))


def _doubt(derivatives: Derivatives, repeats: float) -> Annotated[Tensor, "p"]:
    """For a factor on all fields of a term, while those of the other terms, the node effects and the noise are free."""
    scales = derivatives.point.scales
    p = len(scales.node_variance)
    images = torch.zeros_like(derivatives.likelihood.x)
    for chart, term in scales.size.nonzero().tolist():
        (direction,) = derivatives.of_fields(chart, scales.decay[chart, term], [term])
        images[..., term] += scales.variance[chart, term] * direction.image
    of_noise = [*derivatives.of_node_effects(), derivatives.of_noise()]
    variances = torch.cat([scales.node_variance, scales.sigma2[None]])
    images = torch.cat([images, torch.stack([direction.image for direction in of_noise], 2) * variances], 2)
    information = derivatives.information(images) / max(1, repeats)
    information[-1, -1] += max(0, derivatives.likelihood.within_node_df) / 2
    # A unit of prior information keeps the doubt about a faint field below 1.
    covariance = torch.linalg.inv(information + torch.eye(len(information), dtype=information.dtype))
    return covariance.diagonal()[:p].sqrt() * scales.size.any(0)
