"""Errors that move all points rigidly change no distance, so they are taken out of a covariance."""

from itertools import combinations
from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball
from ..geometry._maps import unit_centroid
from ._normal import stretch, stretch_matrix, to_normal

_ALIGNING_STEPS = 8


def without_rigid_motion(
    spatial: Annotated[Tensor, "N d"], vectors: Annotated[Tensor, "N d B"], weights: Annotated[Tensor, "N d d"]
) -> Annotated[Tensor, "N d B"]:
    """What remains of frame ``vectors`` after a weighted least-squares fit of the infinitesimal isometries."""
    fields = _killing_fields(spatial)
    return vectors - fields @ _rigid_part(fields, vectors, weights)


def rigid_motion(
    spatial: Annotated[Tensor, "N d"], vectors: Annotated[Tensor, "N d B"]
) -> Annotated[Tensor, "d*(d+1)/2 B"]:
    """The lengths of the boosts and the angles of the rotations that come closest to frame ``vectors``."""
    return _rigid_part(_killing_fields(spatial), vectors, stretch_matrix(to_normal(spatial), -2))


def aligned_errors(spatial: Annotated[Tensor, "N d"], draws: Annotated[Tensor, "B N d"]) -> Annotated[Tensor, "N d B"]:
    """Each draw's departure from the points, in frame coordinates, once an isometry has brought it closest."""
    (_, d), q, center = spatial.shape, to_normal(spatial), unit_centroid(spatial)
    fields, weights = _killing_fields(spatial), stretch_matrix(q, -2)
    draws = _translated(-unit_centroid(draws), draws)
    draws = _translated(center, _turned(draws, to_normal(_translated(-center, spatial))))
    for _ in range(_ALIGNING_STEPS):
        errors = stretch(q, to_normal(draws) - q).permute(1, 2, 0)
        shift = _rigid_part(fields, errors, weights)[:d].mT
        draws = _turned(_translated(-shift / shift.norm(dim=1, keepdim=True).clamp(min=1), draws), q)
    return without_rigid_motion(spatial, stretch(q, to_normal(draws) - q).permute(1, 2, 0), weights)


def _translated(by: Annotated[Tensor, "... d"], spatial: Annotated[Tensor, "... N d"]) -> Tensor:
    return _ball.translate(_ball.chart(by)[..., None, :], _ball.chart(spatial))


def _turned(spatial: Annotated[Tensor, "B N d"], onto: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "B N d"]:
    """Rotated or reflected about the origin, so that the normal coordinates come closest to ``onto``."""
    left, _, right = torch.linalg.svd(to_normal(spatial).mT @ onto)
    return spatial @ left @ right


def _rigid_part(fields: Tensor, vectors: Tensor, weights: Tensor) -> Annotated[Tensor, "d*(d+1)/2 B"]:
    weighted = (weights @ fields).flatten(0, 1).mT
    gram = weighted @ fields.flatten(0, 1)
    scale = gram.diagonal().clamp(min=1e-300).rsqrt()[:, None]
    inverse = scale * torch.linalg.pinv(scale * gram * scale.mT, rtol=1e-10, hermitian=True) * scale.mT
    return inverse @ (weighted @ vectors.flatten(0, 1))


def _killing_fields(spatial: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "N d d*(d+1)/2"]:
    """The velocities of the boosts and the rotations, in frame coordinates at unit curvature."""
    point, axes = _ball.chart(spatial), torch.eye(spatial.shape[1]).to(spatial)
    time, u = 2 * point[:, -1:] - 1, point[:, :-1]
    boosts = [time * axis - spatial[:, [a]] * u for a, axis in enumerate(axes)]
    rotations = [spatial[:, [a]] * axes[b] - spatial[:, [b]] * axes[a] for a, b in combinations(range(len(axes)), 2)]
    return torch.stack(boosts + rotations, 2)
