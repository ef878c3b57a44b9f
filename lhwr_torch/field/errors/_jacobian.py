"""How the field's estimates change when the sites move. See "The field estimator" in docs/methods.md.

With the weights ``alpha`` held, the estimate is a sum of kernels ``h``. The weights answer by taking back what the
change of ``h`` does at the rows, so the estimate changes by ``dh - A (x' dh(z))``.
"""

from typing import Annotated

import torch
from torch import Tensor

from ..solvers._posterior import Posterior
from ._kernel_changes import kernel_sum_changes
from ._site_jacobian import Moving, SiteJacobian


def estimate_changes(
    posterior: Posterior, moves: SiteJacobian, training: Annotated[Tensor, "r"], targets: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m p B"]:
    """``J`` times each set of errors. ``training`` and ``targets`` are nodes of ``moves``."""
    nodes, position = torch.cat([training, targets]).unique(return_inverse=True)
    of_sums = _changes_of_sums(posterior, moves, training, nodes)
    x = posterior.rows.x
    at_rows = torch.einsum("rp,rpb->rb", x, of_sums[position[: len(x)]])
    return of_sums[position[len(x) :]] - posterior.apply(at_rows, moves.sites[targets])


def _changes_of_sums(
    posterior: Posterior, moves: SiteJacobian, training: Annotated[Tensor, "r"], nodes: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m p B"]:
    """``dh``. Rows outside a target's block reach it through the landmarks."""
    prior, features, blocks = posterior.prior, posterior.features, posterior.layout.blocks
    landmarks = moves.still(features.landmarks)

    def from_rows(at: Moving, number: int, which: slice) -> Annotated[Tensor, "c m p B"]:
        rows = blocks[number].rows[which]
        weights = posterior.rows.x[rows] * posterior.row_weights[number][which, None]
        return kernel_sum_changes(prior, at, moves.of(training[rows]), weights.expand(len(prior.variance), -1, -1))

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
            values = features.values(here.sites)
            weights = posterior.beyond_block(number, posterior.weights[:, None], posterior.row_weights[number][:, None])
            on_landmarks = change.new_zeros(len(prior.variance), len(features.landmarks), change.shape[1])
            for chart, term, axes, columns in features.groups:
                on_landmarks[chart, :, term] = axes @ weights[columns, 0]
                change[:, term] += values[:, columns] @ (axes.mT @ from_outside[chart, :, term])
            change += kernel_sum_changes(prior, here, landmarks, on_landmarks).sum(0)
        parts.append(change)
        order.append(part)
    return torch.cat(parts)[torch.cat(order).argsort()]
