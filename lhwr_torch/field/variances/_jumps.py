"""Find the clades on which a coefficient jumps. See "Jumps" in docs/methods.md.

Brownian motion absorbs much of a jump that the model lacks. So each is judged with the variances chosen again.
"""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support._progress import progress
from .._prior import Component, Prior
from ..kernels._kernels import Sites
from ..kernels._on_branches import Brownian, Jumps
from ..solvers._tree_posterior import MOST_GROUP_EFFECTS, TreePosterior, suits_tree_solver
from ._choosing import SMALL_TOLERANCE
from ._likelihood import Likelihood, Point
from ._parameters import Parameters
from ._responses import Responses
from ._search import optimum

MOST_JUMPS = 20
FEWEST_NODES = 5  # with rows, inside a clade and outside; with fewer, a jump could not be told from a wild response
_PATIENCE = 2  # so many poor jumps in a row end the search; each may be masked by one that is still missing
_TIE = 1e-3  # in a log Bayes factor
_LEAST_CHANCE = 1e-3  # of a clade that stays in a jump's mixture, as a share of the best one's


class Shift(NamedTuple):
    """A jump of one block of terms, in their own units."""

    clade: int  # the node
    terms: list[int]
    estimate: list[float]
    se: list[float]
    probability: float


class _Jump(NamedTuple):
    block: int
    clade: int  # among the candidates


class _Model(NamedTuple):
    jumps: list[_Jump]
    values: Annotated[Tensor, "K"]  # the variances, as in Parameters
    point: Point

    @property
    def loss(self) -> float:
        """Without the variances' penalty, which would count against a coefficient that only jumps."""
        return self.point.loss


class _Scan(NamedTuple):
    """What the responses say of one more jump of a block, on each candidate."""

    log_bayes_factors: Annotated[Tensor, "C"]
    mean: Annotated[Tensor, "C w"]
    covariance: Annotated[Tensor, "C w w"]


class _Mixture(NamedTuple):
    """One jump, on whichever candidate it lies."""

    block: int
    variances: Annotated[Tensor, "C"]  # of the normal law with its posterior second moments
    log_odds: float  # that it exists
    shift: Shift  # on the best candidate


class _Clades(NamedTuple):
    """The candidates. No two hold the same rows."""

    places: Annotated[Tensor, "C"]
    nodes: Annotated[Tensor, "C"]
    first: Annotated[Tensor, "C"]  # of the nodes with rows, in preorder, each holds those from its first to its last
    last: Annotated[Tensor, "C"]
    total: int

    @classmethod
    def of(cls, sites: Sites) -> "_Clades":
        tree, occupied = sites.tree, sites.places.unique().numpy()
        assert tree is not None
        places, total = np.arange(len(tree)), len(occupied)
        first, stop = np.searchsorted(occupied, places), np.searchsorted(occupied, places + tree.sizes)
        counts = stop - first
        is_kept = np.minimum(counts, total - counts) >= FEWEST_NODES
        is_kept[tree.parent[counts == counts[tree.parent]]] = False  # a child holds all its rows
        kept, nodes, starts, ends = (torch.from_numpy(each[is_kept]) for each in (places, tree.nodes, first, stop - 1))
        return cls(kept, nodes, starts, ends, total)

    def resembling(self, clade: int) -> Annotated[Tensor, "C"]:
        """Whether more than half of the nodes of each and this one are in both. Its complement may stand for each."""
        shared = (self.last.minimum(self.last[clade]) - self.first.maximum(self.first[clade]) + 1).clamp(min=0)
        sizes, own = self.sizes, self.sizes[clade]
        return (2 * shared > sizes + own - shared) | (2 * (own - shared) > self.total - sizes + shared)

    @property
    def sizes(self) -> Annotated[Tensor, "C"]:
        return self.last - self.first + 1

    def best(self, log_bayes_factors: Annotated[Tensor, "C"]) -> int:
        """The two halves of a tree tie, since a jump of one is the opposite jump of the other. The smaller wins."""
        return int((log_bayes_factors - _TIE * self.sizes / self.total).argmax())


class FoundJumps(NamedTuple):
    component: Component
    shifts: tuple[Shift, ...]  # the surest first
    parameters: float  # what the search costs, in an information criterion


def find_jumps(x: Annotated[Tensor, "n p"], responses: Responses, sites: Sites, unit_prior: Prior) -> FoundJumps | None:
    """On the tree, the groups and the nodes alone, and always by the penalised likelihood."""
    prior = unit_prior.with_components([_at_constant_rate(each) for each in unit_prior.components if each.is_of_steps])
    clades = _Clades.of(sites)
    if not prior.located or responses.are_exact or not len(clades.places):
        return None
    if not suits_tree_solver(prior, sites):
        raise ValueError(
            f"jumps needs the tree's own solver, which takes up to {MOST_GROUP_EFFECTS} effects of groups, and fewer "
            "on a large tree. Leave out jumps or the grouping with most levels, or prune the tips without rows."
        )
    search = _Search(x, responses, sites, prior, clades)
    kept = search.pruned(search.grown())
    if not kept:
        return None
    component = search.component([each.block for each in kept], torch.stack([each.variances for each in kept]))
    shifts = sorted((each.shift for each in kept), key=lambda shift: -shift.probability)
    return FoundJumps(component, tuple(shifts), len(shifts) * search.threshold)


