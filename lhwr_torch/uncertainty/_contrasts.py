"""A smoother's bias as a contrast of the fields' values. See "The smoothing term" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..fields._model import FieldModel

_PAIRS_PER_CHUNK = 1 << 17  # their correlations stay in the processor's cache
# A multiplication inside a matrix product costs about this share of one correlation.
_PRODUCT_COST = 1 / 200


class Contrasts(NamedTuple):
    """The weights ``u`` on the fields' values at each target's neighbours, and last at the target.

    There is one for each kind of field, target, estimated term and independent component of the field, and each sums
    to zero. The third axis joins the last two of these.
    """

    sites: Annotated[Tensor, "U 2 F"]
    position: Annotated[Tensor, "m K+1"]  # of each weight's site among ``sites``
    weights: Annotated[Tensor, "2 m p*p K+1"]

    def of_targets(self, chosen: Annotated[Tensor, "m"]) -> "Contrasts":
        used, position = self.position[chosen].unique(return_inverse=True)
        return Contrasts(self.sites[used], position, self.weights[:, chosen])

    def on_all_sites(self, field: int) -> Annotated[Tensor, "m p*p U"]:
        weights = self.weights[field]
        zeros = weights.new_zeros(*weights.shape[:2], len(self.sites))
        return zeros.scatter_add_(2, self.position[:, None].expand_as(weights), weights)

    def prior_covariance(self, model: FieldModel) -> Annotated[Tensor, "m p p"]:
        """``P``, the sum of ``u' R u`` over fields and components. As ``u`` sums to zero, ``R - 1`` will do."""
        m, width = self.position.shape
        p = len(model.mean)

        def quadratic_form(u: Annotated[Tensor, "m p*p K"], correlation: Annotated[Tensor, "... K K"]) -> Tensor:
            return (u @ correlation).view(len(u), p, -1) @ u.view(len(u), p, -1).mT

        # Targets that share most neighbours are better served by one matrix of correlations over all their sites.
        cost_together = len(self.sites) ** 2 * (1 / m + p * p * _PRODUCT_COST)
        if cost_together < width**2:
            geodesic, flat = model.correlations_less_one(self.sites, self.sites)
            return quadratic_form(self.on_all_sites(0), geodesic) + quadratic_form(self.on_all_sites(1), flat)
        totals = []
        for part in torch.arange(m).split(max(1, _PAIRS_PER_CHUNK // width**2)):
            sites = self.sites[self.position[part]]
            geodesic, flat = model.correlations_less_one(sites, sites)
            totals.append(quadratic_form(self.weights[0, part], geodesic) + quadratic_form(self.weights[1, part], flat))
        return torch.cat(totals)

    def covariance_with_responses(
        self, model: FieldModel, x: Annotated[Tensor, "s p"], sites: Annotated[Tensor, "s 2 F"]
    ) -> Annotated[Tensor, "s m*p"]:
        """``c``: the covariance of some rows' responses with the bias of each target and term."""
        s, p = x.shape
        correlations = model.correlations_less_one(self.sites, sites)
        total = x.new_zeros(len(self.position) * p, s)
        for field, factor in enumerate(model.fields):
            with_components = (self.on_all_sites(field) @ correlations[field]).view(-1, p, s)
            total += (with_components * (x @ factor).mT).sum(1)
        return total.mT
