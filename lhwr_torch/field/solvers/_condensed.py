"""Reduce each node to at most ``p`` rows, with no loss: the rest of its rows, suitably turned, is pure noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Condensed:
    """``r`` rows, sorted by node, that follow the same model as the ``n`` rows of the table."""

    rotation: Annotated[sparse.csr_array, "r n"]  # orthonormal rows, each within one node
    x: Annotated[Tensor, "r p"]
    y: Annotated[Tensor, "r"]
    nodes: Annotated[Tensor, "r"]  # numbered from zero
    source: Annotated[Tensor, "r"]  # a row of the table on the same node
    within_node_residuals: Annotated[Tensor, "n"]  # what is left of the responses
    extra_observations: float  # further observations that repeat a row, and so show no noise

    @classmethod
    def of(
        cls,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        nodes: Annotated[Tensor, "n"],
        extra_observations: float = 0.0,
    ) -> "Condensed":
        n, p = x.shape
        order = nodes.argsort(stable=True)
        counts = nodes[order].unique_consecutive(return_counts=True)[1]
        kept = counts.clamp(max=p)
        first_row, first_kept = counts.cumsum(0) - counts, kept.cumsum(0) - kept
        new_rows, old_rows, values = [], [], []
        for count in counts.unique().tolist():
            alike = counts == count
            old = order[first_row[alike, None] + torch.arange(count)]
            new = first_kept[alike, None] + torch.arange(min(count, p))
            if count > p:
                turns = torch.linalg.qr(x[old]).Q.mT
                new, old = torch.broadcast_tensors(new[:, :, None], old[:, None, :])
            else:
                turns = x.new_ones(old.shape)
            new_rows.append(new.flatten())
            old_rows.append(old.flatten())
            values.append(turns.flatten())
        where = torch.cat(new_rows).numpy(), torch.cat(old_rows).numpy()
        rotation = sparse.csr_array((torch.cat(values).numpy(), where), shape=(int(kept.sum()), n))
        turned_y = times(rotation, y)
        numbers = torch.arange(len(kept)).repeat_interleave(kept)
        within_node_residuals = y - times(rotation.T, turned_y)
        return cls(
            rotation,
            times(rotation, x),
            turned_y,
            numbers,
            order[first_row][numbers],
            within_node_residuals,
            extra_observations,
        )

    @property
    def observations(self) -> float:
        return len(self.within_node_residuals) + self.extra_observations

    @property
    def within_node_df(self) -> float:
        """The degrees of freedom of ``within_node_residuals``."""
        return self.observations - len(self.y)

    @property
    def repeats(self) -> float:
        """How many more observations than nodes the table has."""
        return self.observations - int(self.nodes[-1]) - 1

    @property
    def shares_nodes(self) -> bool:
        return self.repeats > 0

    @property
    def is_replicated(self) -> bool:
        """Whether repeated rows are common, and no accident."""
        return 4 * self.repeats >= self.observations

    @cached_property
    def slots(self) -> Annotated[Tensor, "N w"]:
        """Each node's rows, and then -1."""
        counts = self.nodes.bincount()
        steps = torch.arange(int(counts.max()))
        return torch.where(steps < counts[:, None], (counts.cumsum(0) - counts)[:, None] + steps, -1)

    def by_node(self, values: Annotated[Tensor, "r ..."]) -> Annotated[Tensor, "N w ..."]:
        """With zeros in the empty slots."""
        return torch.cat([values, torch.zeros_like(values[:1])])[self.slots]

    def by_row(self, values: Annotated[Tensor, "N w"]) -> Annotated[Tensor, "r"]:
        return values[self.slots >= 0]

    def block_diagonal(self, blocks: Annotated[Tensor, "N w w"]) -> Annotated[sparse.csr_array, "r r"]:
        left, right = torch.broadcast_tensors(self.slots[:, :, None], self.slots[:, None, :])
        used = (left >= 0) & (right >= 0)
        entries = blocks[used].numpy(), (left[used].numpy(), right[used].numpy())
        return sparse.csr_array(entries, shape=(len(self.y), len(self.y)))


def times(matrix: Annotated[sparse.sparray, "a b"], values: Annotated[Tensor, "b ..."]) -> Annotated[Tensor, "a ..."]:
    return torch.from_numpy(np.asarray(matrix @ values.numpy()))
