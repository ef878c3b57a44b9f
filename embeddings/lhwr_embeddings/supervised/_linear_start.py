"""A start for the supervised map, from a regression whose coefficients are linear in the features."""

from typing import Annotated

import torch
from torch import Tensor


def linear_start(
    features: Annotated[Tensor, "n F"],
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    unchanged: Annotated[Tensor, "F d"],
) -> Annotated[Tensor, "F d"]:
    """The directions along which those coefficients vary most. It is differentiable in ``y``.

    The leave-one-out loss is flat, to first order, toward a direction that the base does not use at all.
    """
    varying = torch.where(x.std(0) > 0, (x - x.mean(0)) / x.std(0), x)
    design, to_global_fit = (features[..., None] * varying[:, None]).flatten(1), torch.linalg.pinv(x)
    design, rest = design - x @ (to_global_fit @ design), y - x @ (to_global_fit @ y)
    left, values, right = torch.linalg.svd(design, full_matrices=False)
    # The ridge is chosen by generalised cross-validation.
    shrinkages = [values**2 / (values**2 + len(y) * 10 ** (power / 2)) for power in range(-6, 4)]
    seen = left.mT @ rest
    best = min(shrinkages, key=lambda s: (rest - left @ (s * seen)).norm() / max(len(y) - s.sum(), 1))
    slopes = (right.mT @ (best * seen / values.clamp(min=1e-12))).view(features.shape[1], -1)
    slopes = slopes / (features @ slopes).square().mean().sqrt().clamp(min=1e-300)
    both = torch.cat([slopes, 0.2 * unchanged], 1)
    return both @ _principal_axes(features @ both, unchanged.shape[1])


def _principal_axes(table: Annotated[Tensor, "n k"], count: int) -> Annotated[Tensor, "k count"]:
    """The derivative leaves out turns among them, which move no distance, and are infinite where two are tied."""
    _, values, axes = torch.linalg.svd(table.detach(), full_matrices=False)
    leading, others = axes[:count].mT, axes[count:].mT
    gram = table.mT @ table
    gaps = (values[:count] ** 2 - values[count:, None] ** 2).clamp(min=1e-12 * float(values[0]) ** 2 + 1e-300)
    return leading + others @ (others.mT @ (gram - gram.detach()) @ leading / gaps)
