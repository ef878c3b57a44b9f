"""Effects that take an independent step on each branch of a tree. See "Trees" in docs/methods.md."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ...geometry._branches import Branches
from ._kernels import Sites


class OnBranches(ABC):
    """Two nodes share the steps from the root to their last common ancestor. So the constants are the root's values."""

    is_centered = False

    @abstractmethod
    def steps(self, tree: Branches) -> Annotated[Tensor, "N k"]:
        """The variance of the step on the branch above each place."""

    def between(self, a: Sites, b: Sites) -> Annotated[Tensor, "k m n"]:
        assert a.tree is not None
        return self._from_root(a.tree)[:, a.tree.common_ancestors(a.places.numpy()[:, None], b.places.numpy())]

    def at(self, sites: Sites) -> Annotated[Tensor, "k m"]:
        assert sites.tree is not None
        return self._from_root(sites.tree)[:, sites.places]

    def times(self, sites: Sites, values: Annotated[Tensor, "m B"]) -> Annotated[Tensor, "k m B"]:
        """``between(sites, sites) @ values``, in linear time."""
        tree, places = sites.tree, sites.places
        assert tree is not None
        below = tree.sums_below(values.new_zeros(len(tree), values.shape[1]).index_add_(0, places, values).numpy())
        products = [tree.sums_above(steps[:, None] * below)[places.numpy()] for steps in self.steps(tree).numpy().T]
        return torch.from_numpy(np.stack(products))

    def _from_root(self, tree: Branches) -> Annotated[Tensor, "k N"]:
        return torch.from_numpy(tree.sums_above(self.steps(tree).numpy())).mT


@dataclass(frozen=True, eq=False)
class Brownian(OnBranches):
    """Brownian motion at the rate ``exp(trend * depth / height)``. With a trend, it stops at the ``height``."""

    trends: list[float]
    height: float

    def __len__(self) -> int:
        return len(self.trends)

    def steps(self, tree: Branches) -> Annotated[Tensor, "N k"]:
        times = (tree.depths / self.height).clip(max=1)
        totals = [np.expm1(trend * times) / trend if trend else tree.depths / self.height for trend in self.trends]
        return torch.from_numpy(np.column_stack([total - total[tree.parent] for total in totals]))

    def saved(self) -> dict[str, Any]:
        return {"kind": "brownian", "trends": self.trends, "height": self.height}


@dataclass(frozen=True, eq=False)
class Jumps(OnBranches):
    """A kernel for each jump, which steps on the stems of the clades where it may lie."""

    clades: Annotated[Tensor, "C"]  # their inner nodes
    weights: Annotated[Tensor, "k C"]

    def __len__(self) -> int:
        return len(self.weights)

    def steps(self, tree: Branches) -> Annotated[Tensor, "N k"]:
        places = torch.from_numpy(tree.place)[self.clades]
        return self.weights.new_zeros(len(tree), len(self)).index_add_(0, places, self.weights.mT)

    def saved(self) -> dict[str, Any]:
        return {"kind": "jumps", "clades": self.clades, "weights": self.weights}
