"""Keep a linear expansion from running away. See "The three parts of the error" in docs/methods.md.

A node with one link may lie in almost any direction from its partner. Its error, a thousand curvature lengths sideways,
changes the distance to a twin by as much to first order, but in truth only by the logarithm of that.
"""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

# A geodesic distance is taken as linear in the locations for changes of up to this many curvature lengths.
LINEAR_DISTANCE = 2.0
_PROBES = 8


def probes(root: Annotated[Tensor, "... B"]) -> Annotated[Tensor, "... probes"]:
    """A few draws from a covariance's root, whose squares add up to about its variances."""
    count = root.shape[-1]
    if count <= _PROBES:
        return root
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, _PROBES))
    return root @ torch.from_numpy(signs / _PROBES**0.5).to(root)


def independent_probes(roots: Annotated[Tensor, "N d d"]) -> Annotated[Tensor, "N d probes"]:
    """The same for nodes that move independently."""
    draws = np.random.default_rng(0).standard_normal((*roots.shape[:2], _PROBES))
    return roots @ torch.from_numpy(draws / _PROBES**0.5).to(roots)


def damping(size: Tensor, limit: float | Tensor) -> Tensor:
    """The factor that cuts a change with the standard deviation ``size`` to the ``limit``."""
    return (size / limit).clamp(min=1).reciprocal()


def detection_limit(
    x: Annotated[Tensor, "n p"], is_intercept: Annotated[Tensor, "p"], rows: int
) -> Annotated[Tensor, "p"]:
    """How much each standardised coefficient could scatter from node to node, and pass for noise of unit variance.

    For the intercept that is all of it. A slope's scatter makes the residuals grow with ``x^2``, so it is two standard
    errors of that growth, estimated from so many ``rows``.
    """
    unevenness = (rows * x.square().var(0, correction=0) / 2).sqrt()
    return torch.where(is_intercept, 1.0, (2 / unevenness).clamp(max=1))
