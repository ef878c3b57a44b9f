"""Kernels between all pairs of a few thousand sites, kept for repeated use."""

from collections.abc import Iterator
from typing import Annotated

import torch
from torch import Tensor

from ._kernels import Kernels, Sites

_STRIP_ROWS = 64


class KernelMatrices:
    """They are symmetric, so each is kept as strips of rows that end at the diagonal."""

    def __init__(self, kernels: Kernels, sites: Sites) -> None:
        self.count = len(kernels)
        starts = range(0, len(sites), _STRIP_ROWS)
        self._rows = [slice(start, min(start + _STRIP_ROWS, len(sites))) for start in starts]
        self._strips = [kernels.between(sites[rows], sites[: rows.stop]) for rows in self._rows]

    def __iter__(self) -> Iterator[tuple[slice, Annotated[Tensor, "k rows stop"]]]:
        return zip(self._rows, self._strips, strict=True)

    def center(self, weights: Annotated[Tensor, "s"]) -> None:
        """Make them the kernels of the effects less their mean, with ``weights`` that sum to one."""
        means = self.times(weights[:, None])
        means -= (weights @ means)[..., None] / 2
        for rows, strip in self:
            strip.sub_(means[:, rows]).sub_(means[:, : rows.stop].mT)

    def add_to(
        self, lower: Annotated[Tensor, "s s"], columns: Annotated[Tensor, "s q"], variances: Annotated[Tensor, "k q"]
    ) -> None:
        """Add ``K * (X diag(v) X')`` for each kernel, on and below the diagonal."""
        scaled = columns * variances[:, None]
        for rows, strip in self:
            part, others = lower[rows, : rows.stop], columns[: rows.stop].mT
            for kernel, own in zip(strip, scaled[:, rows], strict=True):
                part.addcmul_(kernel, own @ others)

    def times(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "k s B"]:
        total = values.new_zeros(self.count, *values.shape)
        for rows, strip in self:
            total[:, rows] += strip @ values[: rows.stop]
            total[:, : rows.start] += (values[rows].mT @ strip)[..., : rows.start].mT
        return total

    def diagonal(self) -> Annotated[Tensor, "k s"]:
        return torch.cat([strip[..., rows].diagonal(0, 1, 2) for rows, strip in self], 1)

    def quadratic_forms(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "k B"]:
        total = values.new_zeros(self.count, values.shape[1])
        for rows, strip in self:
            doubled = torch.cat([2 * values[: rows.start], values[rows]])
            total += (strip @ doubled * values[rows]).sum(1)
        return total

    def traces(self, matrix: Annotated[Tensor, "s s"], columns: Annotated[Tensor, "s q"]) -> Annotated[Tensor, "k q"]:
        """``x' (matrix * K) x`` for each kernel and column. The ``matrix`` is symmetric."""
        total = columns.new_zeros(self.count, columns.shape[1])
        for rows, strip in self:
            doubled = torch.cat([2 * columns[: rows.start], columns[rows]])
            total += ((strip * matrix[rows, : rows.stop]) @ doubled * columns[rows]).sum(1)
        return total
