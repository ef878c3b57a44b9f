"""How the sites move when the locations do, by autograd through the charts."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...geometry._metrics import Metric, Tangent
from ...support._derivatives import plain_column_gradients
from ..kernels._charts import Charts


class Moving(NamedTuple):
    sites: Annotated[Tensor, "m c F"]
    moves: Annotated[Tensor, "m c F B"]


class SiteJacobian:
    """For each of ``B`` sets of ``errors`` of all nodes, in frame coordinates."""

    def __init__(
        self,
        charts: Charts,
        metric: Metric,
        z: Annotated[Tensor, "N D"],
        errors: Annotated[Tensor, "N d B"],
        centered_on: Annotated[Tensor, "n"] | None,
    ) -> None:
        """``centered_on`` are the nodes of the rows, if the flat chart is the tangent space at their centroid."""
        self._errors, self.count, self.sites = errors, errors.shape[2], charts.sites(z)
        still = errors.new_zeros(errors.shape[:2])
        self._by_node = plain_column_gradients(lambda steps: charts.sites(metric.nudge(z, steps)).flatten(1), still)
        self._drift: tuple[Annotated[Tensor, "N c*F D"], Annotated[Tensor, "D B"]] | None = None
        self._of_centroid: Annotated[Tensor, "N D d"] | None = None
        flat = charts.flat
        if centered_on is not None and isinstance(flat, Tangent) and flat.reference is not None:

            def centroid(steps: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "D"]:
                reference = Tangent(flat.curvature).centered_on(metric.nudge(z, steps)[centered_on]).reference
                assert reference is not None
                return reference

            def sites_about(references: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N c*F"]:
                return replace(charts, flat=replace(flat, reference=references)).sites(z).flatten(1)

            self._of_centroid = plain_column_gradients(centroid, still)
            of_centroid = torch.einsum("nad,ndb->ab", self._of_centroid, errors)
            self._drift = plain_column_gradients(sites_about, flat.reference.repeat(len(z), 1)), of_centroid

    def still(self, sites: Annotated[Tensor, "m c F"]) -> Moving:
        return Moving(sites, sites.new_zeros(*sites.shape, self.count))

    def of(self, nodes: Annotated[Tensor, "m"]) -> Moving:
        moves = self._by_node[nodes] @ self._errors[nodes]
        if self._drift is not None:
            by_reference, of_reference = self._drift
            moves.flatten(0, 1).addmm_(by_reference[nodes].flatten(0, 1), of_reference)
        return Moving(self.sites[nodes], moves.unflatten(1, self.sites.shape[1:]))

    def pulled_back(
        self, by_site: Annotated[Tensor, "m c F"], nodes: Annotated[Tensor, "m"]
    ) -> Annotated[Tensor, "N d"]:
        """A gradient in the sites of some nodes, which may repeat, as one in the locations."""
        total = by_site.new_zeros(self.sites.shape).index_add_(0, nodes, by_site).flatten(1)
        gradient = torch.einsum("nf,nfd->nd", total, self._by_node)
        if self._drift is not None and self._of_centroid is not None:
            gradient += torch.einsum("nf,nfa->a", total, self._drift[0]) @ self._of_centroid
        return gradient
