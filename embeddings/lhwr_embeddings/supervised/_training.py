"""Train the map from features to normal coordinates, and differentiate that training in the responses.

See "Responses that are used twice" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

import lhwr_torch as lh
from lhwr_torch.internal import (
    Lorentz,
    Rows,
    collected_warnings,
    differentiating,
    flat_gradient,
    from_normal,
    jacobian,
    local_coefficients,
    ordinary,
    progress,
    reachable_k,
    tall_jacobian,
)

from ..shared._manifolds import chart_of

_STEPS, _RATE = 40, 0.02
_CHANGE = 0.1


class Trained(NamedTuple):
    weights: Annotated[Tensor, "d+f d"]
    by_response: Annotated[Tensor, "d+f d n"]  # their derivative


@dataclass(frozen=True)
class _Task:
    layer: lh.LHWR
    features: Annotated[Tensor, "n d+f"]
    x: Annotated[Tensor, "n p"]
    index: Annotated[Tensor, "n"]

    def fitted(self, weights: Tensor, y: Annotated[Tensor, "n"], leave_out: bool) -> Annotated[Tensor, "n"]:
        z = lh.geometry.lift(from_normal(self.features @ weights))
        return (self.x * local_coefficients(self.layer, self.x, y, z, None, self.index if leave_out else None)).sum(1)

    def errors(self, weights: Tensor, y: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
        """Those made when each node's rows are left out."""
        return (y - self.fitted(weights, y, leave_out=True)).nan_to_num()

    def loss(self, weights: Tensor, y: Annotated[Tensor, "n"]) -> Annotated[Tensor, ""]:
        return len(y) / 2 * (self.errors(weights, y).square().sum() + 1e-300).log()


@differentiating()
def train(
    q: Annotated[Tensor, "N d"],
    averages: Annotated[Tensor, "N f"],
    rows: Rows,
    index: Annotated[Tensor, "n"],
    k: int | None,
) -> Trained:
    """Minimise the Gaussian loss of the left-out errors, plus a prior on the change from the start."""
    index = ordinary(index)
    x, y, size = torch.tensor(rows.x.to_numpy()), torch.tensor(rows.y.to_numpy()), q.square().mean().sqrt()
    # Rows coincide where they share a node, and where the base puts two nodes with the same links at one point.
    charts = chart_of(q[index])
    k = k or reachable_k(Lorentz(), charts, charts, max(min(len(y) // 6, 150), 8 * x.shape[1]))
    task = _Task(lh.LHWR(k=k), torch.cat([q / size, averages], 1)[index], x, index)

    # A passing singular fit during training is no concern of the user's.
    with torch.enable_grad(), collected_warnings():
        unchanged, tracked = torch.eye(task.features.shape[1], q.shape[1], dtype=q.dtype), y.clone().requires_grad_()
        starts = size * unchanged, linear_start(task.features, x, tracked, unchanged)
        start = min(starts, key=lambda weights: task.loss(weights.detach(), y))
        unit = (task.features @ start.detach()).square().mean().sqrt()
        weights = _descended(task, y, start.detach(), unit)
        by_response = _by_response(task, tracked, weights, start, _CHANGE * unit)
    for part in (weights, by_response):
        part[: q.shape[1]] /= size
    return Trained(weights, by_response)


def _descended(task: _Task, y: Tensor, start: Annotated[Tensor, "d+f d"], unit: Tensor) -> Annotated[Tensor, "d+f d"]:
    change = torch.zeros_like(start, requires_grad=True)
    optimizer = torch.optim.Adam([change])
    for step in progress(range(_STEPS), "Fine-tuning", _STEPS):
        total = task.loss(start + unit * change, y) + change.square().sum() / (2 * _CHANGE**2)
        change.grad = torch.autograd.grad(total, change)[0].nan_to_num(0, 0, 0)
        optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / _STEPS))
        optimizer.step()
    return start + unit * change.detach()


def _by_response(
    task: _Task, y: Annotated[Tensor, "n"], weights: Tensor, start: Tensor, prior_sd: Tensor
) -> Annotated[Tensor, "d+f d n"]:
    """By the implicit function theorem. ``y`` requires a gradient, and the ``start`` may depend on it.

    The loss has a kink wherever two neighbours change places, so its Hessian at one point says little. The expected
    Hessian takes its place: that of Gauss and Newton, for the fitted values as responses.
    """
    signal = task.fitted(weights, y.detach(), leave_out=False).nan_to_num()
    variance = task.errors(weights, y.detach()).square().mean().clamp(min=1e-300)
    weights = weights.clone().requires_grad_()
    of_signal = tall_jacobian(task.errors(weights, signal), [weights]).nan_to_num(0, 0, 0)
    mixed = jacobian(flat_gradient(task.loss(weights, y), [weights]), [y]).nan_to_num(0, 0, 0)
    of_start = jacobian(start.flatten(), [y]).nan_to_num(0, 0, 0)
    hessian = of_signal.mT @ of_signal / variance + torch.eye(weights.numel(), dtype=y.dtype) / prior_sd**2
    return (torch.linalg.pinv(hessian, hermitian=True) @ (of_start / prior_sd**2 - mixed)).unflatten(0, weights.shape)


def linear_start(
    features: Annotated[Tensor, "n F"],
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    unchanged: Annotated[Tensor, "F d"],
) -> Annotated[Tensor, "F d"]:
    """The directions in which coefficients that are linear in the features vary most. It is differentiable in ``y``.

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
