"""Find the mode of the penalised likelihood in the log variances. See "Choosing the variances" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...support._progress import progress
from ._likelihood import Derivatives, Likelihood, Point
from ._parameters import Penalty

_MOST_STEPS = 100
_SHARES = (1.0, 0.5, 0.2, 0.05)  # of a step, tried in turn
_LONGEST_LOG_STEP = 3.0


class Optimum(NamedTuple):
    values: Annotated[Tensor, "K"]
    information: Annotated[Tensor, "K K"]  # of the likelihood, in the log variances
    has_converged: bool
    points: list[Point]  # the last that were computed


def optimum(
    samples: list[Likelihood], weight: float, penalty: Penalty, values: Annotated[Tensor, "K"], tolerance: float
) -> Optimum:
    """From these ``values``, until a step promises less than the ``tolerance``. Each loss has the ``weight``."""

    def objective(points: list[Point], values: Annotated[Tensor, "K"]) -> float:
        return weight * sum(point.loss for point in points) + penalty.of(values)

    points = [sample.at(values) for sample in samples]
    for _ in progress(range(_MOST_STEPS), "Choosing the variances", _MOST_STEPS):
        parts = zip(*(sample.derivatives(point) for sample, point in zip(samples, points, strict=True)), strict=True)
        derivatives = Derivatives(*(weight * torch.stack(part).sum(0) for part in parts))
        information = _nearer_to_fisher(derivatives)
        aim, gain = _minimum_of_expansion(values, derivatives.gradient, information, penalty, tolerance / 10)
        if gain < tolerance:
            return Optimum(aim, aim[:, None] * information * aim, True, points)
        for share in _SHARES:
            trial = values.lerp(aim, share)
            try:
                tried = [sample.at(trial, point) for sample, point in zip(samples, points, strict=True)]
            except torch.linalg.LinAlgError:  # so little noise that rounding shows
                continue
            if objective(tried, trial) < objective(points, values):
                values, points = trial, tried
                break
        else:  # no step gains, so only rounding is left
            return Optimum(values, values[:, None] * information * values, True, points)
    return Optimum(values, values[:, None] * information * values, False, points)


def _nearer_to_fisher(derivatives: Derivatives) -> Annotated[Tensor, "K K"]:
    """The average information, with each ``D alpha`` scaled to its expected size.

    Far from the optimum, plain steps can only double a variance, or overshoot to zero. For a single variance this is
    Fisher's information, which finds it in one step.
    """
    scales = (derivatives.traces / derivatives.squares).nan_to_num(1, 1, 1).clamp(min=0).sqrt()
    return scales[:, None] * derivatives.information * scales


def _minimum_of_expansion(
    values: Annotated[Tensor, "K"],
    gradient: Annotated[Tensor, "K"],
    information: Annotated[Tensor, "K K"],
    penalty: Penalty,
    tolerance: float,
) -> tuple[Annotated[Tensor, "K"], float]:
    """Of the loss's quadratic expansion in the variances plus the exact penalty, and how much lower that is."""

    def expansion(aim: Annotated[Tensor, "K"]) -> float:
        return float((aim - values) @ (gradient + information @ (aim - values) / 2)) + penalty.of(aim)

    aim, lowest = values, penalty.of(values)
    for _ in range(_MOST_STEPS):
        # Newton's method in the logs, without the part of the curvature that could be negative.
        of_loss, of_rate = aim * (gradient + information @ (aim - values)), penalty.rate * aim.sqrt() / 2
        diagonal = of_loss.clamp(min=0).maximum(penalty.power) + of_rate / 2
        slope = of_loss + of_rate - penalty.power
        step = -torch.linalg.solve(aim[:, None] * information * aim + torch.diag(diagonal), slope)
        step *= (_LONGEST_LOG_STEP / step.abs().max()).clamp(max=1)
        trials = (aim * (step / 2**halvings).exp() for halvings in range(30))
        better = next((trial for trial in trials if expansion(trial) < lowest), None)
        if better is None:
            break
        aim, lowest = better, expansion(better)
        if -slope @ step < tolerance and step.abs().max() < 0.5:
            break
    return aim, penalty.of(values) - lowest
