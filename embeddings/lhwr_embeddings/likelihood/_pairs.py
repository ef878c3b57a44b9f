"""Which pairs of nodes enter the likelihood: all of them, or the links and a weighted sample of the rest.

See "The link likelihood" in docs/methods.md.
"""

from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from lhwr_torch.internal import sample_pairs

from ._pair_terms import Pairs
from ._scan import scan_pairs

ALL_PAIRS_UP_TO = 1000**2
# Up to this many nodes a sample is found by scanning all pairs, and beyond it through a tree.
SCAN_UP_TO = 16_000
# A pair without a link is drawn this many times as often as it would be linked.
_BOOST = 3.0
# Far from an optimum that could be every pair, so a point draws at most this many beyond a multiple of its links.
_SPARE = 300
_ROUGH_POINTS = 3000


class PairSource:
    """Pairs between points and nodes. The points are the nodes themselves, or with ``own=False`` new ones.

    With the nodes' ``sides``, only the pairs across them count. A new point is on the side opposite its partners.
    """

    sides: Annotated[ndarray, "n"] | None = None  # that of a source which was pickled without them

    def __init__(
        self, links: Annotated[sparse.csr_array, "m n"], own: bool = True, sides: Annotated[ndarray, "n"] | None = None
    ) -> None:
        self.links, self.own, self.sides = links, own, sides
        self.sampled = links.shape[0] * links.shape[1] > ALL_PAIRS_UP_TO
        self.scanned = links.shape[1] <= SCAN_UP_TO
        # Every so many points are enough to fit the link function, or to compare whole layouts.
        self.stride = max(1, links.shape[0] // _ROUGH_POINTS) if self.sampled else 1

    def each(
        self,
        points: ndarray,
        nodes: ndarray,
        a: float,
        b: float,
        rng: np.random.Generator,
        stride: int = 1,
        wanted: Annotated[ndarray, "m"] | bool = True,
    ) -> Pairs:
        """Each of the points, which stand for every ``stride``-th, with its partners.

        A point that is not ``wanted`` may get only its links.
        """
        if not self.sampled:
            return self._all
        links = self.links[::stride] if stride > 1 else self.links
        own_stride = stride if self.own else 0  # tells the sampler which node each point is, if any
        arguments = points, nodes, (a, b), _BOOST, links, own_stride, rng, _room(links) * wanted
        pairs = scan_pairs(*arguments) if self.scanned else Pairs(*sample_pairs(*arguments))
        return self._across(pairs, stride)

    def joint(self, points: ndarray, nodes: ndarray, a: float, b: float, rng: np.random.Generator) -> Pairs:
        """The same, but mirrored where that saves work."""
        if self.own and not self.sampled:
            return self._half
        if not self.own:
            return self.each(points, nodes, a, b, rng)
        arguments = points, nodes, (a, b), _BOOST, self.links, 1, rng, _room(self.links)
        if self.scanned:
            return self._across(scan_pairs(*arguments, mirrored=True))
        return self._across(Pairs(*sample_pairs(*arguments, mirrored=True), mirrored=True))

    @cached_property
    def sides_of_points(self) -> Annotated[ndarray, "m"]:
        assert self.sides is not None
        return self.sides if self.own else self.links @ ~self.sides > 0

    def _across(self, pairs: Pairs, stride: int = 1) -> Pairs:
        if self.sides is None:
            return pairs
        kept = self.sides_of_points[::stride][pairs.owner] != self.sides[pairs.partner]
        start = np.append(0, kept.cumsum())[pairs.start]
        return Pairs(start, pairs.partner[kept], pairs.weight[kept], pairs.linked[kept], pairs.mirrored)

    @cached_property
    def only_links(self) -> Pairs:
        start, partner = self.links.indptr.astype(np.int64), self.links.indices.astype(np.int32)
        return Pairs(start, partner, np.ones(len(partner), np.float32), np.ones(len(partner), bool))

    @cached_property
    def _all(self) -> Pairs:
        mask = np.ones(self.links.shape, bool)
        if self.own:
            np.fill_diagonal(mask, False)
        return self._listed(mask)

    @cached_property
    def _half(self) -> Pairs:
        below_diagonal = np.tri(self.links.shape[0], k=-1, dtype=bool)
        return self._listed(below_diagonal)._replace(mirrored=True)

    def _listed(self, mask: Annotated[ndarray, "m n"]) -> Pairs:
        partner = np.nonzero(mask)[1].astype(np.int32)
        start = np.append(0, mask.sum(1).cumsum())
        return self._across(Pairs(start, partner, np.ones(len(partner), np.float32), self.links.toarray()[mask] > 0))


def _room(links: Annotated[sparse.csr_array, "m n"]) -> Annotated[ndarray, "m"]:
    return _SPARE + (4 * _BOOST * np.diff(links.indptr)).astype(np.int64)
