"""The variation that the responses neither show nor rule out. See "Choosing the scales" in docs/methods.md.

Without it, a term whose fields were estimated at zero would have the same coefficient everywhere for certain.
"""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..fields._charts import GEODESIC
from ..fields._space import FieldSpace, gap_of, separations
from ._likelihood import Derivatives, Scales, variance_per_size
from ._prior import correlation
from ._search import SCEPTICISM

_GRID, _ROWS = 400, 300


class Unseen(NamedTuple):
    """A geodesic field for each standardised term. It enters the errors, but not the estimates."""

    variance: Annotated[Tensor, "p"]
    decay: Annotated[Tensor, ""]

    def at(self, sites: Annotated[Tensor, "m c F"], space: FieldSpace) -> Annotated[Tensor, "m p"]:
        """The variance of each field at the targets, about its mean over the rows."""
        rows = space.rows[space.spread_rows(_ROWS)]

        def mean_correlation(targets: Tensor) -> Tensor:
            return correlation(gap_of(GEODESIC, separations(targets, rows, GEODESIC)), self.decay).mean(1)

        with_rows = torch.cat([mean_correlation(part) for part in sites.split(1000)])
        return (1 - 2 * with_rows + mean_correlation(rows).mean()).clamp(min=0)[:, None] * self.variance


def unseen_fields(derivatives: Derivatives, kept: Scales, decay: Annotated[Tensor, ""], repeats: float) -> Unseen:
    """In the likelihood's units. A term whose fields are already larger gets none."""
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
    size = (posterior * sizes).sum(0) + dropped - kept.size.sum(0)
    return Unseen(size.clamp(min=0) * per_size, decay)
