"""Exact nearest neighbours, found outside the autograd graph."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import torch
from torch import Tensor

from ..support._messages import check_count
from ..support._untraced import untraced
from . import _ball
from ._checks import Curvature
from ._metrics import Lorentz, Metric, Precomputed
from ._series import root

if TYPE_CHECKING:
    from ._tree import Tree

# Below this many rows all pairs are cheap, and not worth loading or compiling the tree for.
TREE_FROM = 2000
_FEW = 7  # targets for which building the tree costs more than it saves
_PAIRS_PER_BLOCK = 1 << 17
# Two ways of computing one location may differ by this many roundings.
COINCIDENT_ROUNDINGS = 8


def knn(
    z: Annotated[Tensor, "n d+1"], k: int, query: Annotated[Tensor, "m d+1"] | None = None, curvature: Curvature = -1.0
) -> tuple[Annotated[Tensor, "m k"], Annotated[Tensor, "m k"]]:
    """``(distance, index)`` of the ``k`` rows of ``z`` nearest to each query, in ascending order.

    The queries default to ``z``, so each point finds itself. The distances are differentiable.
    """
    metric = Lorentz(curvature)
    rows = metric.rows(metric.check(z, "z"))
    targets = rows if query is None else metric.targets(metric.check(query, "query"))
    if rows.ndim != 2 or targets.shape[1:] != rows.shape[1:]:
        raise ValueError(
            f"z and query must be [n, d+1] and [m, d+1], not {tuple(rows.shape)} and {tuple(targets.shape)}."
        )
    if check_count("k", k) > len(rows):
        raise ValueError(f"k={k} needs at least {k} points, but there are {len(rows)}. Pass k <= {len(rows)}.")
    _, index = untraced(lambda rows, targets: NeighborSearch(metric, rows).nearest(targets, k), rows, targets)
    return root(metric.squared(targets, rows[index])), index


class NeighborSearch:
    """Nearest rows by separation: through a tree for many rows on the CPU, else through all pairs."""

    def __init__(self, metric: Metric, rows: Annotated[Tensor, "n F"]) -> None:
        self.rows = rows
        self._precomputed = isinstance(metric, Precomputed)
        self._indexed = len(rows) >= TREE_FROM and rows.device.type == "cpu" and not self._precomputed

    @cached_property
    def _tree(self) -> "Tree":
        from ._tree import build_tree

        return build_tree(self.rows.double().numpy())

    def order(self, targets: Annotated[Tensor, "m F"]) -> Annotated[Tensor, "m"]:
        """The targets in an order that keeps near ones together, so that a block shares its neighbours."""
        if not self._indexed or len(targets) <= _FEW:
            return torch.arange(len(targets), device=targets.device)
        from ._tree import build_tree

        same = targets.shape == self.rows.shape and torch.equal(targets, self.rows)
        return torch.from_numpy((self._tree if same else build_tree(targets.double().numpy())).order)

    def nearest(
        self, targets: Annotated[Tensor, "m F"], k: int
    ) -> tuple[Annotated[Tensor, "m k"], Annotated[Tensor, "m k"]]:
        """``(separation, index)``, ascending."""
        if self._indexed and (len(targets) > _FEW or "_tree" in vars(self)):
            from ._tree import nearest

            separation, index = nearest(self._tree, targets.double().numpy(), k)
            return torch.from_numpy(separation).to(targets.dtype), torch.from_numpy(index)
        blocks = targets.split(max(1, _PAIRS_PER_BLOCK // len(self.rows)))
        found = [self.separations(block).topk(k, largest=False) for block in blocks]
        return torch.cat([part.values for part in found]), torch.cat([part.indices for part in found])

    def resolution(self, targets: Annotated[Tensor, "m F"]) -> Annotated[Tensor, "m 1"]:
        """The separation up to which a row differs from a target by rounding alone, and so coincides."""
        if self._precomputed:
            return targets.new_zeros(len(targets), 1)
        size = targets[:, :-1].norm(dim=1, keepdim=True) * targets[:, -1:]
        return (COINCIDENT_ROUNDINGS * torch.finfo(targets.dtype).eps * size).square()

    def separations(self, targets: Annotated[Tensor, "m F"]) -> Annotated[Tensor, "m n"]:
        if self._precomputed:
            return targets.square()
        return _ball.separation(targets[:, None], self.rows.mT.contiguous().mT)  # each coordinate together in memory
