"""The upper half-space, where a point is a position ``u`` at the height ``exp(-level)``.

The origin is ``u = 0`` at level 0. See "The distance objective" in docs/methods.md.
"""

from typing import Annotated

import torch
from torch import Tensor

from lhwr_torch.internal import from_normal, to_normal


def log_cosh_distance(
    gap: Annotated[Tensor, "P d-1"], level_a: Annotated[Tensor, "P"], level_b: Annotated[Tensor, "P"]
) -> Annotated[Tensor, "P"]:
    """Between points whose positions differ by ``gap``. See "The distance objective" in docs/methods.md."""
    return torch.log(torch.cosh(level_a - level_b) + gap.square().sum(1) * torch.exp(level_a + level_b) / 2)


def normal_coordinates(u: Annotated[Tensor, "N d-1"], level: Annotated[Tensor, "N"]) -> Annotated[Tensor, "N d"]:
    last = (u.square().sum(1) + torch.expm1(-2 * level)) / 2
    return to_normal(torch.cat([u, last[:, None]], 1) * level.exp()[:, None])


def positions_and_levels(q: Annotated[Tensor, "N d"]) -> tuple[Annotated[Tensor, "N d-1"], Annotated[Tensor, "N"]]:
    spatial = from_normal(q)
    inverse_height = q.norm(dim=1).cosh() - spatial[:, -1]
    return spatial[:, :-1] / inverse_height[:, None], inverse_height.log()
