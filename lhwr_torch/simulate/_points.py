"""Random points of hyperbolic space."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..geometry._checks import inverse_length
from ..geometry._coordinates import lift
from ..support._messages import check_count

Seed = int | np.random.Generator | np.random.SeedSequence | None


def uniform_ball(
    n: int, radius: float, dim: int = 2, curvature: float = -1.0, seed: Seed = None
) -> Annotated[Tensor, "n dim+1"]:
    """``n`` points, uniform by volume in the ball of this ``radius`` about the origin.

    >>> uniform_ball(500, radius=2.5, seed=0).shape
    torch.Size([500, 3])
    """
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, but it is {radius}.")
    rng, c = np.random.default_rng(seed), float(inverse_length(curvature))
    direction = rng.standard_normal((check_count("n", n), check_count("dim", dim)))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    r = radius_quantiles(rng.random(n), c * radius, dim)
    return lift(torch.from_numpy(np.sinh(r)[:, None] * direction / c), curvature)


def radius_quantiles(levels: Annotated[np.ndarray, "n"], radius: float, dim: int) -> Annotated[np.ndarray, "n"]:
    """Invert the distribution of the radius in a uniform ball, whose density is ``sinh(r)^(dim - 1)``."""
    edges = np.linspace(0, radius, 20_001)
    mass = np.cumsum((np.sinh((edges[1:] + edges[:-1]) / 2) / np.sinh(radius)) ** (dim - 1))
    return np.interp(levels, np.append(0, mass / mass[-1]), edges)
