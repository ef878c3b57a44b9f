"""The rows and their locations as clean tensors, on which the estimators compute."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import pandas as pd
import torch
from torch import Tensor

from ..geometry._metrics import METRICS, Metric
from ..glm._least_squares import constant_column
from ..glm._outcome import Outcome
from ..glm._scoring import anchored
from ._locations import Locations
from ._rows import Rows
from ._settings import Settings
from ._tensors import checked_tensors


@dataclass(frozen=True, eq=False)
class Data:
    x: Annotated[Tensor, "n p"]
    outcome: Outcome  # anchored
    z: Annotated[Tensor, "n D"]
    nodes: Annotated[Tensor, "n"]
    metric: Metric

    @classmethod
    def of(cls, rows: Rows, locations: Locations, settings: Settings) -> "Data":
        reference = settings.reference
        if (
            reference is not None
            and locations.columns
            and set(settings.reference_labels or ()) == set(locations.columns)
        ):
            reference = reference[pd.Index(settings.reference_labels).get_indexer(locations.columns)]
        curvature = torch.tensor(_curvature(locations, settings), dtype=torch.float64)
        given = rows.x.to_numpy(), rows.y.to_numpy(), locations.z
        metric, x, _, z, _ = checked_tensors(*given, None, settings.metric, curvature, reference)
        return cls(x, anchored(x, rows.outcome(settings.family)), z, locations.index, metric)

    @cached_property
    def constant(self) -> Annotated[Tensor, "p"]:
        return constant_column(self.x)

    def subset(self, kept: Annotated[Tensor, "n"]) -> "Data":
        outcome = self.outcome.map(lambda part: part[kept])
        return replace(self, x=self.x[kept], outcome=outcome, z=self.z[kept], nodes=self.nodes[kept])


def _curvature(locations: Locations, settings: Settings) -> float:
    if locations.embedding is None:
        return settings.curvature_or(-1.0)
    curvature = locations.embedding.curvature
    if settings.curvature_or(curvature) != curvature:
        raise ValueError(f"curvature={settings.curvature} conflicts with the embedding's {curvature}. Leave it out.")
    if not METRICS[settings.metric].hyperbolic:
        raise ValueError(f"An Embedding holds Lorentz points, which metric={settings.metric!r} cannot use.")
    return curvature
