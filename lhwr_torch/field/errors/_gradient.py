"""The gradient of a weighted sum of the field's estimates in the sites. See "Link influence" in docs/methods.md."""

from typing import Annotated

import torch
from torch import Tensor

from ...inference._damping import LINEAR_DISTANCE, damping
from ...support._progress import progress
from .._fitted import FittedPrior
from .._prior import correlation
from ..kernels._charts import GEODESIC
from ..kernels._space import gap_of, separations
from ._kernel_changes import ChartPoints, separation_error
from ._site_jacobian import Moving

_PAIRS_PER_CHUNK = 1 << 17


def site_gradient(
    fitted: FittedPrior, weights: Annotated[Tensor, "n"], combination: Annotated[Tensor, "p"], probes: Moving
) -> Annotated[Tensor, "r c F"]:
    """Of ``sum_i weight_i combination' beta(z_i)`` in standardised terms, by the sites of the condensed rows.

    It changes as ``sum_k left_k' kernel_k right_k`` does, with ``left`` and ``right`` held. Pairs whose geodesic
    gap the ``probes`` change too much are damped.
    """
    rows, sites, prior, posterior = fitted.rows, fitted.space.rows, fitted.prior, fitted.posterior
    operator = combination @ posterior.summed_operators(fitted.all_rows.rows, weights[None])[0]
    aims = torch.zeros_like(operator).index_add_(0, fitted.first_of_node, weights)
    left = aims[:, None] * combination - operator[:, None] * rows.x
    right = rows.x * posterior.all_row_weights()[:, None]
    gradient = torch.zeros_like(sites)
    probed = ChartPoints.of(sites[:, GEODESIC], probes.moves[:, GEODESIC], GEODESIC)
    size = max(1, _PAIRS_PER_CHUNK // len(sites))
    parts = [slice(start, start + size) for start in range(0, len(sites), size)]
    for part in progress(parts, "Derivatives", len(parts)):
        for chart in prior.variance.any(1).nonzero()[:, 0].tolist():
            separation = separations(sites[part], sites, chart)
            gap, slope = gap_of(chart, separation), torch.zeros_like(separation)
            for term in prior.variance[chart].nonzero()[:, 0].tolist():
                # A site is the first of some pairs and the second of others.
                both = left[part, term, None] * right[:, term] + right[part, term, None] * left[:, term]
                decay = prior.decay[chart, term]
                slope -= decay * prior.variance[chart, term] * both.mul_(correlation(gap, decay))
            if chart == GEODESIC:
                gap_slope = 2 / (1 + 2 * separation)
                gap_error = gap_slope * separation_error(probed.part(part), probed, separation)
                slope *= gap_slope * damping(gap_error, LINEAR_DISTANCE)
            gradient[part, chart] = _through_separations(sites[part, chart], sites[:, chart], separation, slope)
    return gradient


def _through_separations(
    here: Annotated[Tensor, "m F"],
    there: Annotated[Tensor, "r F"],
    separation: Annotated[Tensor, "m r"],
    slope: Annotated[Tensor, "m r"],
) -> Annotated[Tensor, "m F"]:
    """The gradient of ``sum_j slope_j |u - u_j|^2 s s_j`` in ``(u, s)``."""
    by_step = 2 * slope * here[:, -1:] * there[:, -1]
    by_u = here[:, :-1] * by_step.sum(1, keepdim=True) - by_step @ there[:, :-1]
    return torch.cat([by_u, (slope * separation).sum(1, keepdim=True) / here[:, -1:]], 1)
