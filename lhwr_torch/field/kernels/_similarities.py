"""How alike two nodes are in their links, and in their degrees. See "Networks" in docs/methods.md."""

from functools import cached_property
from typing import Annotated
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from ...design._links import Links
from ...support._compiled import compiled
from ...support._parallel import over_ranges

# A walk of several steps takes a dense matrix over all nodes. A fit leaves room for new nodes.
LONG_WALKS_UP_TO, _MOST_NODES = 12_000, 15_000
_COLUMNS = 32  # so many of that matrix stay in the processor's cache


class Similarities:
    """Those of one network. Each is computed when it is first needed."""

    def __init__(self, links: Links) -> None:
        self._arcs, self._mutual = links.arcs, links.mutual
        self._dense: dict[int, Annotated[Tensor, "N N"]] = {}
        self._sparse: dict[str, tuple[sparse.csr_array, sparse.csr_array]] = {}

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

    def of_walks(self, steps: int, a: Annotated[Tensor, "m"], b: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m n"]:
        """The cosine between the places where walks from two nodes may end."""
        if steps == 1:
            return self.of_partners("walk", a, b)
        if steps not in self._dense:
            self._dense[steps] = _walk_cosines(self._walk, steps)
        return self._dense[steps].index_select(0, a).index_select(1, b)

    def of_partners(self, kind: str, a: Annotated[Tensor, "m"], b: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m n"]:
        """The cosine between two nodes' ``"neighbors"``, ``"sources"`` or ``"targets"``."""
        if kind not in self._sparse:
            rows = self._partners(kind)
            rows = (sparse.diags_array(rows.power(2).sum(1) ** -0.5) @ rows).tocsr()
            self._sparse[kind] = rows, rows.T.tocsr()
        rows, columns = self._sparse[kind]
        return torch.from_numpy((rows[a.numpy()] @ columns)[:, b.numpy()].toarray())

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


def _walk_cosines(walk: Annotated[sparse.csr_array, "N N"], steps: int) -> Annotated[Tensor, "N N"]:
    """From ``W^t W'^t``, a few columns at a time."""
    nodes, back = walk.shape[0], walk.T.tocsr()
    if nodes > _MOST_NODES:
        raise ValueError(
            f"This fit compares walks between all pairs of nodes, which for {nodes} would take too much memory. Fit "
            "again on the larger graph, in which the new nodes need no rows."
        )
    products = np.empty((nodes, nodes))

    def fill(first: int, last: int) -> None:
        columns = np.eye(nodes, last - first, -first)
        for matrix in [back] * steps + [walk] * steps:
            columns = _times(matrix.indptr, matrix.indices, matrix.data, columns)
        products[first:last] = columns.T

    over_ranges(fill, nodes, _COLUMNS)
    cosines = torch.from_numpy(products)
    scales = cosines.diagonal().rsqrt()
    return cosines.mul_(scales).mul_(scales[:, None])


@compiled(fastmath=True)
def _times(indptr: ndarray, indices: ndarray, data: ndarray, columns: ndarray) -> ndarray:
    """SciPy's product holds the interpreter's lock, and is slower."""
    result = np.zeros_like(columns)
    for row in range(len(result)):
        for entry in range(indptr[row], indptr[row + 1]):
            other, value = np.uint32(indices[entry]), data[entry]
            for k in range(columns.shape[1]):
                result[row, k] += value * columns[other, k]
    return result
