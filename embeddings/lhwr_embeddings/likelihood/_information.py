"""The Fisher information of the positions, as ``R'R`` with a sparse ``R`` that has a row for each pair."""

from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch.internal import ball, stretch

from ..shared._manifolds import chart_of
from ._model import State
from ._pair_terms import Pairs

_PAIRS_PER_CHUNK = 1 << 19  # bounds the memory of the intermediate arrays


def information_root(
    state: State, nodes: Annotated[Tensor, "n d"], pairs: Pairs, of_weight: float = 0.0
) -> tuple[Annotated[sparse.csr_array, "pairs m*d"], Annotated[sparse.csr_array, "pairs n*d"]]:
    """``R`` in two parts: its columns for the moving points ``i``, and for their partners ``j`` among ``nodes``.

    A pair's row is the gradient of its log-odds in normal coordinates, times ``sqrt(w pi (1 - pi))``. That
    gradient is ``b S_i u_ij`` at ``i`` and ``b S_j u_ji`` at ``j``. See "The Laplace covariance" in docs/methods.md.
    A link's length gains the information ``of_weight``.
    """
    owner = torch.from_numpy(pairs.owner)
    partner = torch.from_numpy(pairs.partner).long()
    point_charts, node_charts = chart_of(state.q), chart_of(nodes)
    at_owner = nodes.new_empty(len(partner), nodes.shape[1])
    at_partner = torch.empty_like(at_owner)
    for first in range(0, len(partner), _PAIRS_PER_CHUNK):
        chunk = slice(first, first + _PAIRS_PER_CHUNK)
        i, j = owner[chunk], partner[chunk]
        here, there = point_charts[i], node_charts[j]
        distance = ball.squared_distance(ball.separation(here, there)).sqrt()
        probability = torch.sigmoid(state.a - state.b * distance)
        variance = torch.from_numpy(pairs.weight[chunk]) * probability * (1 - probability)
        size = (state.b**2 * variance + of_weight * torch.from_numpy(pairs.linked[chunk]).double()).sqrt()[:, None]
        toward_partner = torch.nn.functional.normalize(ball.log(here, there))
        toward_owner = torch.nn.functional.normalize(ball.log(there, here))
        at_owner[chunk] = size * stretch(state.q[i], toward_partner)
        at_partner[chunk] = size * stretch(nodes[j], toward_owner)
    return _in_columns_of(owner, at_owner, len(state.q)), _in_columns_of(partner, at_partner, len(nodes))


def whitened_root(
    root: Annotated[sparse.csr_array, "pairs n*d"], prior_precision: float, whitening: Annotated[Tensor, "n d d"]
) -> Annotated[sparse.csr_array, "pairs+n*d n*d"]:
    """``C = [R; I / s] W``, so that ``C'C = W'H W``."""
    blocks = block_diagonal(whitening)
    return sparse.vstack([root @ blocks, prior_precision**0.5 * blocks], format="csr")


def whitening_of(blocks: Annotated[Tensor, "n d d"]) -> Annotated[Tensor, "n d d"]:
    """``W_i`` with ``W_i' H_ii W_i = I``."""
    return torch.linalg.inv(torch.linalg.cholesky(blocks)).mT.contiguous()


def block_diagonal(blocks: Annotated[Tensor, "n d d"]) -> Annotated[sparse.csr_array, "n*d n*d"]:
    n, d, _ = blocks.shape
    return sparse.bsr_array((blocks.numpy(), np.arange(n), np.arange(n + 1)), shape=(n * d, n * d)).tocsr()


def _in_columns_of(
    node: Annotated[Tensor, "pairs"], values: Annotated[Tensor, "pairs d"], n: int
) -> Annotated[sparse.csr_array, "pairs n*d"]:
    """Each row holds its ``d`` values in the columns of its node."""
    rows, d = values.shape
    columns = (d * node[:, None] + torch.arange(d)).flatten().numpy()
    row_starts = d * np.arange(rows + 1)
    return sparse.csr_array((values.flatten().numpy(), columns, row_starts), shape=(rows, n * d))
