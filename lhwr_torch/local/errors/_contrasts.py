"""A linear estimate's bias as a contrast of the fields' values. See "The smoothing term" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ._bias_model import BiasModel

_PAIRS_PER_CHUNK = 1 << 17  # their correlations stay in the processor's cache
# A multiplication inside a matrix product costs about this share of one correlation.
_PRODUCT_COST = 1 / 200


class Contrasts(NamedTuple):
    """For each field, target and term, weights ``u`` on the field's values at some sites. They sum to zero."""

    sites: Annotated[Tensor, "U c F"]
    position: Annotated[Tensor, "m K"]  # of each weight's site among ``sites``
    weights: Annotated[Tensor, "fields m p K"]

    def of_targets(self, chosen: Annotated[Tensor, "m"]) -> "Contrasts":
        used, position = self.position[chosen].unique(return_inverse=True)
        return Contrasts(self.sites[used], position, self.weights[:, chosen])

    def on_all_sites(self) -> Annotated[Tensor, "fields m p U"]:
        zeros = self.weights.new_zeros(*self.weights.shape[:3], len(self.sites))
        return zeros.scatter_add_(3, self.position[:, None].expand_as(self.weights), self.weights)

    def prior_covariance(self, model: BiasModel) -> Annotated[Tensor, "m p p"]:
        """The sum of ``u' R u`` over the fields. As ``u`` sums to zero, ``R - 1`` will do."""
        _, m, p, width = self.weights.shape
        # Targets that share most neighbours are better served by one matrix of correlations over all their sites.
        cost_together = len(self.sites) ** 2 * (1 / m + p * _PRODUCT_COST)
        if cost_together < width**2:
            return covariance_of_sums(model, self.sites, self.on_all_sites())
        total = self.weights.new_zeros(m, p, p)
        for part in torch.arange(m).split(max(1, _PAIRS_PER_CHUNK // width**2)):
            sites = self.sites[self.position[part]]
            for u, correlation in zip(self.weights[:, part], model.correlations_less_one(sites, sites), strict=True):
                total[part] += u @ correlation @ u.mT
        return total

    def covariance_with_responses(
        self, model: BiasModel, x: Annotated[Tensor, "s p"], sites: Annotated[Tensor, "s c F"]
    ) -> Annotated[Tensor, "s m*p"]:
        """``c``: the covariance of some rows' responses with the bias of each target and term."""
        total = x.new_zeros(len(self.position), x.shape[1], len(x))
        correlations = model.correlations_less_one(self.sites, sites)
        for loadings, u, correlation in zip(model.loadings, self.on_all_sites(), correlations, strict=True):
            total += (u @ correlation) * (x @ loadings)
        return total.flatten(0, 1).mT


def covariance_of_sums(
    model: BiasModel, sites: Annotated[Tensor, "U c F"], weights: Annotated[Tensor, "fields m p U"]
) -> Annotated[Tensor, "m p p"]:
    """The same sum for weights on one set of sites."""
    total = weights.new_zeros(weights.shape[1], weights.shape[2], weights.shape[2])
    size = max(32, _PAIRS_PER_CHUNK // max(1, len(sites)))
    for start in range(0, len(sites), size):
        # By symmetry, the pairs with earlier sites count twice, and those with later ones not at all.
        stop = start + size
        doubled = torch.cat([2 * weights[..., :start], weights[..., start:stop]], 3)
        for u, twice, correlation in zip(
            weights, doubled, model.correlations_less_one(sites[:stop], sites[start:stop]), strict=True
        ):
            total += (twice @ correlation) @ u[..., start:stop].mT
    return (total + total.mT) / 2
