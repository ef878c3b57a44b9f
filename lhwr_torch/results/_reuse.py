"""The error that responses add by shaping the locations too. See "Responses that are used twice" in docs/methods.md."""

from typing import Annotated, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..estimators._estimator import Estimator
from ..inputs._locations import Locations
from ..support._ids import find_ids

KEY = "response_derivative"


class Reuse(NamedTuple):
    """How ``R`` independent directions of the noise, each of unit size, reach some estimates."""

    direct: Annotated[Tensor, "m p R"]
    through_locations: Annotated[Tensor, "m p R"]

    @classmethod
    def of(cls, estimator: Estimator, targets: Locations, training: Tensor | None, errors: str) -> "Reuse | None":
        """None if the first stage has not seen these responses, or does not say how it used them."""
        by_response, of_targets = weights_by_response(estimator), targets.info(KEY, None)
        if by_response is None or of_targets is None or training is None:
            return None
        sd = estimator.noise_variance(estimator.x, "total", errors).sqrt()
        directions, of_weights = torch.linalg.qr((by_response * sd).mT)
        direct = estimator.apply(sd[:, None] * directions, targets.z)
        return cls(direct, estimator.changes(targets, training, of_targets["motion"] @ of_weights.mT))

    def of_sums(self, weights: Annotated[Tensor, "G m"]) -> "Reuse":
        return Reuse(*(torch.einsum("gm,mpr->gpr", weights, part.nan_to_num()) for part in self))

    def covariance(self, others: Annotated[Tensor, "m p"]) -> Annotated[Tensor, "m p p"]:
        """The paper's ``V_R + C_YR + C_YR'``, given the variances of the response and smoothing parts.

        Where noise alone decides the layout, its derivative runs away. But another layout can at worst give an
        estimate other neighbours, and with them another error like its own.
        """
        share = (others / self.through_locations.square().sum(2)).nan_to_num(1).clamp(min=0, max=1)
        moved = self.through_locations * share.sqrt()[..., None]
        cross = self.direct @ moved.mT
        return moved @ moved.mT + cross + cross.mT


def weights_by_response(estimator: Estimator) -> Annotated[Tensor, "R n"] | None:
    """The derivative of the first stage's weights in the fit's responses. Rows are known by their node and response."""
    locations = estimator.locations
    derivative = locations.info(KEY, None)
    if locations.embedding is None or derivative is None:
        return None

    def keys(nodes: Annotated[Tensor, "n"], y: Annotated[Tensor, "n"]) -> pd.MultiIndex:
        rows = pd.DataFrame({"node": nodes.numpy(), "y": y.numpy()})
        return pd.MultiIndex.from_frame(rows.assign(repeat=rows.groupby(["node", "y"]).cumcount()))

    shown = keys(torch.tensor(find_ids(locations.embedding.nodes, derivative["nodes"])), derivative["y"])
    position = torch.tensor(shown.get_indexer(keys(locations.index, estimator.y)))
    return derivative["by_response"][:, position] * (position >= 0) if (position >= 0).any() else None
