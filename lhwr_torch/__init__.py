"""Local regression on learned hyperbolic embeddings, with intervals that include the embedding's error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import geometry, simulate, theory
from .kriging._module import CoefficientField
from .model._fit import Fit
from .model._fitting import fit
from .model._formula_fit import fit_formula
from .model._loading import load
from .report._page import write_report
from .representation._covariance import LocationCovariance
from .representation._embedding import Embedder, Embedding
from .representation._feature_map import FeatureMap
from .smoothing._layer import LHWR
from .uncertainty._jacobians import coefficient_jacobian, representation_covariance, target_covariance
from .uncertainty._weighted_score import weighted_score
from .validation._compare import compare
from .validation._cross_fit import cross_fit

if TYPE_CHECKING:
    from . import plot as plot
    from .model._regressor import LHWRegressor as LHWRegressor

__version__ = "0.1.0"

__all__ = [
    "LHWR",
    "CoefficientField",
    "Embedder",
    "Embedding",
    "FeatureMap",
    "Fit",
    "LocationCovariance",
    "coefficient_jacobian",
    "compare",
    "cross_fit",
    "fit",
    "fit_formula",
    "geometry",
    "load",
    "representation_covariance",
    "simulate",
    "target_covariance",
    "theory",
    "weighted_score",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """``plot`` and ``LHWRegressor`` load matplotlib and scikit-learn, so they wait until they are asked for."""
    if name == "plot":
        return import_module(".plot", __name__)
    if name == "LHWRegressor":
        return import_module(".model._regressor", __name__).LHWRegressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
