"""Flat points, such as a network's hidden layer, and their rigid motions."""

from typing import Annotated, Any

import torch
from torch import Tensor

from ..geometry._checks import check_points
from ..geometry._metrics import Euclidean

_ROUNDING = 1e-10


def checked_points(z: Any, curvature: float, name: str = "z") -> Annotated[Tensor, "N D"]:
    """Lorentz points, or at a curvature of zero flat ones."""
    if curvature:
        return check_points(z, curvature, name)
    shape = list(torch.as_tensor(z).shape)
    if len(shape) != 2 or not all(shape):
        raise ValueError(f"With curvature=0, {name} needs the shape [N, d], but it has {shape}.")
    return Euclidean().check(z, name)


def split_rigid_motion(
    z: Annotated[Tensor, "N d"], vectors: Annotated[Tensor, "N d B"]
) -> tuple[Annotated[Tensor, "d*(d+1)/2 B"], Annotated[Tensor, "N d B"]]:
    """The shift, in the points' spread, and the angles that come closest to the ``vectors``; and what they leave."""
    centered, shift = z - z.mean(0), vectors.mean(0)
    spreads, axes = torch.linalg.eigh(centered.mT @ centered)
    along = centered @ axes
    # On the principal axes, the least-squares problem separates into one for each pair of them.
    moments, inertia = torch.einsum("ai,nab,nj->bij", axes, vectors, along), spreads[:, None] + spreads
    angles = torch.where(inertia > _ROUNDING * inertia.max(), (moments - moments.mT) / inertia, 0)
    first, second = torch.triu_indices(len(axes), len(axes), 1, device=z.device)
    rigid = torch.cat([shift / (spreads.sum() / len(z)).sqrt(), angles[:, first, second].mT])
    return rigid, vectors - shift - torch.einsum("baj,nj->nab", axes @ angles, along)


def procrustes_errors(z: Annotated[Tensor, "N d"], draws: Annotated[Tensor, "B N d"]) -> Annotated[Tensor, "N d B"]:
    """Each draw's departure from the points, once it is shifted, turned or reflected to come closest."""
    centered, draws = z - z.mean(0), draws - draws.mean(1, keepdim=True)
    left, _, right = torch.linalg.svd(draws.mT @ centered)
    return (draws @ left @ right - centered).permute(1, 2, 0)
