"""The one form that every graph takes, and what a reader is told about its source."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse

from ...support._messages import some

# A few bytes can declare any number of nodes. No embedder here could train on more than these.
NODE_LIMIT = 10_000_000


@dataclass(frozen=True, eq=False)
class EdgeList:
    nodes: pd.Index
    ends: Annotated[ndarray, "E 2"]  # positions among the nodes
    weights: Annotated[ndarray, "E"] | None = None  # as given; ``strengths`` checks them
    directed: bool = True
    upward: bool = False  # whether the source says that its edges run from child to parent
    hierarchy: bool = False  # whether it declares itself a hierarchy, whatever its shape
    lineages: Mapping[Hashable, str] = field(default_factory=dict)  # of the nodes of ``hierarchy_graph``
    notes: tuple[str, ...] = ()
    lengths: Annotated[ndarray, "E"] | None = None  # of the branches of a dated tree
    sides: Annotated[ndarray, "N"] | None = None  # True for the second, if the source says that the graph has two

    def noting(self, *notes: str) -> "EdgeList":
        """The same edges, with these notes ahead of their own."""
        return replace(self, notes=(*notes, *self.notes))

    def strengths(self) -> Annotated[ndarray, "E"]:
        """The weights as numbers, and ones where there are none."""
        if self.weights is None:
            return np.ones(len(self.ends))
        if self.weights.dtype.kind == "c":
            raise ValueError("The weights are complex numbers, but must be strengths. Take their absolute values.")
        numbers = as_numbers(self.weights)
        bad = np.flatnonzero(~((numbers >= 0) & np.isfinite(numbers)))
        if len(bad):
            raise ValueError(
                f"The edge between {some(self.nodes[self.ends[bad[0]]])} has weight {some(self.weights[bad[:1]])}, but "
                f"weights are strengths: finite numbers, not negative. Drop or transform the {len(bad)} such edge(s)."
            )
        return numbers

    def simplified(self) -> "EdgeList":
        """Without self-loops and edges of weight zero, and with checked weights. Notes count what is given up."""
        weights, loops = self.strengths(), self.ends[:, 0] == self.ends[:, 1]
        zero = (weights == 0) & ~loops
        kept = ~loops & ~zero
        lengths = None if self.lengths is None else self.lengths[kept]
        rest = replace(self, ends=self.ends[kept], weights=weights[kept], lengths=lengths)
        counts = {
            "self-loop(s) dropped": loops.sum(),
            "edge(s) of weight zero dropped": zero.sum(),
            "repeated edge(s) merged": len(rest.ends) - rest.matrix(weights[kept]).nnz,
        }
        return replace(rest, notes=(*self.notes, *(f"{count} {what}." for what, count in counts.items() if count)))

    def undirected(self) -> "EdgeList":
        """Of a pair that is listed in both directions, the heavier stays. So a list may name one or both."""
        if not self.directed or not len(self.ends):
            return replace(self, directed=False)
        arcs, (first, second) = self.arcs(), self.ends.T
        surplus = arcs[first, second] - arcs[second, first]
        kept = (surplus > 0) | ((surplus == 0) & (first <= second))
        weights, lengths = (None if each is None else each[kept] for each in (self.weights, self.lengths))
        return replace(self, ends=self.ends[kept], weights=weights, lengths=lengths, directed=False)

    def matrix(self, values: Annotated[ndarray, "E"]) -> Annotated[sparse.csr_array, "N N"]:
        """From each edge's first end to its second. The values of repeated edges add up."""
        return sparse.csr_array((values, tuple(self.ends.T)), shape=(len(self.nodes),) * 2)

    def arcs(self) -> Annotated[sparse.csr_array, "N N"]:
        """The matrix of the strengths, which is symmetric for an undirected graph."""
        arcs = self.matrix(self.strengths())
        return arcs if self.directed else (arcs + arcs.T).tocsr()


class UnusedValues(str):
    """The note that the edges have columns or attributes which were not read."""


@dataclass(frozen=True)
class Origin:
    """Where the edges come from, and what the user has said about them. The defaults describe a Python object."""

    file: str | None = None
    weight: str | None = None  # the column or attribute of the weights, if it is not called weight
    needs_weights: bool = True  # otherwise they may be absent, in whole or in part
    known: Collection[Hashable] = ()  # node ids from elsewhere
    has_header: bool = True
    numbers: Callable[[str], ndarray] | None = None  # reads a column of text as its file spells numbers

    def rows(self, labels: Collection[Any]) -> str:
        return f"Line {some(labels)} of {self.file}" if self.file else f"Row {some(labels)} of the edge table"

    def unused(self, kind: str, names: Collection[Any]) -> list[str]:
        if not names:
            return []
        remedy = ". Pass --weight to use one as weights" if self.file else f"; weights go in the {kind} named 'weight'"
        return [UnusedValues(f"The edge {kind}(s) {some(names)} are not used{remedy}.")]


def as_numbers(values: Any) -> Annotated[ndarray, "n"]:
    """NaN for whatever is no number."""
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def check_node_count(count: int) -> None:
    if count > NODE_LIMIT:
        raise ValueError(f"The graph declares {count} nodes, and the limit is {NODE_LIMIT}. Pass its edges as a table.")