def _at_constant_rate(component: Component) -> Component:
    """A rate that falls with time would imitate any jump near the root."""
    if not isinstance(component.kernels, Brownian):
        return component
    return replace(component, kernels=replace(component.kernels, trends=[0.0]), variances=component.variances[:1])


class _Search:
    """A jump's prior is normal, with the variance that the constants leave in the response. All clades are alike."""

    def __init__(
        self, x: Annotated[Tensor, "n p"], responses: Responses, sites: Sites, prior: Prior, clades: _Clades
    ) -> None:
        self._x, self._responses, self._sites, self._clades = x, responses, sites, clades
        self._parameters, self._basis = (
            Parameters.of(prior, responses.unit, responses.has_noise),
            prior.located[0].basis,
        )
        self.threshold = math.log(len(clades.places) * len(self._basis.members))

    def grown(self) -> _Model:
        model, misses = self._fitted([], self._parameters.start()), 0
        for _ in progress(range(MOST_JUMPS), "Jumps", MOST_JUMPS):
            scans = enumerate(self._scans(model, model.jumps))
            proposals = [_Jump(block, self._clades.best(scan.log_bayes_factors)) for block, scan in scans]
            tried = [self._fitted([*model.jumps, jump], model.values) for jump in proposals]
            best = min(tried, key=lambda each: each.loss)
            misses = 0 if model.loss - best.loss > self.threshold else misses + 1
            model = best
            if misses == _PATIENCE:
                break
        return model

    def pruned(self, model: _Model) -> list[_Mixture]:
        """Without the weakest jump, until each is more likely than not."""
        while model.jumps:
            others = [model.jumps[:i] + model.jumps[i + 1 :] for i in range(len(model.jumps))]
            tried = [self._fitted(jumps, model.values) for jumps in others]
            found = [self._mixture(model, jump, without) for jump, without in zip(model.jumps, tried, strict=True)]
            weakest = int(np.argmin([each.log_odds for each in found]))
            if found[weakest].log_odds > 0:
                return found
            model = tried[weakest]
        return []

    def _mixture(self, model: _Model, jump: _Jump, without: _Model) -> _Mixture:
        scan = self._scans(model, without.jumps)[jump.block]
        chances, best = scan.log_bayes_factors.softmax(0), self._clades.best(scan.log_bayes_factors)
        squares = (scan.mean.square() + scan.covariance.diagonal(0, 1, 2)).mean(1)
        # The other clades add to the Bayes factor of this one, in the ratio of their chances.
        log_odds = without.loss - model.loss - self.threshold - scan.log_bayes_factors.log_softmax(0)[jump.clade]
        probability = float(log_odds.sigmoid() * chances[self._clades.resembling(best)].sum().clamp(max=1))
        own = self._basis.members[jump.block].nonzero()[:, 0]
        loadings = self._basis.own_loadings[own[:, None], own]
        shift = Shift(
            clade=int(self._clades.nodes[best]),
            terms=[self._basis.terms[column] for column in own],
            estimate=(loadings @ scan.mean[best]).tolist(),
            se=(loadings @ scan.covariance[best] @ loadings.mT).diagonal().sqrt().tolist(),
            probability=probability,
        )
        variances = torch.where(chances > _LEAST_CHANCE * chances[best], chances * squares, 0)
        return _Mixture(jump.block, variances, float(log_odds), shift)

    def component(self, blocks: list[int], variances: Annotated[Tensor, "k C"]) -> Component:
        (used,) = variances.any(0).nonzero(as_tuple=True)
        return Component(
            "jumps", Jumps(self._clades.nodes[used], variances[:, used]), self._basis, self._basis.members[blocks]
        )

    def _with(self, jumps: list[_Jump]) -> Parameters:
        if not jumps:
            return self._parameters
        blocks, clades = map(list, zip(*jumps, strict=True))
        variances = self._x.new_zeros(len(jumps), len(self._clades.places))
        variances[torch.arange(len(jumps)), clades] = self._responses.unit
        return replace(self._parameters, fixed=(self.component(blocks, variances),))

    def _fitted(self, jumps: list[_Jump], start: Annotated[Tensor, "K"]) -> _Model:
        likelihood = Likelihood(self._with(jumps), self._x, self._sites, self._responses, restricted=True)
        found = optimum([likelihood], 1.0, self._parameters.penalty(), start, SMALL_TOLERANCE)
        return _Model(jumps, found.values, likelihood.at(found.values, found.points[0]))

    def _scans(self, model: _Model, jumps: list[_Jump]) -> list[_Scan]:
        """For each block, at the ``model``'s variances, and given these ``jumps``."""
        posterior = TreePosterior(model.point.rows, self._with(jumps).model(model.values)[0])
        scores, information = (part[self._clades.places] for part in posterior.on_branches())
        unit, scans = self._responses.unit, []
        for own in self._basis.members.bool():
            growth = torch.eye(int(own.sum()), dtype=scores.dtype) + unit * information[:, own][:, :, own]
            covariance = unit * torch.linalg.inv(growth)
            mean = (covariance @ scores[:, own, None])[..., 0]
            scans.append(_Scan(((mean * scores[:, own]).sum(1) - growth.logdet()) / 2, mean, covariance))
        return scans
