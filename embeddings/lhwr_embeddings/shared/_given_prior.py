"""A normal prior about a user's points, such as those from node features. See "Given priors" in docs/methods.md."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lhwr_torch import Embedding
from lhwr_torch.internal import find_ids, inverse_length, some, stretch_matrix, to_normal, unlocated_nodes

_LEAST_VARIANCE = 1e-8  # a point that is given as exact stays where it is


class GivenPrior(NamedTuple):
    """In normal coordinates at unit curvature. The nodes are independent, and one without a prior has a zero root."""

    mean: Annotated[Tensor, "N d"]
    root: Annotated[Tensor, "N d d"]  # R, of the precision R'R

    @classmethod
    def of(cls, prior: Any, nodes: pd.Index, curvature: float, dim: int | None) -> "GivenPrior":
        if not isinstance(prior, Embedding) or prior.covariance is None or not prior.curvature:
            raise ValueError(
                "prior must be an Embedding of Lorentz points with a covariance, which says how far they may be off: "
                "lh.Embedding(z, nodes, covariance=lh.LocationCovariance.from_blocks(...)). To only begin at some "
                "points, pass them as start."
            )
        if (own := (prior.curvature, prior.z.shape[1] - 1)) != (curvature, dim or own[1]):
            raise ValueError(f"The prior's space differs from this one. Pass curvature={own[0]:g} and dim={own[1]}.")
        position = find_ids(prior.nodes, nodes)
        is_given = torch.from_numpy((position >= 0) & ~unlocated_nodes(prior)[position])
        if not is_given.any():
            raise ValueError(
                f"prior has a point for none of the graph's nodes: its ids are {some(prior.nodes, 3)}, and the "
                f"graph's {some(nodes, 3)}. Use the same ids."
            )
        c = inverse_length(prior.curvature)
        mean = to_normal(c * prior.z[position, 1:])
        from_frame = c * stretch_matrix(mean, -1)
        covariance = from_frame @ prior.covariance.blocks()[position] @ from_frame
        covariance.diagonal(0, 1, 2).add_(_LEAST_VARIANCE)
        return cls(mean, torch.linalg.inv(torch.linalg.cholesky(covariance)) * is_given[:, None, None])

    @property
    def is_given(self) -> Annotated[np.ndarray, "N"]:
        return self.root.flatten(1).any(1).numpy()

    @property
    def precision(self) -> Annotated[Tensor, "N d d"]:
        return self.root.mT @ self.root

    def losses(self, q: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "N"]:
        """Each point's negative log density, without its constant."""
        return (self.root.to(q) @ (q - self.mean.to(q))[..., None]).square().sum((1, 2)) / 2

    def redrawn(self, q: Annotated[Tensor, "N d"], rng: np.random.Generator) -> "GivenPrior":
        """As it might have come out if ``q`` were the true points."""
        noise = torch.from_numpy(rng.standard_normal((*q.shape, 1)))
        return self._replace(mean=q + (torch.linalg.pinv(self.root) @ noise)[..., 0])
