"""Which rows enter each target's fit, found block by block so that memory stays bounded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from ..geometry._metrics import Metric, Precomputed
from ..geometry._neighbors import NeighborSearch
from ..support._untraced import untraced

# Tensor operations want a block that stays in the cache. A compiled kernel wants a long one: after each operation
# torch's threads spin for some milliseconds, on the cores that the kernel's threads need.
_PAIRS_PER_BLOCK, _PAIRS_PER_LONG_BLOCK = 1 << 17, 1 << 20
# float64 resolves this out to a radius of about 25. Nearer in, rows that it cannot tell apart are meant to coincide.
_NEGLIGIBLE_SEPARATION = 1e-8


@dataclass(frozen=True)
class Neighborhoods:
    targets: Annotated[Tensor, "m"]  # positions among all targets
    index: Annotated[Tensor, "m K"]  # rows, nearest first
    included: Annotated[Tensor, "m K"]  # False for padding and for rows that are left out
    edge: Annotated[Tensor, "m 1"]  # the column whose distance is the adaptive radius
    separation: Annotated[Tensor, "m K"]  # as the search found it, without derivatives

    def gather(self, values: Annotated[Tensor, "n ..."]) -> Annotated[Tensor, "m K ..."]:
        # Several times faster than values[self.index], forwards and backwards.
        return values.index_select(0, self.index.flatten()).unflatten(0, self.index.shape)

    def without(self, groups: Annotated[Tensor, "n"], of_targets: Tensor | None = None) -> "Neighborhoods":
        """Leave out the rows in each target's own group. By default the targets are the rows."""
        own = (groups if of_targets is None else of_targets)[self.targets, None]
        return replace(self, included=self.included & (self.gather(groups) != own))

    def narrowed(self, fewer: int) -> "Neighborhoods":
        """Those of a ``k`` that is smaller by ``fewer``."""
        edge = self.edge - fewer
        width = int(edge.max()) + 1
        return Neighborhoods(
            self.targets, self.index[:, :width], self.included[:, :width], edge, self.separation[:, :width]
        )

    def short_blocks(self) -> list["Neighborhoods"]:
        size = _targets_within(_PAIRS_PER_BLOCK, self.index.shape[1])
        parts = self.targets, self.index, self.included, self.edge, self.separation
        return [Neighborhoods(*block) for block in zip(*(part.split(size) for part in parts), strict=True)]


def _targets_within(pairs: int, width: int) -> int:
    return max(8, pairs // width)


def neighborhoods(
    metric: Metric,
    rows: Annotated[Tensor, "n F"],
    targets: Annotated[Tensor, "m F"],
    *,
    k: int | None,
    radius: Tensor | None,
    compact: bool,
    share: tuple[int, int],
    long_blocks: bool,
) -> Iterator[Neighborhoods]:
    """All rows up to the ``k``-th strictly positive distance, or within ``radius``, or simply all.

    ``share = (i, count)`` takes the ``i``-th of ``count`` parts of the targets.
    """
    finder = _Finder(metric, k, compact, len(rows))
    # The curvature may be a tensor under a transform, so it enters only through the untraced arguments.
    limits = [
        torch.as_tensor(value, dtype=targets.dtype, device=targets.device)
        for value in (metric.curvature, 0 if radius is None else radius)
    ]
    (order,) = untraced(lambda rows, targets: (finder.search(rows).order(targets),), rows, targets)
    order, start = order.tensor_split(share[1])[share[0]], 0
    fewest = 0
    if long_blocks and compact and k is not None:  # otherwise a block's width is unknown until it has been searched
        fewest = _PAIRS_PER_LONG_BLOCK // (k + _most_coincident(targets))
    while start < len(order):
        block = order[start : start + max(fewest, _targets_within(_PAIRS_PER_BLOCK, finder.width))]
        yield Neighborhoods(block, *untraced(finder, rows, targets[block], *limits))
        start += len(block)


class _Finder:
    """Widens its search until it reaches past the radius, and remembers the width for the next block."""

    def __init__(self, metric: Metric, k: int | None, compact: bool, n: int) -> None:
        self._metric, self._k, self._compact = metric, k, compact
        self._search: NeighborSearch | None = None
        self.width = min(n, (k or 255) + 1) if compact else n

    def search(self, rows: Tensor) -> NeighborSearch:
        if self._search is None or self._search.rows.data_ptr() != rows.data_ptr():
            self._search = NeighborSearch(self._metric, rows)
        return self._search

    def __call__(self, rows: Tensor, targets: Tensor, curvature: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
        search, n = self.search(rows), len(rows)
        while True:
            separation, index = search.nearest(targets, self.width)
            if self._k is None:
                inside = type(self._metric)(curvature).from_separation(separation) < radius**2
                edge = inside.sum(1, keepdim=True)
            else:
                edge = torch.searchsorted(separation, search.resolution(targets), right=True) + self._k - 1
            needed = int(edge.max()) + 1
            if needed <= self.width or self.width == n:
                break
            self.width = min(n, max(needed, self.width * 3 // 2))
        if self._k is not None and needed > n:
            coincident = rows[index[int(edge.argmax()), : needed - self._k]]
            raise ValueError(_too_few_rows(self._k, n, coincident, self._metric))
        if self._compact:
            separation, index = separation[:, :needed], index[:, :needed]
            self.width = min(n, needed if self._k else needed * 5 // 4 + 1)
        return index, torch.ones_like(index, dtype=torch.bool), edge, separation


def reachable_k(metric: Metric, rows: Annotated[Tensor, "n F"], targets: Annotated[Tensor, "n F"], k: int) -> int:
    """``k``, or the largest value below it at which every row has that many rows at a positive distance."""
    n = len(rows)
    if k <= n - _most_coincident(targets):
        return k
    search = NeighborSearch(metric, rows)
    blocks = targets.split(max(1, _PAIRS_PER_BLOCK // n))
    return min(k, n - max(int((search.separations(b) <= search.resolution(b)).sum(1).max()) for b in blocks))


def _most_coincident(targets: Annotated[Tensor, "m F"]) -> int:
    """At least the largest number of targets at one location, since they share this fingerprint."""
    fingerprint = targets @ torch.linspace(1, 2, targets.shape[1], dtype=targets.dtype).sqrt()
    return int(fingerprint.float().unique(return_counts=True)[1].max())


def differ_by_rounding(metric: Metric, coincident: Annotated[Tensor, "c F"]) -> bool:
    """Whether rows that count as one location may be distinct ones, for which the digits are too few."""
    if isinstance(metric, Precomputed) or (coincident == coincident[:1]).all():
        return False
    resolution = NeighborSearch(metric, coincident).resolution(coincident)
    return coincident.dtype != torch.float64 or bool(resolution.max() > _NEGLIGIBLE_SEPARATION)


def _too_few_rows(k: int, n: int, coincident: Annotated[Tensor, "c F"], metric: Metric) -> str:
    largest = n - len(coincident)
    if differ_by_rounding(metric, coincident):
        return (
            f"Rounding of the coordinates in {coincident.dtype} cannot tell {len(coincident)} of the {n} rows from a "
            f"target, which leaves {largest} at a positive distance where k={k} are needed. Keep all 17 digits of "
            "float64 for points this far out, or move them nearer to the origin."
        )
    if largest < 1:
        return f"All {n} rows share one location, so no k >= 1 sets a radius. Check the locations."
    return (
        f"k={k} needs {k} rows at a positive distance from every target, but one has only {largest} "
        f"of the {n} rows. Pass k <= {largest}."
    )
