"""Coefficient fields: an intercept and a slope at each point."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..geometry import cdist, lift, log
from ..geometry._checks import check_points
from ..support._messages import check_count
from ..support._modes import wide
from ._points import Seed


def smooth_field(z: Annotated[Tensor, "n d+1"], radius: float, curvature: float = -1.0) -> Annotated[Tensor, "n 2"]:
    """``(1 + 0.8 q1, 1.5 sin(0.9 q2) + 0.3 q1)`` with ``q = log_origin(z) * 2.5 / radius``.

    ``radius`` is that of the ball which the points fill. In one dimension ``q2`` is ``q1``.
    """
    z = check_points(z, curvature)
    q = log(lift(z.new_zeros(z.shape[-1] - 1), curvature), z, curvature) * 2.5 / radius
    first, second = q[..., 0], q[..., min(1, q.shape[-1] - 1)]
    return torch.stack([1 + 0.8 * first, 1.5 * torch.sin(0.9 * second) + 0.3 * first], -1)


def bump_field(
    z: Annotated[Tensor, "n d+1"],
    k: int = 80,
    bumps: int = 5,
    terms: int = 2,
    amplitude: float = 2.0,
    curvature: float = -1.0,
    seed: Seed = None,
    centers: Annotated[Tensor, "m d+1"] | None = None,
) -> Annotated[Tensor, "n terms"]:
    """For each term, 1 plus a sum of bisquare bumps in geodesic distance.

    A bump is centred on a random point of ``centers``, by default of ``z``, and covers the ``k`` nearest points of
    ``z``. Its height is between half and all of ``amplitude``, and the signs alternate.
    """
    z, rng = check_points(z, curvature), np.random.default_rng(seed)
    centers = z if centers is None else check_points(centers, curvature, "centers").to(z)
    if check_count("k", k) >= len(z) or check_count("bumps", bumps) > len(centers):
        raise ValueError(f"Pass k < {len(z)} and bumps <= {len(centers)}, the numbers of points, not {k} and {bumps}.")
    columns = []
    for _ in range(check_count("terms", terms)):
        distances = cdist(centers[rng.choice(len(centers), bumps, replace=False)], z, curvature)
        u = distances / distances.kthvalue(k + 1, keepdim=True).values
        heights = z.new_tensor(amplitude * rng.uniform(0.5, 1, bumps) * (-1.0) ** np.arange(bumps))
        shapes = (1 - u.square()).clamp(min=0).square()
        columns.append(1 + (wide(heights) @ wide(shapes)).to(z))
    return torch.stack(columns, 1)
