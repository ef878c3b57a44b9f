"""Cut a large table into blocks of near rows, each with its neighbours. See "Large tables" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...geometry._metrics import Euclidean
from ...geometry._neighbors import NeighborSearch
from ..kernels._charts import FLAT, GEODESIC
from ..kernels._kernels import Sites

_LINKED_SHARE = 0.8  # of a block's neighbourhood in a network; the rest goes by the locations


class Approximation(NamedTuple):
    """The sizes of the route for large tables. A saved field keeps its own."""

    exact_up_to: int = 3500  # rows, of which a node counts for at most p
    block_rows: int = 160
    neighborhood_rows: int = 600
    nearest: int = 100  # how many neighbours each row proposes, in each chart
    landmarks: int = 400
    most_features: int = 600
    most_cells: int = 100_000_000  # rows times features
    # A feature is dropped if all rows together would reduce the variance of its weight by less than this share.
    least_information: float = 1e-2
    most_group_features: int = 2000


APPROXIMATION = Approximation()
# A node's partners lie all over a network, so a block needs more rows to hold most of them.
ON_LINKS = Approximation(exact_up_to=5000, block_rows=400, neighborhood_rows=1400)


def approximation_for(on_links: bool) -> Approximation:
    return ON_LINKS if on_links else APPROXIMATION


class Block(NamedTuple):
    """``rows`` holds the neighbours from earlier blocks, then the block's own rows, then those from later blocks."""

    rows: Annotated[Tensor, "K"]
    own: slice


class Layout:
    """A small table is a single block."""

    def __init__(self, sites: Sites, sizes: Approximation) -> None:
        self._sizes, nodes = sizes, sites.nodes.contiguous()
        searches = [NeighborSearch(Euclidean(), sites.charts[:, chart].contiguous()) for chart in (GEODESIC, FLAT)]
        self._flat = searches[FLAT]
        if len(sites) <= sizes.exact_up_to:
            self.block_of_row = torch.zeros_like(nodes)
            self.blocks = [Block(torch.arange(len(sites)), slice(0, len(sites)))]
            return
        # The search tree lists near rows together. All rows of a node go where its first one does.
        position = self._flat.order(self._flat.rows).argsort()
        first_of_node = torch.searchsorted(nodes, nodes)
        self.block_of_row = (position[first_of_node] // sizes.block_rows).unique(return_inverse=True)[1]
        members = self.block_of_row.argsort(stable=True).split(self.block_of_row.bincount().tolist())
        self.blocks = [self._with_neighbors(number, own, searches, sites) for number, own in enumerate(members)]

    def _with_neighbors(
        self, number: int, own: Annotated[Tensor, "m"], searches: list[NeighborSearch], sites: Sites
    ) -> Block:
        """A row is taken the sooner, the higher any of the block's rows ranks it. Linked rows come first."""
        count = min(self._sizes.nearest, len(self.block_of_row))
        nearest = [search.nearest(search.rows[own], count)[1] for search in searches]
        by_rank = torch.cat(nearest).mT.flatten()
        if sites.network is not None:
            linked = sites.network.nearness(sites.nodes[own])[sites.nodes].argsort(descending=True, stable=True)
            by_rank = torch.cat([linked[: int(_LINKED_SHARE * self._sizes.neighborhood_rows)], by_rank])
        by_rank = by_rank[self.block_of_row[by_rank] != number]
        others, which = by_rank.unique(return_inverse=True)
        first_seen = torch.full_like(others, len(by_rank)).scatter_reduce(0, which, torch.arange(len(which)), "amin")
        others = others[first_seen.argsort()[: max(0, self._sizes.neighborhood_rows - len(own))]]
        is_earlier = self.block_of_row[others] < number
        start = int(is_earlier.sum())
        return Block(torch.cat([others[is_earlier], own, others[~is_earlier]]), slice(start, start + len(own)))

    def targets_by_block(self, sites: Sites) -> list[tuple[int, Annotated[Tensor, "served"]]]:
        """A target is served by the block of its nearest row."""
        if not len(sites):
            return []
        if len(self.blocks) == 1:
            return [(0, torch.arange(len(sites)))]
        block = self.block_of_row[self._flat.nearest(sites.charts[:, FLAT].contiguous(), 1)[1][:, 0]]
        numbers, counts = block.unique(return_counts=True)
        return list(zip(numbers.tolist(), block.argsort(stable=True).split(counts.tolist()), strict=True))
