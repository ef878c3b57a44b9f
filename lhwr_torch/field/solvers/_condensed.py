"""Whiten the rows, and reduce those that share all their random effects to at most ``p``.

Nothing is lost: the rest of such a *cell*'s rows, suitably rotated, is pure noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..kernels._kernels import Sites, levels_of


class _Batch(NamedTuple):
    """The cells of one size."""

    table_rows: Annotated[Tensor, "cells count"]
    rows: Annotated[Tensor, "cells kept"]


@dataclass(frozen=True, eq=False)
class Cells:
    """Which of the table's ``n`` rows give each of the ``r`` condensed ones. These are sorted by node."""

    batches: list[_Batch]
    source: Annotated[Tensor, "r"]  # a row of the table in the same cell
    of_table: Annotated[Tensor, "n"]  # the first condensed row of each row's cell
    sites: Sites

    @classmethod
    def of(cls, sites: Sites, p: int, levels: Annotated[Tensor, "n G"] | None = None) -> "Cells":
        """A cell's rows have the same ``levels``, by default all those of their sites."""
        cell = levels_of(sites.levels if levels is None else levels)
        order, counts = cell.argsort(stable=True), cell.bincount()
        kept = counts.clamp(max=p)
        first_row, first_kept = counts.cumsum(0) - counts, kept.cumsum(0) - kept
        batches = []
        for count in counts.unique().tolist():
            alike = counts == count
            table_rows = order[first_row[alike, None] + torch.arange(count)]
            batches.append(_Batch(table_rows, first_kept[alike, None] + torch.arange(min(count, p))))
        source = order[first_row].repeat_interleave(kept)
        return cls(batches, source, first_kept[cell], sites[source])

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def by_node(self) -> list[Annotated[Tensor, "nodes w"]]:
        """The condensed rows of the nodes that have ``w``, for each ``w``."""
        counts = self.sites.nodes.unique_consecutive(return_counts=True)[1]
        first = counts.cumsum(0) - counts
        return [first[counts == count, None] + torch.arange(count) for count in counts.unique().tolist()]

    def block_diagonal(self, blocks: list[Annotated[Tensor, "nodes w w"]]) -> Annotated[sparse.csr_array, "r r"]:
        """From a block for each node, in the order of ``by_node``."""
        return _from_blocks(blocks, self.by_node, self.by_node, (len(self), len(self)))

    def blocks_of(self, matrix: Annotated[sparse.csr_array, "r r"]) -> list[Annotated[Tensor, "nodes w w"]]:
        pairs = (np.broadcast_arrays(rows[:, :, None], rows[:, None]) for rows in self.by_node)
        return [torch.from_numpy(matrix[i.ravel(), j.ravel()].reshape(i.shape)) for i, j in pairs]


class Condensed:
    """Rows ``x`` and ``y`` with unit noise, which follow the same model as those of the table."""

    def __init__(
        self, cells: Cells, x: Annotated[Tensor, "n p"], y: Annotated[Tensor, "n"], precision: Annotated[Tensor, "n"]
    ) -> None:
        self.cells, self.sites, self.scales = cells, cells.sites, precision.sqrt()
        x, y = self.scales[:, None] * x, self.scales * y
        self._rotations = [_rotations(x[batch.table_rows]) for batch in cells.batches]
        table_rows, rows = zip(*cells.batches, strict=True)
        self.rotation = _from_blocks(self._rotations, [*rows], [*table_rows], (len(cells), len(y)))
        self.x, self.y = times(self.rotation, x), times(self.rotation, y)
        self.within_cell_residuals: Annotated[Tensor, "n"] = self.within_cells(y)

    def within_cells(self, whitened: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
        """The part that condensing drops."""
        return whitened - times(self.rotation.T, times(self.rotation, whitened))

    def of_table(self, values: Annotated[Tensor, "n B"]) -> Annotated[Tensor, "r B"]:
        """Other responses, condensed as ``y`` is."""
        return times(self.rotation, self.scales[:, None] * values)

    def on_table(self, operators: Annotated[Tensor, "... r"]) -> Annotated[Tensor, "... n"]:
        """Linear functions of the condensed responses, as functions of the table's."""
        flat = operators.reshape(-1, operators.shape[-1]).mT.contiguous()
        return (times(self.rotation.T, flat).mT * self.scales).reshape(*operators.shape[:-1], -1)

    def table_weights(self, weights: Annotated[Tensor, "r"]) -> Annotated[Tensor, "n"]:
        """``P y`` for the table's rows, from that of the condensed ones."""
        return self.on_table(weights) + self.scales * self.within_cell_residuals

    def table_diagonal(self, blocks_of: Callable[[Tensor], Tensor]) -> Annotated[Tensor, "n"]:
        """The diagonal of ``P``, or of the inverse covariance, for the table's rows, from its blocks by cell."""
        diagonal = torch.ones_like(self.scales)
        for (table_rows, rows), rotations in zip(self.cells.batches, self._rotations, strict=True):
            diagonal[table_rows] += ((blocks_of(rows) @ rotations - rotations) * rotations).sum(1)
        return diagonal * self.scales.square()


def _rotations(x: Annotated[Tensor, "cells count p"]) -> Annotated[Tensor, "cells kept count"]:
    cells, count, p = x.shape
    return torch.linalg.qr(x).Q.mT if count > p else torch.eye(count, dtype=x.dtype).expand(cells, -1, -1)


def _from_blocks(
    blocks: list[Annotated[Tensor, "count a b"]],
    rows: list[Annotated[Tensor, "count a"]],
    columns: list[Annotated[Tensor, "count b"]],
    shape: tuple[int, int],
) -> sparse.csr_array:
    places = [torch.broadcast_tensors(i[:, :, None], j[:, None]) for i, j in zip(rows, columns, strict=True)]
    i, j, values = (
        torch.cat([part.flatten() for part in parts]).numpy() for parts in (*zip(*places, strict=True), blocks)
    )
    return sparse.csr_array((values, (i, j)), shape=shape)


def times(matrix: Annotated[sparse.sparray, "a b"], values: Annotated[Tensor, "b ..."]) -> Annotated[Tensor, "a ..."]:
    return torch.from_numpy(np.asarray(matrix @ values.numpy()))
