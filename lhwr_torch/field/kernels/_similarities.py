"""How alike two nodes are in their links, and in their degrees. See "Networks" in docs/methods.md."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Annotated, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from ...design._links import Links
from ...support._compiled import compiled
from ...support._parallel import over_ranges, over_rows

# A walk of several steps takes a dense matrix over all nodes. A fit leaves room for new nodes.
LONG_WALKS_UP_TO, _MOST_NODES = 12_000, 15_000
_KEPT_UP_TO = 3500  # nodes; a report asks for each cosine a dozen times, and so small a matrix is kept
_COLUMNS = 32  # so many of a walk's matrix stay in the processor's cache

_Entries = Callable[[ndarray, ndarray], ndarray]  # of a matrix over all nodes, in some rows and columns


class _Csr(NamedTuple):
    """A sparse matrix for compiled loops, which index faster without a sign."""

    starts: Annotated[ndarray, "N+1"]
    columns: Annotated[ndarray, "entries"]
    values: Annotated[ndarray, "entries"]

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "_Csr":
        rows = sparse.csr_array(matrix)
        return cls(rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data.astype(float))


class Similarities:
    """Those of one network. Each is computed when it is first needed."""

    def __init__(self, links: Links) -> None:
        self._arcs, self._mutual = links.arcs, links.mutual
        self._dense: dict[int | str, Annotated[ndarray, "N N"]] = {}  # by a walk's steps, or by the kind of partner
        self._sparse: dict[str, tuple[_Csr, _Csr]] = {}

    @classmethod
    def of(cls, links: Links) -> "Similarities":
        return _KNOWN.get(links) or _KNOWN.setdefault(links, cls(links))

    @cached_property
    def _walk(self) -> Annotated[sparse.csr_array, "N N"]:
        """``(I + S) / 2``. From a node without links it goes nowhere."""
        moves = _with_own(self._mutual)
        return (sparse.eye_array(moves.shape[0]) + sparse.diags_array(1 / moves.sum(1)) @ moves).tocsr() / 2

    def nearness(self, nodes: Annotated[Tensor, "m"]) -> Annotated[Tensor, "N"]:
        """Each node's chance to end among these after two steps."""
        among = np.bincount(nodes.numpy(), minlength=self._walk.shape[0]).clip(max=1)
        return torch.from_numpy(self._walk @ (self._walk @ among))

    def cosines(
        self,
        steps: list[int],
        partners: list[str],
        powers: list[int],
        a: Annotated[Tensor, "m"],
        b: Annotated[Tensor, "n"],
    ) -> Annotated[Tensor, "k m n"]:
        """First between the places where two nodes' walks of so many ``steps`` may end.

        Then, to each of the ``powers``, between their ``"neighbors"``, ``"sources"`` or ``"targets"``.
        """
        here, there = a.contiguous().numpy(), b.contiguous().numpy()
        values = np.empty((len(steps) + len(powers) * len(partners), len(a), len(b)))
        of_walks = values[: len(steps)]
        of_partners = values[len(steps) :].reshape(len(powers), len(partners), len(a), len(b))
        walks = [self._of_partners("walk") if each == 1 else self._of_long_walks(each) for each in steps]
        shared = [self._of_partners(kind) for kind in partners]

        def fill(first: int, last: int) -> None:
            for number, cosines in enumerate(walks):
                of_walks[number, first:last] = cosines(here[first:last], there)
            for number, cosines in enumerate(shared):
                plain = cosines(here[first:last], there)
                for rank, power in enumerate(powers):
                    of_partners[rank, number, first:last] = _to_power(plain, power)

        over_rows(fill, len(a), len(b))
        return torch.from_numpy(values)

    def _of_long_walks(self, steps: int) -> _Entries:
        if steps not in self._dense:
            self._dense[steps] = _walk_cosines(self._walk, steps)
        return partial(_gathered, self._dense[steps])

    def _of_partners(self, kind: str) -> _Entries:
        if kind not in self._sparse:
            rows = self._partners(kind)
            rows = sparse.diags_array(rows.power(2).sum(1) ** -0.5) @ rows
            factors, nodes = (_Csr.of(rows), _Csr.of(rows.T)), np.arange(rows.shape[0])
            if len(nodes) <= _KEPT_UP_TO:
                self._dense[kind] = _products(*factors, nodes, nodes)
            self._sparse[kind] = factors
        return partial(_gathered, self._dense[kind]) if kind in self._dense else partial(_products, *self._sparse[kind])

    def _partners(self, kind: str) -> Annotated[sparse.csr_array, "N N"]:
        if kind == "walk":
            return self._walk
        return _with_own({"neighbors": self._mutual, "sources": self._arcs.T, "targets": self._arcs}[kind])

    @cached_property
    def typical_weight(self) -> float:
        return float(np.median(self._arcs.data)) if self._arcs.nnz else 1.0

    def measure(self, name: str, unit: float) -> Annotated[Tensor, "N"]:
        """On the log scale. Strengths count in the ``unit`` of weight."""
        values = self._measures[name]
        return (values / unit).log1p() if name.startswith("strength") else values

    @cached_property
    def _measures(self) -> dict[str, Annotated[Tensor, "N"]]:
        linked = sparse.csr_array(self._mutual > 0, dtype=float)
        degrees = linked.sum(1)
        found = {
            "degree": np.log1p(degrees),
            "neighbors' degree": linked @ np.log1p(degrees) / degrees.clip(1),
            "strength in": self._arcs.sum(0),
            "strength out": self._arcs.sum(1),
        }
        return {name: torch.from_numpy(values) for name, values in found.items()}


