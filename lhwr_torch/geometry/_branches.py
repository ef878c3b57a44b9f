"""A rooted tree as arrays, with sums along its branches. Nothing recurses, so any depth will do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph

from ..support._compiled import compiled


@dataclass(frozen=True, eq=False)
class Branches:
    """A node's *place* is its number in preorder. So the root is at 0, and each clade is a range of places."""

    place: Annotated[ndarray, "N"]  # by the caller's number of the node
    parent: Annotated[ndarray, "N"]  # this and all the rest go by place; the root is its own
    lengths: Annotated[ndarray, "N"]  # of the branch above; the root's is zero
    sizes: Annotated[ndarray, "N"]  # the nodes of each clade

    @classmethod
    def of(cls, ends: Annotated[ndarray, "N-1 2"], lengths: Annotated[ndarray, "N-1"], root: int) -> "Branches":
        """From edges in any direction."""
        count = len(ends) + 1
        edges = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
        # SciPy's depth-first search is quadratic in a polytomy. In this order, siblings stand together.
        nodes, above = csgraph.breadth_first_order(edges, root, directed=False)
        above[root], rank = root, _inverse(nodes)
        parent = rank[above[nodes]]
        sizes = _summed(_add_to_parents, parent, np.ones(count)).astype(int)
        before = sizes.cumsum() - sizes
        eldest = 1 + np.searchsorted(parent[1:], parent)
        steps = np.append(0, (1 + before - before[eldest.clip(max=count - 1)])[1:])
        place = _summed(_add_to_children, parent, steps).astype(int)[rank]
        by_place, of_places = _inverse(place), np.zeros(count)
        of_places[place[ends].max(1)] = lengths
        return cls(place, place[above[by_place]], of_places, sizes[rank[by_place]])

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def nodes(self) -> Annotated[ndarray, "N"]:
        """The caller's number of the node at each place."""
        return _inverse(self.place)

    @cached_property
    def depths(self) -> Annotated[ndarray, "N"]:
        return self.sums_above(self.lengths)

    def sums_above(self, values: Annotated[ndarray, "N ..."]) -> Annotated[ndarray, "N ..."]:
        """Over each node and its ancestors."""
        return _summed(_add_to_children, self.parent, values)

    def sums_below(self, values: Annotated[ndarray, "N ..."]) -> Annotated[ndarray, "N ..."]:
        """Over each node and its descendants."""
        return _summed(_add_to_parents, self.parent, values)

    def ancestor_of_all(self, places: Annotated[ndarray, "m"]) -> int:
        """The last that they have in common."""
        earlier = np.arange(places.min() + 1)
        return int(earlier[earlier + self.sizes[earlier] > places.max()][-1])

    def common_ancestors(self, a: ndarray, b: ndarray) -> ndarray:
        """The last of each pair. It is the first parent of the places after the one, up to the other."""
        first, last = np.minimum(a, b), np.maximum(a, b)
        level = np.frexp((last - first).clip(min=1))[1] - 1
        starts = np.minimum(first + 1, last), last + 1 - (1 << level)
        return np.where(first == last, first, np.minimum(*(self._first_parents[level, start] for start in starts)))

    def distances(self, a: ndarray, b: ndarray) -> ndarray:
        return self.depths[a] + self.depths[b] - 2 * self.depths[self.common_ancestors(a, b)]

    @cached_property
    def _first_parents(self) -> Annotated[ndarray, "levels N"]:
        """Among the ``2^level`` places from each one on."""
        table = np.tile(self.parent.astype(np.int32), (len(self).bit_length(), 1))
        for level in range(1, len(table)):
            half = 1 << (level - 1)
            table[level, :-half] = np.minimum(table[level - 1, :-half], table[level - 1, half:])
        return table


def _inverse(permutation: Annotated[ndarray, "N"]) -> Annotated[ndarray, "N"]:
    inverse = np.empty(len(permutation), int)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _summed(add: Callable[[ndarray, ndarray], None], parent: ndarray, values: ndarray) -> ndarray:
    sums = np.array(values, float, order="C")
    add(parent, sums.reshape(len(parent), -1))
    return sums


@compiled()
def _add_to_parents(parent: ndarray, sums: ndarray) -> None:
    for node in range(len(parent) - 1, 0, -1):
        for column in range(sums.shape[1]):
            sums[parent[node], column] += sums[node, column]


@compiled()
def _add_to_children(parent: ndarray, sums: ndarray) -> None:
    for node in range(1, len(parent)):
        for column in range(sums.shape[1]):
            sums[node, column] += sums[parent[node], column]
