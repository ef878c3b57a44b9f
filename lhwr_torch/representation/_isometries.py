"""Errors that move all points rigidly change no distance, so they are taken out of a covariance."""

from itertools import combinations
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball


def without_rigid_motion(
    spatial: Annotated[Tensor, "N d"], vectors: Annotated[Tensor, "N d B"], weights: Annotated[Tensor, "N d d"]
) -> Annotated[Tensor, "N d B"]:
    """What remains of frame ``vectors`` after a weighted least-squares fit of the infinitesimal isometries."""
    fields = _killing_fields(spatial)
    weighted = (weights @ fields).flatten(0, 1).mT
    gram = weighted @ fields.flatten(0, 1)
    scale = gram.diagonal().clamp(min=1e-300).rsqrt()[:, None]
    inverse = scale * torch.linalg.pinv(scale * gram * scale.mT, rtol=1e-10, hermitian=True) * scale.mT
    return vectors - fields @ (inverse @ (weighted @ vectors.flatten(0, 1)))


def _killing_fields(spatial: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "N d d*(d+1)/2"]:
    """The velocities of the boosts and the rotations, in frame coordinates at unit curvature."""
    point, axes = _ball.chart(spatial), torch.eye(spatial.shape[1]).to(spatial)
    time, u = 2 * point[:, -1:] - 1, point[:, :-1]
    boosts = [time * axis - spatial[:, [a]] * u for a, axis in enumerate(axes)]
    rotations = [spatial[:, [a]] * axes[b] - spatial[:, [b]] * axes[a] for a, b in combinations(range(len(axes)), 2)]
    return torch.stack(boosts + rotations, 2)
