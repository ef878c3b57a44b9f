"""How the field's estimates change when the sites move. See "The errors of the field" in docs/methods.md.

With ``alpha`` held, the estimate is a sum of kernels ``h``. As ``d alpha = -P dK alpha``, the estimate changes by
``dh - A (x' dh(z))``.
"""

from typing import Annotated

import torch
from torch import Tensor

from ...support._progress import progress
from .._fitted import FittedField
from .._prior import Component, Prior
from ..kernels._kernels import Geometric, Sites, first_rows
from ..solvers._features import FeatureSet
from ..solvers._posterior import Posterior
from ._kernel_changes import ChartPoints, covariance_slopes, kernel_sum_changes
from ._site_jacobian import Moving, SiteJacobian

_PAIRS_PER_CHUNK, _TARGETS_PER_CHUNK = 1 << 16, 2000


def estimate_changes(
    posterior: Posterior,
    moves: SiteJacobian,
    training: Annotated[Tensor, "r"],
    points: Annotated[Tensor, "m"],
    at: Sites,
) -> Annotated[Tensor, "m p B"]:
    """``J`` times each set of errors. The rows and the targets ``at`` lie on these points of ``moves``."""
    every = torch.cat([training, points])
    used, position = every.unique(return_inverse=True)
    levels = torch.cat([posterior.sites.levels, at.levels])[first_rows(every)]
    of_sums = _changes_of_sums(posterior, moves, training, used, Sites(moves.sites[used], levels))
    x = posterior.rows.x
    at_rows = torch.einsum("rp,rpb->rb", x, of_sums[position[: len(x)]])
    return of_sums[position[len(x) :]] - posterior.apply(at_rows, at)


def _changes_of_sums(
    posterior: Posterior,
    moves: SiteJacobian,
    training: Annotated[Tensor, "r"],
    points: Annotated[Tensor, "m"],
    at: Sites,
) -> Annotated[Tensor, "m p B"]:
    """``dh``. Rows outside a target's block reach it through the landmarks."""
    features, blocks = posterior.features, posterior.layout.blocks
    total = at.charts.new_zeros(len(at), posterior.prior.terms, moves.count)

    def from_rows(component: Component, targets: Moving, sources: Moving, number: int, which: slice) -> Tensor:
        weights = (
            posterior.rows.x[blocks[number].rows] @ component.basis.matrix * posterior.row_weights[number][:, None]
        )
        return kernel_sum_changes(component, targets, Moving(*(part[which] for part in sources)), weights[which])

    components = geometric(posterior.prior)
    sets = {component: [each for each in features.sets if each.component is component] for component in components}
    landmarks = {component: moves.still(own[0].landmarks.charts) for component, own in sets.items() if own}
    from_all: dict[Component, Tensor | float] = dict.fromkeys(landmarks, 0.0)
    for number, block in enumerate(blocks if landmarks else ()):
        sources = moves.of(training[block.rows])
        for component, still in landmarks.items():
            from_all[component] += from_rows(component, still, sources, number, block.own)
    served = posterior.layout.targets_by_block(at)
    for number, targets in progress(served, "Representation error", len(served)):
        sources = moves.of(training[blocks[number].rows])
        for part in targets.split(_TARGETS_PER_CHUNK):
            here = moves.of(points[part])
            for component in components:
                change = from_rows(component, here, sources, number, slice(None))
                if component in landmarks:
                    still = landmarks[component]
                    from_outside = from_all[component] - from_rows(component, still, sources, number, slice(None))
                    change += _through_landmarks(
                        posterior, number, sets[component], at[part], here, still, from_outside
                    )
                total[part] += component.basis.matrix @ change
    return total


def _through_landmarks(
    posterior: Posterior,
    number: int,
    sets: list[FeatureSet],
    at: Sites,
    here: Moving,
    landmarks: Moving,
    from_outside: Annotated[Tensor, "M q B"],
) -> Annotated[Tensor, "m q B"]:
    """The change as the targets move past the landmarks, and as the rows outside their block move ``from_outside``."""
    component, on_landmarks = sets[0].component, torch.zeros_like(from_outside[..., 0])
    weights = posterior.beyond_block(number, posterior.weights[:, None], posterior.row_weights[number][:, None])
    for each in sets:
        on_landmarks[:, each.term] = each.axes @ weights[each.columns, 0]
    change = kernel_sum_changes(component, here, landmarks, on_landmarks)
    covariances = component.between(at, sets[0].landmarks)
    for each in sets:
        change[:, each.term] += covariances[each.term] @ each.axes @ (each.axes.mT @ from_outside[:, each.term])
    return change


def site_gradient(fitted: FittedField, weights: Annotated[Tensor, "n p"], probes: Moving) -> Annotated[Tensor, "r c F"]:
    """Of ``sum_i weights_i' beta(z_i)``, by the sites of the condensed rows. See "Link influence" in docs/methods.md.

    It changes as ``sum_k left_k' kernel_k right_k`` does, with ``left`` and ``right`` held. Pairs whose gap the
    ``probes`` change too much are damped.
    """
    rows, posterior, sites = fitted.rows, fitted.in_blocks, fitted.rows.sites.charts
    aims = torch.zeros_like(rows.x).index_add_(0, rows.cells.of_table, weights)
    operator = posterior.summed_operators(rows.sites, aims[None], fitted.prior.estimated)[0].sum(0)
    gradient, size = torch.zeros_like(sites), max(1, _PAIRS_PER_CHUNK // len(sites))
    parts = [slice(start, start + size) for start in range(0, len(sites), size)]
    for component in geometric(fitted.prior):
        assert isinstance(component.kernels, Geometric)
        left = ((aims - operator[:, None] * rows.x) @ component.basis.matrix).mT
        right = (rows.x @ component.basis.matrix).mT * posterior.all_row_weights()
        chart = component.kernels.chart
        probed = ChartPoints.of(probes._replace(sites=sites), chart)
        for part in progress(parts, "Derivatives", len(parts)):
            separation, slopes = covariance_slopes(component, probed.part(part), probed)
            # A site is the first of some pairs and the second of others.
            slope = (slopes * (left[:, part, None] * right[:, None] + right[:, part, None] * left[:, None])).sum(0)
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


def geometric(prior: Prior) -> list[Component]:
    """The components that move with the locations."""
    return [component for component in prior.components if isinstance(component.kernels, Geometric)]
