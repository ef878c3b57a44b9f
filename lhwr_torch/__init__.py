"""Local regression on learned hyperbolic embeddings, with intervals that include the embedding's error."""

from . import geometry, simulate
from .model._cross_fit import cross_fit
from .model._fit import Fit
from .model._fitting import fit
from .representation._covariance import LocationCovariance
from .representation._embedding import Embedder, Embedding
from .representation._feature_map import FeatureMap
from .smoothing._layer import LHWR
from .uncertainty._jacobians import coefficient_jacobian, representation_covariance, target_covariance
from .uncertainty._weighted_score import weighted_score

__version__ = "0.1.0"

__all__ = [
    "LHWR",
    "Embedder",
    "Embedding",
    "FeatureMap",
    "Fit",
    "LocationCovariance",
    "coefficient_jacobian",
    "cross_fit",
    "fit",
    "geometry",
    "representation_covariance",
    "simulate",
    "target_covariance",
    "weighted_score",
]
