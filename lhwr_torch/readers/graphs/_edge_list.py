"""The one form that every graph takes, and what a reader is told about its source."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray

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
        if self.file:
            return [f"The edge {kind}(s) {some(names)} are not used. Pass --weight to use one as weights."]
        return [f"The edge {kind}(s) {some(names)} are not used; weights go in the {kind} named 'weight'."]


def as_numbers(values: Any) -> Annotated[ndarray, "n"]:
    """NaN for whatever is no number."""
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def check_node_count(count: int) -> None:
    if count > NODE_LIMIT:
        raise ValueError(f"The graph declares {count} nodes, and the limit is {NODE_LIMIT}. Pass its edges as a table.")
