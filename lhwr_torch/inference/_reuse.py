"""The error that responses add by shaping the locations too. See "Responses that are used twice" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._locations import Locations
from ..support._ids import find_ids, node_index
from ..support._messages import warn
from ._estimator import Estimator, response_variance

KEY = "response_derivative"


class ResponseFeedback(NamedTuple):
    """How ``R`` independent directions of the noise, each of unit size, reach some estimates."""

    direct: Annotated[Tensor, "m p R"]
    through_locations: Annotated[Tensor, "m p R"]

    @classmethod
    def of(
        cls, estimator: Estimator, targets: Locations, training: Tensor | None, errors: str
    ) -> "ResponseFeedback | None":
        """None if the first stage has not seen these responses, or does not say how it used them."""
        by_response, of_targets = weights_by_response(estimator), targets.info(KEY, None)
        if by_response is None or of_targets is None or training is None:
            return None
        assert targets.embedding is not None
        order = find_ids(node_index(of_targets["moved"]), targets.embedding.nodes)
        motion = of_targets["motion"][order] * torch.from_numpy(order >= 0)[:, None, None]
        linear = estimator.calibration.linear.nan_to_num()
        sd = response_variance(estimator, estimator.x, estimator.outcome, linear, "total", errors).sqrt()
        directions, of_weights = torch.linalg.qr((by_response * sd).mT)
        direct = estimator.smoother_times(sd[:, None] * directions, targets)
        return cls(direct, estimator.location_jvp(targets, training, motion @ of_weights.mT))

    def of_sums(self, weights: Annotated[Tensor, "G m p"]) -> "ResponseFeedback":
        """As one target, whose terms are all the sums."""
        sums = (torch.einsum("gmp,mpr->gpr", weights, part.nan_to_num()) for part in self)
        return ResponseFeedback(*(part.flatten(0, 1)[None] for part in sums))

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
    """The derivative of the first stage's weights in the fit's responses, which may have been shifted and scaled."""
    locations = estimator.locations
    derivative = locations.info(KEY, None)
    if locations.embedding is None or derivative is None:
        return None
    shown = pd.DataFrame(
        {"node": find_ids(locations.embedding.nodes, derivative["nodes"]), "y": derivative["y"].numpy()}
    )
    fitted = pd.DataFrame({"node": locations.index.numpy(), "y": estimator.outcome.y.numpy()})
    by_value, by_rank = _positions(shown, fitted, ["node", "y"]), _positions(shown, fitted, ["node"])
    if (by_rank < 0).all():
        return None
    slope = _exact_slope(shown["y"].to_numpy()[by_rank[by_rank >= 0]], fitted["y"].to_numpy()[by_rank >= 0])
    position, slope = (by_value, 1.0) if slope is None else (by_rank, slope)
    if (position < 0).all():
        warn(
            "The locations were trained on another response of these nodes, so the intervals do not count this one "
            "twice. If the two are related, train on this one, or use lh.cross_fit."
        )
        return None
    return derivative["by_response"][:, position] * torch.from_numpy(position >= 0) / slope


def _positions(shown: pd.DataFrame, fitted: pd.DataFrame, columns: list[str]) -> Annotated[np.ndarray, "n"]:
    """Of each fitted row among the shown ones, or -1. Rows that agree in the columns meet by the rank of ``y``."""

    def keys(rows: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(rows[columns].assign(rank=rows.groupby(columns)["y"].rank(method="first")))

    return keys(shown).get_indexer(keys(fitted))


def _exact_slope(before: Annotated[np.ndarray, "m"], after: Annotated[np.ndarray, "m"]) -> float | None:
    """That of the line through the pairs, if they lie on one but for float32's rounding."""
    if len(before) < 3 or not np.ptp(before) or not np.ptp(after):
        return None
    slope = np.cov(before, after)[0, 1] / before.var(ddof=1)
    return float(slope) if np.std(after - slope * before) <= 1e-3 * after.std() else None
