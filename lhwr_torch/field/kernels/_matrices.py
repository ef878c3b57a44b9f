"""Kernels between all pairs of a few thousand sites, kept for repeated use."""

from collections.abc import Callable, Iterator
from typing import Annotated, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...support._compiled import compiled
from ...support._parallel import over_ranges
from ._kernels import Kernels, Sites

T = TypeVar("T")
_STRIP_ROWS = 128


class KernelMatrices:
    """They are symmetric, so each is kept as strips of rows that end at the diagonal."""

    def __init__(self, kernels: Kernels, sites: Sites) -> None:
        self.count = len(kernels)
        self._rows = _strip_rows(len(sites))
        self._strips = [kernels.between(sites[rows], sites[: rows.stop]).contiguous() for rows in self._rows]

    def __iter__(self) -> Iterator[tuple[slice, Annotated[Tensor, "k rows stop"]]]:
        return zip(self._rows, self._strips, strict=True)

    def _over_strips(self, loop: Callable[..., T], *arguments: ndarray) -> list[T]:
        strips = [strip.numpy() for strip in reversed(self._strips)]  # the longest first, so the threads end together
        return over_ranges(lambda number, _: loop(strips[number], *arguments), len(strips), 1)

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
        self._over_strips(_add, lower.numpy(), _by_column(columns), variances.contiguous().numpy())

    def times(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "k s B"]:
        total = np.zeros((self.count, *values.mT.shape))
        for part in self._over_strips(_times, _by_column(values)):
            total[..., : part.shape[2]] += part
        return torch.from_numpy(total).mT

    def diagonal(self) -> Annotated[Tensor, "k s"]:
        return torch.cat([strip[..., rows].diagonal(0, 1, 2) for rows, strip in self], 1)

    def quadratic_forms(self, values: Annotated[Tensor, "s B"]) -> Annotated[Tensor, "k B"]:
        total, doubled = values.new_zeros(self.count, values.shape[1]), values.clone()
        for rows, strip in self:
            total += (strip @ doubled[: rows.stop] * values[rows]).sum(1)
            doubled[rows] *= 2  # a pair left of the later strips' diagonal counts in both its orders
        return total

    def traces(self, matrix: Annotated[Tensor, "s s"], columns: Annotated[Tensor, "s q"]) -> Annotated[Tensor, "k q"]:
        """``x' (matrix * K) x`` for each kernel and column. The ``matrix`` is symmetric."""
        return torch.from_numpy(np.sum(self._over_strips(_traces, matrix.numpy(), _by_column(columns)), 0))


def add_kernels(
    lower: Annotated[Tensor, "s s"],
    kernels: Kernels,
    sites: Sites,
    columns: Annotated[Tensor, "s q"],
    variances: Annotated[Tensor, "k q"],
) -> None:
    """As ``KernelMatrices.add_to``, for kernels that are needed only once."""
    arguments = lower.numpy(), _by_column(columns), variances.contiguous().numpy()
    for rows in _strip_rows(len(sites)):
        strip = kernels.between(sites[rows], sites[: rows.stop]).contiguous()
        _add(strip.numpy(), *arguments)


def _strip_rows(count: int) -> list[slice]:
    return [slice(start, min(start + _STRIP_ROWS, count)) for start in range(0, count, _STRIP_ROWS)]


def _by_column(values: Annotated[Tensor, "s B"]) -> Annotated[ndarray, "B s"]:
    return values.mT.contiguous().numpy()


# Each loop takes one strip. With the usual few terms, matrix products would spend their time moving temporaries.
# Rows are taken by index, since numba forgets that those which it iterates over are contiguous.


@compiled(fastmath=True)
def _add(strip: ndarray, lower: ndarray, columns: ndarray, variances: ndarray) -> None:
    count, rows, stop = strip.shape
    for row, i in enumerate(range(stop - rows, stop)):
        total = lower[i]
        for k in range(count):
            kernel = strip[k, row]
            for q in range(len(columns)):
                column = columns[q]
                scale = variances[k, q] * column[i]
                for j in range(i + 1):
                    total[j] += scale * kernel[j] * column[j]


@compiled(fastmath=True)
def _times(strip: ndarray, columns: ndarray) -> ndarray:
    count, rows, stop = strip.shape
    products = np.zeros((count, len(columns), stop))
    for k in range(count):
        for row, i in enumerate(range(stop - rows, stop)):
            kernel = strip[k, row]
            for q in range(len(columns)):
                column = columns[q]
                total, own, of_row = products[k, q], column[i], 0.0
                for j in range(i):
                    of_row += kernel[j] * column[j]
                    total[j] += kernel[j] * own
                total[i] += of_row + kernel[i] * own
    return products


@compiled(fastmath=True)
def _traces(strip: ndarray, matrix: ndarray, columns: ndarray) -> ndarray:
    count, rows, stop = strip.shape
    traces = np.zeros((count, len(columns)))
    for row, i in enumerate(range(stop - rows, stop)):
        weights = matrix[i]
        for k in range(count):
            kernel = strip[k, row]
            for q in range(len(columns)):
                column = columns[q]
                below = 0.0
                for j in range(i):
                    below += weights[j] * kernel[j] * column[j]
                traces[k, q] += column[i] * (2 * below + weights[i] * kernel[i] * column[i])
    return traces
