"""Which pairs of nodes enter the likelihood."""

from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from ._pair_terms import Pairs


class PairSource:
    """Pairs between points and nodes. The points are the nodes themselves, or with ``own=False`` new ones."""

    def __init__(self, links: Annotated[sparse.csr_array, "m n"], own: bool = True) -> None:
        self.links, self.own = links, own

    def each(self, points: ndarray, nodes: ndarray, a: float, b: float, rng: np.random.Generator) -> Pairs:
        """Every point with all of its partners."""
        return self._all

    def joint(self, points: ndarray, nodes: ndarray, a: float, b: float, rng: np.random.Generator) -> Pairs:
        """The same, but mirrored where that saves work."""
        return self._half if self.own else self._all

    @cached_property
    def _all(self) -> Pairs:
        return self._listed(np.eye(self.links.shape[0]) == 0 if self.own else np.ones(self.links.shape, bool))

    @cached_property
    def _half(self) -> Pairs:
        return self._listed(np.tri(self.links.shape[0], k=-1) > 0)._replace(mirrored=True)

    def _listed(self, mask: Annotated[ndarray, "m n"]) -> Pairs:
        partner = np.nonzero(mask)[1].astype(np.int32)
        start = np.append(0, mask.sum(1).cumsum())
        return Pairs(start, partner, np.ones(len(partner), np.float32), self.links.toarray()[mask] > 0)
