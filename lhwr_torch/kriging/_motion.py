"""How the field's estimates change when the sites move. See "The field estimator" in docs/methods.md.

With the weights ``alpha`` held, the estimate is a sum of kernels ``h``. The weights answer by taking back what the
change of ``h`` does at the rows, so the estimate changes by ``dh - A (x' dh(z))``.
"""

from typing import Annotated

import torch
from torch import Tensor

from ..fields._charts import GEODESIC
from ._moves import Moves, Moving
from ._posterior import Posterior
from ._prior import Prior, correlation

_CELLS_PER_CHUNK = 1 << 20


def estimate_changes(
    posterior: Posterior, moves: Moves, training: Annotated[Tensor, "r"], targets: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m p B"]:
    """``J`` times each set of errors. ``training`` and ``targets`` are nodes of ``moves``."""
    nodes, position = torch.cat([training, targets]).unique(return_inverse=True)
    of_sums = _changes_of_sums(posterior, moves, training, nodes)
    x = posterior.rows.x
    at_rows = torch.einsum("rp,rpb->rb", x, of_sums[position[: len(x)]])
    of_weights = posterior.to_weights.mT @ at_rows
    changes = of_sums[position[len(x) :]]
    sites = moves.sites[targets]
    for number, part in posterior.chunks(sites, "Representation error"):
        operator, _ = posterior.of_coefficients(number, sites[part])
        changes[part] -= operator.near @ at_rows[operator.rows] + operator.broad @ of_weights
    return changes


def _changes_of_sums(
    posterior: Posterior, moves: Moves, training: Annotated[Tensor, "r"], nodes: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m p B"]:
    """``dh``. Rows outside a target's block reach it through the landmarks."""
    prior, features, blocks = posterior.prior, posterior.features, posterior.layout.blocks
    landmarks = Moving(features.landmarks, None)

    def from_rows(at: Moving, number: int, which: slice) -> Annotated[Tensor, "2 m p B"]:
        rows = blocks[number].rows[which]
        weights = posterior.rows.x[rows] * posterior.row_weights[number][which, None]
        return kernel_sum_changes(prior, at, moves.of(training[rows]), weights.expand(2, -1, -1))

    if features.groups:
        from_all = from_rows(landmarks, 0, blocks[0].own)
        for number in range(1, len(blocks)):
            from_all += from_rows(landmarks, number, blocks[number].own)
    parts, order = [], []
    for number, part in posterior.chunks(moves.sites[nodes], "Representation error"):
        here = moves.of(nodes[part])
        change = from_rows(here, number, slice(None)).sum(0)
        if features.groups:
            from_outside = from_all - from_rows(landmarks, number, slice(None))
            values, weights = features.values(here.sites), posterior.feature_weights_in(number)
            on_landmarks = change.new_zeros(2, len(features.landmarks), change.shape[1])
            for chart, term, axes, columns in features.groups:
                on_landmarks[chart, :, term] = axes @ weights[columns]
                change[:, term] += values[:, columns] @ (axes.mT @ from_outside[chart, :, term])
            change += kernel_sum_changes(prior, here, landmarks, on_landmarks).sum(0)
        parts.append(change)
        order.append(part)
    return torch.cat(parts)[torch.cat(order).argsort()]


def kernel_sum_changes(
    prior: Prior, targets: Moving, sources: Moving, weights: Annotated[Tensor, "2 K p"]
) -> Annotated[Tensor, "2 m p B"]:
    """For each field, the change of ``sum_j kernel(target, source_j) weight_j``."""
    (m, _, width), (_, count, p) = targets.sites.shape, weights.shape
    given = next(moves for moves in (targets.moves, sources.moves) if moves is not None)
    total = weights.new_zeros(2, m, p, given.shape[3])
    for chart in range(2):
        terms = [term for its_chart, term in prior.fields() if its_chart == chart]
        if not terms:
            continue
        decay = prior.decay[chart, terms, None]
        loadings = -decay * prior.variance[chart, terms, None] * weights[chart, :, terms].mT
        source_moves = None if sources.moves is None else sources.moves[:, chart].flatten(0, 1)
        for part in torch.arange(m).split(max(1, _CELLS_PER_CHUNK // (count * width))):
            gap, by_target, by_source = _gap_gradients(chart, targets.sites[part, chart], sources.sites[:, chart])
            by_gap = correlation(gap[:, None], decay) * loadings
            change = torch.zeros_like(total[chart, part][:, terms])
            if targets.moves is not None:
                change += by_gap @ by_target @ targets.moves[part, chart]
            if source_moves is not None:
                change += (by_gap[..., None] * by_source[:, None]).flatten(2) @ source_moves
            total[chart, part[:, None], terms] = change
    return total


def _gap_gradients(
    chart: int, targets: Annotated[Tensor, "m F"], sources: Annotated[Tensor, "K F"]
) -> tuple[Annotated[Tensor, "m K"], Annotated[Tensor, "m K F"], Annotated[Tensor, "m K F"]]:
    """Each pair has its own copy of its inputs, so one backward pass gives every pair's gradient."""

    def gaps(steps: Tensor, target_scales: Tensor, source_scales: Tensor) -> Tensor:
        separation = steps.square().sum(2, keepdim=True) * target_scales * source_scales
        return (torch.log1p(2 * separation) if chart == GEODESIC else separation)[..., 0]

    steps = sources[:, :-1] - targets[:, None, :-1]
    scales = torch.broadcast_tensors(targets[:, None, -1:], sources[:, -1:])
    gap, pull_back = torch.func.vjp(gaps, steps, *scales)[:2]
    by_step, by_target_scale, by_source_scale = pull_back(torch.ones_like(gap))
    return gap, torch.cat([-by_step, by_target_scale], 2), torch.cat([by_step, by_source_scale], 2)
