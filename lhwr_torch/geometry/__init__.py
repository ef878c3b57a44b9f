"""Hyperbolic space in the Lorentz model, for any dimension and negative curvature.

A point is ``[..., d+1]``, time first, with ``<z, z> = 1 / curvature``. A tangent vector is its ``d``
coordinates in ``frame(z)``, in units of distance. Only spatial coordinates enter a result; the time
coordinate follows from them.
"""

from ._coordinates import from_poincare, from_polar, lift, to_poincare
from ._maps import cdist, centroid, dist, exp, frame, log
from ._neighbors import knn

__all__ = [
    "cdist",
    "centroid",
    "dist",
    "exp",
    "frame",
    "from_poincare",
    "from_polar",
    "knn",
    "lift",
    "log",
    "to_poincare",
]
