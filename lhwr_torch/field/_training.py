"""The sites of the training rows, and those of other targets in the same terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import pandas as pd
import torch
from torch import Tensor

from ..design._data import Data
from ..design._locations import Locations
from ..geometry._metrics import Euclidean
from ..geometry._neighbors import NeighborSearch
from ..support._ids import find_ids, id_codes
from .kernels._charts import FLAT, Charts
from .kernels._kernels import TYPICAL_ROWS, Kernels, Sites, first_rows
from .kernels._similarities import Similarities
from .kernels._space import FieldSpace


def one_row_a_node(nodes: Annotated[Tensor, "n"], counted: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
    """A mask. The charts are centred on these rows, so that repeating a row does not move them."""
    (rows,) = counted.nonzero(as_tuple=True)
    return torch.zeros_like(counted).index_fill(0, rows[first_rows(nodes[rows])], True)


@dataclass(frozen=True, eq=False)
class TrainingSites:
    charts: Charts
    rows: Sites
    counted: Annotated[Tensor, "n"]  # the rows with a positive weight

    @classmethod
    def of(cls, data: Data, charts: Charts) -> "TrainingSites":
        levels = torch.column_stack([data.nodes, data.groups])
        network, counted = None if data.network is None else Similarities.of(data.network), data.outcome.counted
        tree = None if data.tree is None else data.tree.from_ancestor_of(data.nodes[counted].numpy())
        return cls(charts, Sites(charts.sites(data.z), levels, network, tree), counted)

    def only_counted(self) -> "TrainingSites":
        return replace(self, rows=self.rows[self.counted], counted=self.counted[self.counted])

    @cached_property
    def _nodes(self) -> Sites:
        counted = self.rows[self.counted]
        return counted[first_rows(counted.nodes)]

    @cached_property
    def space(self) -> FieldSpace:
        """Of the nodes with a counted row."""
        return FieldSpace(self._nodes.charts)

    @cached_property
    def typical(self) -> Sites:
        """Some of those nodes, which stand for all."""
        return self._nodes[self.space.spread_rows(TYPICAL_ROWS)]

    def mean_variances(self, kernels: Kernels) -> Annotated[Tensor, "k"]:
        """Each kernel's, over the nodes. That of a centred one is about their mean."""
        if not kernels.is_centered:
            return kernels.at(self._nodes).mean(1)
        return kernels.at(self.typical).mean(1) - kernels.between(self.typical, self.typical).mean((1, 2))

    def of_targets(self, targets: Locations, own: Locations, labels: pd.DataFrame | None) -> Sites:
        """``own`` are the training rows' locations, and ``labels`` their groups."""
        if targets is own:
            return self.rows
        charts = self.charts.sites(targets.z)
        levels = [self._nodes_of(targets, own, charts)]
        for column, name in enumerate(() if labels is None else labels.columns, 1):
            assert labels is not None
            if targets.groups is None:
                levels.append(-1 - torch.arange(len(charts)))
                continue
            first = first_rows(self.rows.levels[:, column])
            known = torch.tensor(find_ids(pd.Index(labels[name].iloc[first.numpy()]), targets.groups[name]))
            new = -1 - torch.tensor(id_codes(targets.groups[name]))
            levels.append(torch.where(known >= 0, self.rows.levels[first[known], column], new))
        return Sites(charts, torch.column_stack(levels), self.rows.network, self.rows.tree)

    def _nodes_of(self, targets: Locations, own: Locations, charts: Annotated[Tensor, "m c F"]) -> Tensor:
        """By id where both sides have ids. Otherwise a target at the very place of a training row is on its node."""
        if targets.link_nodes is not None:
            return targets.link_nodes
        new = -1 - targets.index
        if targets.embedding is not None and own.embedding is not None and own.rows_within(targets) is not None:
            known = torch.tensor(find_ids(own.embedding.nodes, targets.embedding.nodes))[targets.index]
            return torch.where(known >= 0, known, new)
        if not len(charts):
            return new
        search, flat = NeighborSearch(Euclidean(), self.rows.charts[:, FLAT].contiguous()), charts[:, FLAT].contiguous()
        separation, row = search.nearest(flat, 1)
        return torch.where(separation <= search.resolution(flat), self.rows.nodes[row], new[:, None])[:, 0]
