"""Normal coordinates at the origin, at unit curvature: radius times direction.

Far from the origin, a small change of angle is a long step sideways, and the geodesic that starts
that way soon points outwards. Straight lines in these coordinates keep the radius, so optimisers and
linearised errors behave far better here than under the exponential map.
"""

from typing import Annotated

import torch
from torch import Tensor

from ..geometry._series import asinhc, sinhc


def to_normal(spatial: Annotated[Tensor, "... d"]) -> Annotated[Tensor, "... d"]:
    return spatial * asinhc(spatial.square().sum(-1, keepdim=True))


def from_normal(q: Annotated[Tensor, "... d"]) -> Annotated[Tensor, "... d"]:
    return q * sinhc(q.square().sum(-1, keepdim=True))


def stretch(q: Annotated[Tensor, "... d"], v: Annotated[Tensor, "... d"], power: int = 1) -> Annotated[Tensor, "... d"]:
    """Multiply the sideways part of ``v`` by ``(sinh r / r)^power``.

    At power 1 this turns a step in normal coordinates into frame coordinates, and a gradient the other way.
    """
    direction = torch.nn.functional.normalize(q, dim=-1)
    radial = direction * (direction * v).sum(-1, keepdim=True)
    return radial + (v - radial) * sinhc(q.square().sum(-1, keepdim=True)) ** power


def stretch_matrix(q: Annotated[Tensor, "n d"], power: int = 1) -> Annotated[Tensor, "n d d"]:
    return stretch(q[:, None], torch.eye(q.shape[1], dtype=q.dtype, device=q.device), power)
