"""Local regression on learned hyperbolic embeddings, with intervals that include the embedding's error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .field._module import CoefficientField
    from .inference._propagation import propagate
    from .local._layer import LHWR
    from .local.errors._covariances import coefficient_jacobian, representation_covariance, target_covariance
    from .local.errors._weighted_score import weighted_score
    from .model._fit import Fit
    from .model._fitting import fit, load
    from .model._formula_fit import fit_formula
    from .model._pool import pool
    from .model._regressor import LHWRegressor as LHWRegressor
    from .model.validation._compare import compare
    from .model.validation._cross_fit import cross_fit
    from .readers.graphs._sources import Network
    from .report._page import write_report
    from .representation._covariance import LocationCovariance
    from .representation._embedding import Embedder, Embedding
    from .representation._feature_map import FeatureMap

__version__ = "0.1.0"

__all__ = [
    "LHWR",
    "CoefficientField",
    "Embedder",
    "Embedding",
    "FeatureMap",
    "Fit",
    "LocationCovariance",
    "Network",
    "coefficient_jacobian",
    "compare",
    "cross_fit",
    "fit",
    "fit_formula",
    "geometry",
    "load",
    "pool",
    "propagate",
    "representation_covariance",
    "simulate",
    "target_covariance",
    "theory",
    "weighted_score",
    "write_report",
]

# Each name is imported when it is first used, so that the command line can give its help without loading torch.
_MODULES = ("geometry", "plot", "simulate", "theory")
_HOMES = {
    "CoefficientField": ".field._module",
    "Fit": ".model._fit",
    "fit": ".model._fitting",
    "fit_formula": ".model._formula_fit",
    "load": ".model._fitting",
    "propagate": ".inference._propagation",
    "Network": ".readers.graphs._sources",
    "pool": ".model._pool",
    "write_report": ".report._page",
    "LocationCovariance": ".representation._covariance",
    "Embedder": ".representation._embedding",
    "Embedding": ".representation._embedding",
    "FeatureMap": ".representation._feature_map",
    "LHWR": ".local._layer",
    "coefficient_jacobian": ".local.errors._covariances",
    "representation_covariance": ".local.errors._covariances",
    "target_covariance": ".local.errors._covariances",
    "weighted_score": ".local.errors._weighted_score",
    "compare": ".model.validation._compare",
    "cross_fit": ".model.validation._cross_fit",
    "LHWRegressor": ".model._regressor",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(_HOMES[name], __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
