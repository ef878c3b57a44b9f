"""Laplace's approximation in any torch model's weights. See "A covariance from weights" in docs/methods.md."""

import math
from collections.abc import Callable, Iterable
from typing import Annotated

import torch
from torch import Tensor

from ..geometry._checks import inverse_length
from ..support._derivatives import flat_gradient, jacobian, tall_jacobian
from ..support._messages import warn
from ..support._modes import differentiating, wide
from ._flat import checked_points, split_rigid_motion
from ._isometries import rigid_motion, without_rigid_motion
from ._normal import stretch_matrix, to_normal

MOST_PARAMETERS = 8000
_RIGID_SD = 0.1  # in radians, and in curvature lengths or the spread of flat points
# The true weights lose half a unit of log posterior for each one that the data determine.
_TOLERATED_GAIN = 0.125
_FREE_SHARE = 0.05  # of a point's sensitivity to the weights, in directions that the loss leaves open
_WITHOUT_DROPOUT = "If the model has dropout or other noise, call model.eval() first."


@differentiating()
def laplace_factor(
    points: Tensor | Callable[[], Tensor],
    loss: Tensor | Callable[[], Tensor],
    parameters: Tensor | Iterable[Tensor],
    prior_precision: float,
    curvature: float,
) -> Annotated[Tensor, "N d B"]:
    weights = _trainable(parameters)
    if not 0 <= prior_precision < math.inf:
        raise ValueError(f"prior_precision must be zero or positive, but it is {prior_precision}.")
    with torch.enable_grad():
        z, value = (given() if callable(given) else given for given in (points, loss))
        _check_outputs(z, value, curvature)
        if _is_random(points, z):
            raise ValueError(f"The points are random: two calls gave different ones. {_WITHOUT_DROPOUT}")
        free = z[:, 1:] if curvature else z
        is_loss_random = _is_random(loss, value)
        try:
            gradient = flat_gradient(value.reshape(()), weights)
            hessian, by_weight = jacobian(gradient, weights), tall_jacobian(free.flatten(), weights)
        except RuntimeError as error:
            raise ValueError(
                "The loss could not be differentiated twice. If backward() or a step has used these tensors, "
                "compute them again, or pass the functions that compute them."
            ) from error
    if not (hessian.isfinite().all() and by_weight.isfinite().all()):
        raise ValueError(
            "The derivatives of the loss or the points are not finite. Check for a distance of exactly zero."
        )
    if not by_weight.any():
        raise ValueError("The points do not depend on these parameters. Pass those of the model that makes the points.")

    rigid, motion = _rigid_and_other_motion(wide(z.detach()), by_weight, curvature)
    # The loss hardly holds the orientation, whose variance would leak into the distances short of an exact optimum.
    rigid = rigid / _RIGID_SD
    precision = (hessian + hessian.mT) / 2 + rigid.mT @ rigid
    precision.diagonal().add_(prior_precision)
    root, undetermined = _inverse_root(precision, torch.finfo(value.dtype).eps)
    _check_determined(motion, torch.cat([undetermined, _held_only_by(rigid, root)], 1))
    # Training may or may not have had the prior, as weight decay.
    slope, decay = wide(gradient.detach()), prior_precision * torch.cat([part.detach().flatten() for part in weights])
    gain = min(float((each @ root).square().sum()) / 2 for each in (slope, slope + decay))
    if is_loss_random:
        warn(
            "The loss is random: two calls gave different values, and the covariance rests on one of them. "
            f"{_WITHOUT_DROPOUT} If the loss samples its data, pass it on all of them where you can."
        )
    else:
        _warn_unless_optimal(gain, root.shape[1], could_be_random=not callable(loss))
    return (motion @ root).to(z.dtype)


def _rigid_and_other_motion(
    z: Annotated[Tensor, "N D"], by_weight: Annotated[Tensor, "N*d P"], curvature: float
) -> tuple[Annotated[Tensor, "k P"], Annotated[Tensor, "N d P"]]:
    """For each weight, how far it moves all points as one, and how it moves each beyond that, in frame coordinates."""
    changes = by_weight.unflatten(0, (len(z), -1))
    if not curvature:
        return split_rigid_motion(z, changes)
    c = inverse_length(curvature)
    spatial = c * z[:, 1:]
    motion = _in_frame(spatial, c * changes)
    return rigid_motion(spatial, motion), without_rigid_motion(
        spatial, motion, stretch_matrix(to_normal(spatial), -2)
    ) / c


