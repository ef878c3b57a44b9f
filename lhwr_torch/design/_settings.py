"""The options of ``fit``: a bandwidth or its candidates, a criterion, and the layer's settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..geometry._checks import as_floating
from ..geometry._metrics import METRICS
from ..glm._family import Family, as_family
from ..glm._scoring import anchored
from ..local._layer import LHWR, bind
from ..local._regression import Regression
from ..local.bandwidth._candidates import Selection
from ..local.bandwidth._search import check_k, select_k, select_radius
from ..support._messages import check_choice, check_count, suggestion
from ._locations import Locations
from ._rows import Rows, check_rank, read_rows

_LAYER_OPTIONS = ("kernel", "metric", "curvature", "degree", "ridge", "reference", "family")
_ROW_OPTIONS = ("intercept", "offset", "weights")
_KERNEL_DEFAULTS = {"k": None, "radius": None, "criterion": "aicc", "kernel": "bisquare", "degree": 0, "ridge": 0}


@dataclass(frozen=True)
class Settings:
    adaptive: bool
    candidates: list[Any] | None  # None: search them all
    single: bool
    criterion: str
    layer: dict[str, Any]
    reference_labels: list[Any] | None = None  # the names of its coordinates, if a Series gave them
    estimator: str = "local"

    @classmethod
    def of(
        cls, k: Any = None, radius: Any = None, criterion: str = "aicc", estimator: str = "local", **layer: Any
    ) -> "Settings":
        check_choice("estimator", estimator, ("local", "field"))
        if estimator == "field":
            _refuse_kernel_options({"k": k, "radius": radius, "criterion": criterion, **layer})
        check_choice("criterion", criterion, ("aicc", "cv"))
        for name in layer.keys() - _LAYER_OPTIONS:
            known = [*_LAYER_OPTIONS, "k", "radius", "criterion", "estimator", *_ROW_OPTIONS]
            raise TypeError(f"{name!r} is not an option of the fit. {suggestion(name, known)}")
        if k is not None and radius is not None:
            raise ValueError("Pass either k, for an adaptive radius, or radius, for a fixed one.")
        if isinstance(radius, str):
            check_choice("radius", radius, ("auto",))
        given = k if radius is None else None if isinstance(radius, str) else radius
        values = None if given is None else np.ravel(given).tolist()
        if values == []:
            raise ValueError("The grid of bandwidths is empty. Give it a value, or pass k=None to search.")
        for value in values or ():
            if radius is None:
                check_count("k", value)
            elif not value > 0:
                raise ValueError(f"radius must be positive, but it is {value}.")
        labels = layer["reference"].index.tolist() if isinstance(layer.get("reference"), pd.Series) else None
        if layer.get("reference") is not None:
            layer["reference"] = as_floating(layer["reference"]).detach().cpu().double()
        LHWR(k=1, **layer)
        single = given is not None and np.ndim(given) == 0
        return cls(radius is None, values and sorted(set(values)), single, criterion, layer, labels, estimator)

    @property
    def family(self) -> Family:
        return as_family(self.layer.get("family", "gaussian"))

    def option(self, name: str) -> Any:
        return getattr(LHWR(k=1, **self.layer), name)

    def regression(self, rows: Rows, locations: Locations, n_jobs: int | None = 1) -> Regression:
        """The rows under these settings, with the bandwidth still to be set."""
        options = dict(self.layer)
        if locations.columns and set(self.reference_labels or ()) == set(locations.columns):
            options["reference"] = options["reference"][pd.Index(self.reference_labels).get_indexer(locations.columns)]
        if locations.embedding is not None:
            curvature = locations.embedding.curvature
            if options.setdefault("curvature", curvature) != curvature:
                raise ValueError(
                    f"curvature={options['curvature']} conflicts with the embedding's {curvature}. Leave it out."
                )
            if not METRICS[self.option("metric")].hyperbolic:
                raise ValueError(f"An Embedding holds Lorentz points, which metric={options['metric']!r} cannot use.")
        smoother, x, _, z, _ = bind(LHWR(k=1, **options), rows.x.to_numpy(), rows.y.to_numpy(), locations.z)
        return Regression(smoother, x, anchored(x, rows.outcome(self.family)), z, locations.index, n_jobs)

    def select(self, regression: Regression) -> Selection:
        if self.single and self.candidates:
            if self.adaptive:
                check_k(regression, self.candidates[0])
            return Selection(self.candidates[0], [], [])
        return (select_k if self.adaptive else select_radius)(regression, self.criterion, self.candidates)

    def at(self, regression: Regression, bandwidth: float) -> Regression:
        if self.adaptive:
            return regression.with_bandwidth(k=int(bandwidth))
        return regression.with_bandwidth(radius=bandwidth)


def _refuse_kernel_options(options: dict[str, Any]) -> None:
    for name, default in _KERNEL_DEFAULTS.items():
        value: Any = options.get(name, default)
        if np.ndim(value) or value != default:
            raise ValueError(
                f"{name} belongs to the local estimator, but estimator='field' finds its own scales. "
                f"Leave out {name}, or pass estimator='local'."
            )


def checked_input(X: Any, y: Any, options: dict[str, Any]) -> tuple[Rows, Settings]:
    settings = Settings.of(**{name: value for name, value in options.items() if name not in _ROW_OPTIONS})
    offset, weights = options.get("offset"), options.get("weights")
    rows = read_rows(X, y, options.get("intercept", True), settings.family, offset, weights)
    if not settings.option("ridge"):
        check_rank(rows.counted_x, takes_ridge=settings.estimator == "local")
    return rows, settings