_KNOWN: WeakKeyDictionary[Links, Similarities] = WeakKeyDictionary()


def _with_own(partners: Annotated[sparse.sparray, "N N"]) -> Annotated[sparse.csr_array, "N N"]:
    """A node without partners is its own."""
    return sparse.csr_array(partners + sparse.diags_array(1.0 * (partners.sum(1) == 0)))


def _walk_cosines(walk: Annotated[sparse.csr_array, "N N"], steps: int) -> Annotated[ndarray, "N N"]:
    """From ``W^t W'^t``, a few columns at a time."""
    nodes, forth, back = walk.shape[0], _Csr.of(walk), _Csr.of(walk.T)
    if nodes > _MOST_NODES:
        raise ValueError(
            f"This fit compares walks between all pairs of nodes, which for {nodes} would take too much memory. Fit "
            "again on the larger graph, in which the new nodes need no rows."
        )
    products = np.empty((nodes, nodes))

    def fill(first: int, last: int) -> None:
        columns = np.eye(nodes, last - first, -first)
        for matrix in [back] * steps + [forth] * steps:
            columns = _times(matrix, columns)
        products[first:last] = columns.T

    over_ranges(fill, nodes, _COLUMNS)
    scales = products.diagonal() ** -0.5
    products *= scales
    products *= scales[:, None]
    return products


@compiled(fastmath=True)
def _times(matrix: _Csr, columns: ndarray) -> ndarray:
    """SciPy's product holds the interpreter's lock, and is slower."""
    result = np.zeros_like(columns)
    for row in range(len(result)):
        for entry in range(matrix.starts[row], matrix.starts[row + 1]):
            other, value = matrix.columns[entry], matrix.values[entry]
            for k in range(columns.shape[1]):
                result[row, k] += value * columns[other, k]
    return result


@compiled()
def _products(left: _Csr, right: _Csr, rows: ndarray, columns: ndarray) -> ndarray:
    """These ``rows`` and ``columns`` of ``left @ right``."""
    places = np.zeros(len(left.starts) - 1, np.uint32)  # among the sums; unwanted columns share the first
    for j, column in enumerate(columns):
        places[column] = j + 1
    result, sums = np.empty((len(rows), len(columns))), np.empty(len(columns) + 1)
    for i, row in enumerate(rows):
        sums.fill(0)
        for entry in range(left.starts[row], left.starts[row + 1]):
            middle, value = left.columns[entry], left.values[entry]
            for other in range(right.starts[middle], right.starts[middle + 1]):
                sums[places[right.columns[other]]] += value * right.values[other]
        for j, column in enumerate(columns):
            result[i, j] = sums[places[column]]
    return result


@compiled()
def _gathered(matrix: ndarray, rows: ndarray, columns: ndarray) -> ndarray:
    result = np.empty((len(rows), len(columns)))
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            result[i, j] = matrix[row, column]
    return result


def _to_power(values: Annotated[ndarray, "m n"], power: int) -> Annotated[ndarray, "m n"]:
    """By squaring, which is far quicker than ``pow``."""
    if power == 1:
        return values
    square = np.square(_to_power(values, power // 2))
    return square * values if power % 2 else square
