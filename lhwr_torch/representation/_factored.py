"""The algebra of a covariance that is held as ``F F'`` plus a block for each node."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..support._untraced import untraced

_GATHER_LIMIT = 1 << 22


@dataclass(frozen=True, eq=False)
class FactoredCovariance:
    factor: Annotated[Tensor, "N d B"] | None
    blocks: Annotated[Tensor, "N d d"] | None = None
    draws: int | None = None  # how many random draws the factor rests on; None when it is exact

    @property
    def parts(self) -> list[Tensor]:
        return [part for part in (self.factor, self.blocks) if part is not None]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes, and the dimension."""
        return len(self.parts[0]), self.parts[0].shape[1]

    def map(self, function: Callable[[Tensor], Tensor]) -> "FactoredCovariance":
        factor, blocks = (None if part is None else function(part) for part in (self.factor, self.blocks))
        return FactoredCovariance(factor, blocks, self.draws)

    def times(self, vectors: Annotated[Tensor, "N d c"]) -> Annotated[Tensor, "N d c"]:
        total = torch.zeros_like(vectors) if self.blocks is None else self.blocks @ vectors
        if self.factor is not None:
            total = total + self.factor @ (self.factor.flatten(0, 1).mT @ vectors.flatten(0, 1))
        return total

    def sandwich(
        self, jacobian: Annotated[Tensor, "m p K d"], nodes: Annotated[Tensor, "m K"]
    ) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'`` where row ``i`` of ``J`` is zero but at ``nodes[i]``, which may repeat."""
        m, p, _, d = jacobian.shape
        total = jacobian.new_zeros(m, p, p)
        if self.factor is not None:
            pushed = push(jacobian, nodes, self.factor)
            total = total + pushed @ pushed.mT
        if self.blocks is not None:
            # Entries of one node move together, so they are summed before they are squared.
            ordered = nodes.sort(1).values
            first = torch.searchsorted(ordered, nodes.contiguous())
            merged = torch.zeros_like(jacobian).scatter_add(2, first[:, None, :, None].expand(-1, p, -1, d), jacobian)
            total = total + torch.einsum("mpka,mkab,mqkb->mpq", merged, self.blocks[ordered], merged)
        return total

    def root(self) -> Annotated[Tensor, "N d B"]:
        """One ``F`` with ``Sigma = F F'``: the blocks that are not zero become further columns."""
        (n, d), factors = self.shape, [] if self.factor is None else [self.factor]
        if self.blocks is not None:
            (nodes,) = self.blocks.flatten(1).any(1).nonzero(as_tuple=True)
            columns = self.blocks.new_zeros(n, len(nodes), d, d)
            columns[nodes, torch.arange(len(nodes))] = matrix_root(self.blocks[nodes])
            factors.append(columns.transpose(1, 2).flatten(2))
        return factors[0] if len(factors) == 1 else torch.cat(factors, 2)

    def rescaled(self, length: float) -> "FactoredCovariance":
        """The same errors with every distance multiplied by ``length``."""
        return self.map(lambda part: part * (length if part is self.factor else length**2))

    def transformed(self, maps: Annotated[Tensor, "N d d"]) -> "FactoredCovariance":
        """The covariance after each node's error has passed through its own linear map."""
        left = self.map(maps.matmul)
        return left if left.blocks is None else replace(left, blocks=left.blocks @ maps.mT)

    def sample(self, count: int, rng: np.random.Generator) -> Annotated[Tensor, "N d count"]:
        total = self.parts[0].new_zeros(*self.shape, count)
        if self.factor is not None:
            total += self.factor @ torch.from_numpy(rng.standard_normal((self.factor.shape[2], count)))
        if self.blocks is not None:
            total += matrix_root(self.blocks) @ torch.from_numpy(rng.standard_normal(total.shape))
        return total


def push(
    jacobian: Annotated[Tensor, "m p K d"], nodes: Annotated[Tensor, "m K"], vectors: Annotated[Tensor, "N d B"]
) -> Annotated[Tensor, "m p B"]:
    """``J @ vectors`` for a Jacobian that is zero but at ``nodes``."""
    m, p, width, d = jacobian.shape
    # A block's targets share most of their neighbours, so one dense product over these serves them all.
    used, position = untraced(lambda nodes: nodes.unique(return_inverse=True), nodes)
    if len(used) <= 30 * width:
        index = position[:, None, :, None].expand(-1, p, -1, d)
        dense = jacobian.new_zeros(m, p, len(used), d).scatter_add(2, index, jacobian)
        return dense.flatten(2) @ vectors[used].flatten(0, 1)
    size = max(1, _GATHER_LIMIT // (width * d * vectors.shape[2]))
    parts = zip(jacobian.split(size), nodes.split(size), strict=True)
    return torch.cat([rows.flatten(2) @ vectors[at].flatten(1, 2) for rows, at in parts])


def matrix_root(blocks: Annotated[Tensor, "N d d"]) -> Annotated[Tensor, "N d d"]:
    """The symmetric square root, which unlike a Cholesky factor exists for singular blocks."""
    values, vectors = torch.linalg.eigh(blocks)
    return vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT
