"""A table's rows, each multiplied so that all have the same noise. The field's algebra then needs no weights."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...design._data import Data
from ...glm._outcome import Dispersion
from ...glm._scoring import global_fit


class WhitenedRows(NamedTuple):
    x: Annotated[Tensor, "n p"]
    y: Annotated[Tensor, "n"]  # from the working responses
    scales: Annotated[Tensor, "n"]  # the multipliers: the roots of the precisions, over that of their mean
    mean_precision: float
    dispersion: Dispersion  # the bounds of the noise's variance
    extra_observations: float  # further observations that repeat a row
    around: Annotated[Tensor, "n"] | None  # the x' beta at which a likelihood was linearised

    @classmethod
    def of(cls, table: Data, around: Annotated[Tensor, "n"] | None = None) -> "WhitenedRows":
        if around is None:
            responses, precision = table.outcome.working()
        else:
            # The constants are free, so they need the global fit's penalty wherever it does.
            overall = global_fit(table.x, table.outcome)
            responses, precision = overall.outcome.working(around, overall.pull)
        precision = torch.ones_like(responses) if precision is None else precision
        mean = float(precision[precision > 0].mean())
        scales, dispersion = (precision / mean).sqrt(), table.outcome.dispersion.times(1 / mean)
        return cls(
            scales[:, None] * table.x,
            scales * responses,
            scales,
            mean,
            dispersion,
            table.outcome.extra_observations,
            around,
        )

    @property
    def inverse_scales(self) -> Annotated[Tensor, "n"]:
        return torch.where(self.scales > 0, 1 / self.scales, 0)
