"""The weights of the links: ``log w = intercept - slope d + sd e``. See "Weights and sides" in docs/methods.md."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch.internal import ball

from ..shared._distances import TIP
from ..shared._manifolds import chart_of


class WeightLaw(NamedTuple):
    """At unit curvature. With a slope of zero, the weights say nothing."""

    intercept: float = 0.0
    slope: float = 0.0
    sd: float = 1.0

    @property
    def information(self) -> float:
        """What one weight tells about its link's length."""
        return (self.slope / self.sd) ** 2


@dataclass(frozen=True, eq=False)
class Weights:
    """Those of the links from some moving points to their partners. One among the points is listed from both ends."""

    owner: Annotated[Tensor, "E"]
    partner: Annotated[Tensor, "E"]
    logs: Annotated[Tensor, "E"]
    law: WeightLaw

    @classmethod
    def of(cls, weights: Annotated[sparse.csr_array, "m n"], law: WeightLaw) -> "Weights":
        entries = weights.sorted_indices().tocoo()
        owner, partner = torch.from_numpy(np.stack(entries.coords)).long()
        return cls(owner, partner, torch.from_numpy(np.log(entries.data)), law)

    def lengths(self, points: Annotated[Tensor, "m d+1"], nodes: Annotated[Tensor, "n d+1"]) -> Annotated[Tensor, "E"]:
        """From charts. It is differentiable."""
        here, there = points[self.owner.to(points.device)], nodes[self.partner.to(points.device)]
        return 2 * (ball.separation(here, there) + TIP).sqrt().asinh()

    def losses(self, q: Annotated[Tensor, "m d"], partners: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "m"]:
        """Each point's negative log-likelihood, without its constant."""
        squares = (self._residuals(q, partners) / self.law.sd).square()
        return q.new_zeros(len(q)).index_add_(0, self.owner, squares / 2)

    def gradient(self, q: Annotated[Tensor, "m d"], partners: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "m d"]:
        """Of the log-likelihood, in frame coordinates, as is the ``information``."""
        pulls = self.law.slope / self.law.sd**2 * self._residuals(q, partners)
        return torch.zeros_like(q).index_add_(0, self.owner, pulls[:, None] * self._directions(q, partners))

    def information(
        self, q: Annotated[Tensor, "m d"], partners: Annotated[Tensor, "n d"]
    ) -> Annotated[Tensor, "m d d"]:
        toward = self._directions(q, partners)
        sums = q.new_zeros(*q.shape, q.shape[1]).index_add_(0, self.owner, toward[:, :, None] * toward[:, None])
        return self.law.information * sums

    def refitted(self, q: Annotated[Tensor, "N d"], covariances: Annotated[Tensor, "N d d"] | None) -> "Weights":
        """Least squares on the lengths. Points that have followed the weights need their ``covariances``, as in EM.

        Without them, a node with few links would fit its weights exactly, and the ``sd`` would shrink to nothing.
        """
        lengths, spread = self.lengths(chart_of(q), chart_of(q)), q.new_zeros(())
        if covariances is not None:
            toward = self._directions(q, q)
            own = (toward[:, None] @ covariances[self.owner] @ toward[..., None]).flatten()
            # Each end's variance counts the link's own weight, which must enter their sum only once.
            without_link = own / (1 - self.law.information * own).clamp(min=1e-9)
            both = without_link + without_link[(self.partner * len(q) + self.owner).argsort()]
            spread = (both / (1 + self.law.information * both)).mean()
        centered = lengths - lengths.mean()
        slope = (-(centered * self.logs).mean() / (centered.square().mean() + spread)).nan_to_num(0).clamp(min=0)
        levels = self.logs + slope * lengths
        sd = (levels.var(correction=0) + slope**2 * spread).sqrt()
        return replace(self, law=WeightLaw(float(levels.mean()), float(slope), float(sd)))

    def _residuals(self, q: Annotated[Tensor, "m d"], partners: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "E"]:
        return self.logs - self.law.intercept + self.law.slope * self.lengths(chart_of(q), chart_of(partners))

    def _directions(self, q: Annotated[Tensor, "m d"], partners: Annotated[Tensor, "n d"]) -> Annotated[Tensor, "E d"]:
        return torch.nn.functional.normalize(ball.log(chart_of(q)[self.owner], chart_of(partners)[self.partner]))