def _trainable(parameters: Tensor | Iterable[Tensor]) -> list[Tensor]:
    given = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    if not all(isinstance(weight, Tensor) for weight in given):
        raise TypeError("parameters must be tensors, as model.parameters() gives them.")
    weights = [weight for weight in dict.fromkeys(given) if weight.requires_grad]
    count = sum(weight.numel() for weight in weights)
    if not count:
        raise ValueError("None of the parameters requires a gradient. Pass model.parameters() of a trainable model.")
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"from_model takes at most {MOST_PARAMETERS} parameters, but got {count}. Pass those of the last layer, "
            "or for a LinkModel call its embedding()."
        )
    return weights


def _check_outputs(z: Tensor, loss: Tensor, curvature: float) -> None:
    for name, value in (("points", z), ("loss", loss)):
        if not isinstance(value, Tensor) or not value.requires_grad:
            raise ValueError(
                f"{name} must be a tensor that depends on the parameters. Compute it without detach() and "
                "torch.no_grad(), or pass the function that computes it."
            )
    if z.ndim != 2 or loss.numel() != 1:
        raise ValueError(
            f"points needs the shape [N, d+1] and loss one value, but they have {list(z.shape)} and {list(loss.shape)}."
        )
    checked_points(z.detach(), curvature, "points")


def _is_random(given: Tensor | Callable[[], Tensor], first: Tensor) -> bool:
    """Whether a second call differs by more than rounding. Of a tensor, that cannot be told."""
    if not callable(given):
        return False
    first = first.detach()
    return bool((given().detach() - first).abs().max() > torch.finfo(first.dtype).eps ** 0.5 * first.abs().max())


def _in_frame(spatial: Annotated[Tensor, "N d"], changes: Annotated[Tensor, "N d P"]) -> Annotated[Tensor, "N d P"]:
    """Changes of the spatial coordinates, which along the radius are ``cosh r`` times the distance moved."""
    outward = torch.nn.functional.normalize(spatial)[..., None]
    radial = outward * (outward * changes).sum(1, keepdim=True)
    return changes - radial + radial * (1 + spatial.square().sum(1)).rsqrt()[:, None, None]


def _inverse_root(precision: Annotated[Tensor, "P P"], eps: float) -> tuple[Tensor, Tensor]:
    """``F`` with ``F F' = |H|^-1``, and the directions without curvature, which it leaves out."""
    diagonal = precision.diagonal().abs()
    scale = diagonal.clamp(min=eps * float(diagonal.max())).rsqrt()[:, None]
    values, vectors = torch.linalg.eigh(scale * precision * scale.mT)
    is_free = values.abs() <= 10 * eps * values.abs().max()
    vectors = scale * vectors
    return vectors[:, ~is_free] * values[~is_free].abs().rsqrt(), vectors[:, is_free]


def _held_only_by(rigid: Annotated[Tensor, "k P"], root: Annotated[Tensor, "P B"]) -> Annotated[Tensor, "P open"]:
    """The directions whose curvature all comes from the prior on rigid motion."""
    _, shares, axes = torch.linalg.svd(rigid @ root, full_matrices=False)
    return root @ axes[(shares - 1).abs() < 1e-6].mT


def _check_determined(motion: Annotated[Tensor, "N d P"], free: Annotated[Tensor, "P open"]) -> None:
    moved, sensitivity = (motion @ torch.linalg.qr(free).Q).flatten(1).norm(dim=1), motion.flatten(1).norm(dim=1)
    excess = moved - _FREE_SHARE * sensitivity.maximum(sensitivity.mean())
    if (excess > 0).any():
        raise ValueError(
            f"The loss leaves some directions of the parameters open, and they move the points, most of all number "
            f"{int(excess.argmax())}. Add the prior or weight decay to the loss, or pass prior_precision."
        )


def _warn_unless_optimal(gain: float, directions: int, could_be_random: bool) -> None:
    if gain > max(1, _TOLERATED_GAIN * directions):
        other_cause = f" Random points or a random loss look the same. {_WITHOUT_DROPOUT}" if could_be_random else ""
        warn(
            f"The parameters are not at an optimum: the loss could still fall by about {gain:.3g}. The covariance "
            f"leaves out that error. Train further, with the loss that you pass here.{other_cause}"
        )
