"""How the sites move when the locations do, by autograd through the charts."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..fields._charts import Charts
from ..geometry._metrics import Metric, Tangent
from ..uncertainty._reverse_mode import column_gradients


class Moving(NamedTuple):
    sites: Annotated[Tensor, "m c F"]
    moves: Annotated[Tensor, "m c F B"]


class Moves:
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
        self._errors, self.sites = errors, charts.sites(z)
        still = torch.zeros_like(errors[..., 0])
        self._by_node = column_gradients(lambda steps: charts.sites(metric.nudge(z, steps)).flatten(1), still)
        self._drift: tuple[Annotated[Tensor, "N c*F D"], Annotated[Tensor, "D B"]] | None = None
        flat = charts.flat
        if centered_on is not None and isinstance(flat, Tangent) and flat.reference is not None:

            def centroid(steps: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "D"]:
                reference = Tangent(flat.curvature).centered_on(metric.nudge(z, steps)[centered_on]).reference
                assert reference is not None
                return reference

            def sites_about(references: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N c*F"]:
                return replace(charts, flat=replace(flat, reference=references)).sites(z).flatten(1)

            of_centroid = torch.einsum("nad,ndb->ab", column_gradients(centroid, still), errors)
            self._drift = column_gradients(sites_about, flat.reference.repeat(len(z), 1)), of_centroid

    def still(self, sites: Annotated[Tensor, "m c F"]) -> Moving:
        return Moving(sites, sites.new_zeros(*sites.shape, self._errors.shape[2]))

    def of(self, nodes: Annotated[Tensor, "m"]) -> Moving:
        moves = self._by_node[nodes] @ self._errors[nodes]
        if self._drift is not None:
            by_reference, of_reference = self._drift
            moves += by_reference[nodes] @ of_reference
        return Moving(self.sites[nodes], moves.unflatten(1, self.sites.shape[1:]))
