"""The formulas of unit-curvature space, in coordinates that do not cancel far from the origin.

A *chart* row is ``(u, s)``: the point ``u`` of the unit ball and its scale ``s = 1 / (1 - |u|^2)``. The
scale is kept apart because ``1 - |u|^2`` loses every digit near the rim, as ``acosh(-<z, w>)`` does.
"""

from typing import Annotated

import torch
from torch import Tensor

from ._series import asinhc, sinhc


def chart(spatial: Annotated[Tensor, "... d"]) -> Annotated[Tensor, "... d+1"]:
    one_plus_time = 1 + torch.sqrt(1 + spatial.square().sum(-1, keepdim=True))
    return torch.cat([spatial / one_plus_time, one_plus_time / 2], -1)


def separation(a: Annotated[Tensor, "... d+1"], b: Annotated[Tensor, "... d+1"]) -> Annotated[Tensor, "..."]:
    """``|u_b - u_a|^2 s_a s_b``, which is ``sinh^2(distance / 2)``."""
    gap = (b[..., 0] - a[..., 0]).square()
    for axis in range(1, a.shape[-1] - 1):
        gap = gap + (b[..., axis] - a[..., axis]).square()
    return gap * (a[..., -1] * b[..., -1])


def squared_distance(separation: Annotated[Tensor, "..."]) -> Annotated[Tensor, "..."]:
    return 4 * separation * asinhc(separation).square()


def log(a: Annotated[Tensor, "... d+1"], b: Annotated[Tensor, "... d+1"]) -> Annotated[Tensor, "... d"]:
    """The tangent vector at ``a`` that reaches ``b``, in frame coordinates."""
    q = separation(a, b)[..., None]
    return _translate(-a[..., :-1], a[..., -1:], b[..., :-1], b[..., -1:]) * asinhc(q) / torch.sqrt(1 + q)


def exp(a: Annotated[Tensor, "... d+1"], v: Annotated[Tensor, "... d"]) -> Annotated[Tensor, "... d"]:
    """Spatial coordinates of the point reached from ``a`` along ``v``."""
    sinh_half = v / 2 * sinhc(v.square().sum(-1, keepdim=True) / 4)
    scale = 1 + sinh_half.square().sum(-1, keepdim=True)
    return _translate(a[..., :-1], a[..., -1:], sinh_half / scale.sqrt(), scale)


def translate(by: Annotated[Tensor, "... d+1"], a: Annotated[Tensor, "... d+1"]) -> Annotated[Tensor, "... d"]:
    """Spatial coordinates of ``a`` after the boost that takes the origin to ``by``."""
    return _translate(by[..., :-1], by[..., -1:], a[..., :-1], a[..., -1:])


def _translate(u: Tensor, s: Tensor, w: Tensor, t: Tensor) -> Tensor:
    """Spatial coordinates of the Moebius sum of ``(u, s)`` and ``(w, t)``."""
    total = u + w
    return 2 * t * (total + s * total.square().sum(-1, keepdim=True) * u)
