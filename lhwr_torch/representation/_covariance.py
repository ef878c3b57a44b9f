"""The covariance of the location errors, in frame coordinates."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._untraced import untraced
from ..geometry._checks import as_floating

_GATHER_LIMIT = 1 << 22


@dataclass(frozen=True, eq=False, repr=False)
class LocationCovariance:
    """The joint covariance ``Sigma`` of all nodes' errors, each in ``frame(z)`` and in units of distance.

    Build one with ``from_blocks``, ``from_precision`` or ``from_draws``. It is held as ``F F'`` plus a block
    for each node, so that no ``[N d, N d]`` array is needed.
    """

    _factor: Annotated[Tensor, "N d B"] | None
    _blocks: Annotated[Tensor, "N d d"] | None = None
    _draws: int | None = None  # how many random draws the factor rests on; None when it is exact

    @classmethod
    def from_blocks(cls, blocks: Annotated[Tensor, "N d d"]) -> "LocationCovariance":
        """Errors that are independent from node to node."""
        blocks = as_floating(blocks)
        if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2]:
            raise ValueError(f"blocks needs the shape [N, d, d], but it has {list(blocks.shape)}.")
        check_covariances(blocks, "blocks")
        return cls(None, blocks)

    @staticmethod
    def check(covariance: Any, nodes: int, dim: int) -> None:
        if not isinstance(covariance, LocationCovariance):
            raise TypeError(
                f"covariance must be a LocationCovariance, not {type(covariance).__name__}. "
                "Build one with lh.LocationCovariance.from_blocks, from_precision or from_draws."
            )
        if covariance._shape != (nodes, dim):
            raise ValueError(
                f"The covariance is for {covariance._shape[0]} nodes in {covariance._shape[1]} dimensions, but "
                f"there are {nodes} in {dim}. It must cover every node, in frame coordinates."
            )

    @property
    def _parts(self) -> list[Tensor]:
        return [part for part in (self._factor, self._blocks) if part is not None]

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._parts[0]), self._parts[0].shape[1]

    def __repr__(self) -> str:
        return "LocationCovariance({} nodes, dim={})".format(*self._shape)

    def blocks(self) -> Annotated[Tensor, "N d d"]:
        """Each node's own covariance."""
        own = 0 if self._blocks is None else self._blocks
        return self._parts[0] if self._factor is None else self._factor @ self._factor.mT + own

    def dense(self) -> Annotated[Tensor, "N*d N*d"]:
        """The whole matrix, node by node."""
        size = self._shape[0] * self._shape[1]
        identity = torch.eye(size).to(self._parts[0]).unflatten(0, self._shape)
        return self._times(identity).flatten(0, 1)

    def _map(self, function: Any) -> "LocationCovariance":
        factor, blocks = (None if part is None else function(part) for part in (self._factor, self._blocks))
        return LocationCovariance(factor, blocks, self._draws)

    def _times(self, vectors: Annotated[Tensor, "N d c"]) -> Annotated[Tensor, "N d c"]:
        total = torch.zeros_like(vectors) if self._blocks is None else self._blocks @ vectors
        if self._factor is not None:
            total = total + self._factor @ (self._factor.flatten(0, 1).mT @ vectors.flatten(0, 1))
        return total

    def _sandwich(
        self, jacobian: Annotated[Tensor, "m p K d"], nodes: Annotated[Tensor, "m K"]
    ) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'`` where row ``i`` of ``J`` is zero but at ``nodes[i]``, which may repeat."""
        m, p, _, d = jacobian.shape
        total = jacobian.new_zeros(m, p, p)
        if self._factor is not None:
            pushed = push(jacobian, nodes, self._factor)
            total = total + pushed @ pushed.mT
        if self._blocks is not None:
            # Entries of one node move together, so they are summed before they are squared.
            ordered = nodes.sort(1).values
            first = torch.searchsorted(ordered, nodes.contiguous())
            merged = torch.zeros_like(jacobian).scatter_add(2, first[:, None, :, None].expand(-1, p, -1, d), jacobian)
            total = total + torch.einsum("mpka,mkab,mqkb->mpq", merged, self._blocks[ordered], merged)
        return total

    def _full_factor(self) -> Annotated[Tensor, "N d B"]:
        """One ``F`` with ``Sigma = F F'``: the blocks that are not zero become further columns."""
        (n, d), factors = self._shape, [] if self._factor is None else [self._factor]
        if self._blocks is not None:
            (nodes,) = self._blocks.flatten(1).any(1).nonzero(as_tuple=True)
            columns = self._blocks.new_zeros(n, len(nodes), d, d)
            columns[nodes, torch.arange(len(nodes))] = matrix_root(self._blocks[nodes])
            factors.append(columns.transpose(1, 2).flatten(2))
        return factors[0] if len(factors) == 1 else torch.cat(factors, 2)

    def _rescaled(self, length: float) -> "LocationCovariance":
        """The same errors with every distance multiplied by ``length``."""
        return self._map(lambda part: part * (length if part is self._factor else length**2))

    def _sample(self, count: int, rng: np.random.Generator) -> Annotated[Tensor, "N d count"]:
        total = self._parts[0].new_zeros(*self._shape, count)
        if self._factor is not None:
            total += self._factor @ torch.from_numpy(rng.standard_normal((self._factor.shape[2], count)))
        if self._blocks is not None:
            total += matrix_root(self._blocks) @ torch.from_numpy(rng.standard_normal(total.shape))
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


def check_covariances(blocks: Annotated[Tensor, "N d d"], name: str) -> None:
    def check(blocks: Tensor) -> tuple[Tensor, ...]:
        slack = torch.finfo(torch.float32).eps ** 0.75 * blocks.abs().amax((1, 2))
        valid = slack.isfinite() & ((blocks - blocks.mT).abs().amax((1, 2)) <= slack)
        valid &= torch.linalg.eigvalsh(blocks.nan_to_num(0, 0, 0))[:, 0] >= -slack
        if not valid.all():
            raise ValueError(
                f"{name}[{int((~valid).nonzero()[0])}] is no covariance: it must be finite, symmetric and "
                "positive semidefinite. Check that it holds variances, in frame coordinates."
            )
        return ()

    untraced(check, blocks)
