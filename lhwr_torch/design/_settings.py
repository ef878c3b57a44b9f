"""The options of ``fit``, as plain values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..geometry._checks import as_floating, check_points, inverse_length
from ..geometry._metrics import METRICS
from ..glm._family import GAUSSIAN, Family, as_family
from ..support._messages import check_choice, check_count, suggestion
from ._terms import listed

ROW_OPTIONS = ("intercept", "offset", "weights", "variances", "group_effects")
_PLAIN_OPTIONS = ("estimator", "criterion", "metric", "curvature", "kernel", "degree", "ridge", "jumps")


@dataclass(frozen=True)
class Settings:
    """Each estimator's ``check`` refuses what it has no use for."""

    estimator: str = "local"
    family: Family = GAUSSIAN
    criterion: str = "aicc"
    metric: str = "lorentz"
    curvature: float | None = None  # None: the embedding's, or else -1
    reference: Annotated[Tensor, "d+1"] | None = None
    reference_labels: list[Any] | None = None  # the names of its coordinates, if a Series gave them
    vary: list[Any] | None = None  # the names of the terms that may vary; None: all
    jumps: bool = False
    kernel: str | Callable[[Tensor], Tensor] = "bisquare"
    degree: int = 0
    ridge: float = 0.0
    adaptive: bool = True  # whether the bandwidth is k, and not a radius
    candidates: list[Any] | None = None  # None: search them all
    single: bool = False  # whether one bandwidth was given, and not a grid
    only_broad: bool = False  # leave out the kernels that could pass for noise; no user sets it

    @classmethod
    def of(
        cls,
        k: Any = None,
        radius: Any = None,
        family: str = "gaussian",
        reference: Any = None,
        vary: Any = None,
        **plain: Any,
    ) -> "Settings":
        if unknown := sorted(plain.keys() - _PLAIN_OPTIONS):
            known = [*_PLAIN_OPTIONS, "k", "radius", "family", "reference", "vary", *ROW_OPTIONS]
            raise TypeError(f"{unknown[0]!r} is not an option of the fit. {suggestion(unknown[0], known)}")
        labels = reference.index.tolist() if isinstance(reference, pd.Series) else None
        reference = None if reference is None else as_floating(reference).detach().cpu().double()
        options: dict[str, Any] = plain | _bandwidths(k, radius) | {"vary": None if vary is None else listed(vary)}
        return cls(family=as_family(family), reference=reference, reference_labels=labels, **options).checked()

    def checked(self) -> "Settings":
        """With its numbers as Python's own."""
        check_metric(self.metric, self.reference)
        check_choice("degree", self.degree, (0, 1))
        check_choice("jumps", self.jumps, (False, True))
        inverse_length(self.curvature_or(-1.0))
        if self.reference is not None:
            check_points(self.reference, self.curvature_or(-1.0), "reference")
        curvature = None if self.curvature is None else float(self.curvature)
        return replace(
            self, curvature=curvature, jumps=bool(self.jumps), degree=int(self.degree), ridge=float(self.ridge)
        )

    def for_flat_points(self) -> "Settings":
        """The default metric then means the Euclidean one."""
        if self.metric not in (Settings.metric, "euclidean"):
            raise ValueError(f"This embedding is flat, so metric={self.metric!r} cannot use it. Leave out the metric.")
        return replace(self, metric="euclidean")

    def for_links_alone(self) -> "Settings":
        return replace(self, metric="euclidean", curvature=None, reference=None)

    def curvature_or(self, default: float) -> float:
        return default if self.curvature is None else self.curvature


def check_metric(metric: str, reference: Tensor | None) -> None:
    check_choice("metric", metric, METRICS)
    if reference is not None and metric != "tangent":
        raise ValueError(f"Only metric='tangent' has a reference, but metric is {metric!r}.")


def _bandwidths(k: Any, radius: Any) -> dict[str, Any]:
    if k is not None and radius is not None:
        raise ValueError("Pass either k, for an adaptive radius, or radius, for a fixed one.")
    if isinstance(radius, str):
        check_choice("radius", radius, ("auto",))
    given = k if radius is None else radius
    if given is None or isinstance(radius, str):
        return {"adaptive": radius is None}
    values = np.ravel(given).tolist()
    if not values:
        raise ValueError("The grid of bandwidths is empty. Give it a value, or pass k=None to search.")
    for value in values:
        if radius is None:
            check_count("k", value)
        elif not value > 0:
            raise ValueError(f"radius must be positive, but it is {value}.")
    return {"adaptive": radius is None, "candidates": sorted(set(values)), "single": np.ndim(given) == 0}
