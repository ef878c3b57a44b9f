"""Batched weighted likelihood fits, by Newton's method. See "Binary and count responses" in docs/methods.md.

The iterations run outside autograd. Newton steps from their solution then carry the derivatives.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..support._modes import wide
from ..support._untraced import untraced
from ._least_squares import LeastSquares, constant_column, least_squares
from ._outcome import Outcome, Working
from ._stability import (
    DIVERGED_VARIANCE,
    HALVINGS,
    MOST_STEPS,
    MOST_VARIANCE,
    PRIOR_VARIANCE,
    SAFE_STEP,
    STEP_TOLERANCE,
)


class Problem(NamedTuple):
    """``m`` fits, each to ``K`` rows."""

    design: Annotated[Tensor, "m K P"]
    kernel: Annotated[Tensor, "m K"]  # the weights by distance
    outcome: Outcome
    constant: Annotated[Tensor, "p"]
    ridge: float

    @property
    def weights(self) -> Annotated[Tensor, "m K"]:
        return self.outcome.weighted(wide(self.kernel))

    def of_fits(self, chosen: Annotated[Tensor, "m"]) -> "Problem":
        outcome = self.outcome.map(lambda part: part[chosen])
        return self._replace(design=self.design[chosen], kernel=self.kernel[chosen], outcome=outcome)

    def pull(self, stabilised: Annotated[Tensor, "m"]) -> Annotated[Tensor, "m 1"]:
        total = self.weights.sum(1, keepdim=True)
        return stabilised[:, None] / (PRIOR_VARIANCE * torch.where(total > 0, total, 1))

    def system(self, working: Working, all_columns: bool = False) -> LeastSquares:
        """For the first ``p`` coefficients, or for all ``P``."""
        weights = self.kernel if working.precision is None else self.kernel * working.precision
        return least_squares(self.design, weights, self.padded_constant if all_columns else self.constant, self.ridge)

    @property
    def padded_constant(self) -> Annotated[Tensor, "P"]:
        return torch.nn.functional.pad(self.constant, (0, self.design.shape[2] - len(self.constant)))

    def newton_step(self, working: Working) -> tuple[Annotated[Tensor, "m K"], LeastSquares]:
        """``x' beta`` after it, with all its digits."""
        system = self.system(working, all_columns=True)
        coefficients = system._replace(dtype=system.inverse.dtype).solve(working.responses)
        return (wide(self.design) @ coefficients[..., None])[..., 0], system


class Solution(NamedTuple):
    linear: Annotated[Tensor, "m K"]  # each fit's x' beta at its rows
    stabilised: Annotated[Tensor, "m"]


def linearised(problem: Problem, steps: int = 1) -> tuple[Working, Annotated[Tensor, "m"]]:
    """The least-squares problem whose answer is the fit, and which fits needed the penalty.

    With one step its first derivatives are exact. Each Newton step squares the error, so with two, the first three are.
    """
    if problem.outcome.is_gaussian:
        return problem.outcome.working(), torch.zeros_like(problem.kernel[:, 0], dtype=torch.bool)
    problem = problem._replace(outcome=problem.outcome.map(wide))
    linear, stabilised = solution(problem)
    pull = problem.pull(stabilised)
    for _ in range(steps - 1):
        linear = problem.newton_step(problem.outcome.working(linear, pull))[0]
    return problem.outcome.working(linear, pull), stabilised


def solution(problem: Problem) -> Solution:
    """Without derivatives. The outcome must be in float64 where the device has it."""
    outcome = problem.outcome
    assert outcome.anchor is not None

    def solve(design: Tensor, weights: Tensor, y: Tensor, offset: Tensor, anchor: Tensor, constant: Tensor) -> Solution:
        plain = Problem(design, weights, Outcome(y, outcome.family, offset, None, anchor), constant, problem.ridge)
        if design.device.type != "cpu":
            return iterated(plain)
        from ._compiled_scoring import compiled_scoring

        found = compiled_scoring(plain.design, plain.kernel, plain.outcome, plain.padded_constant, plain.ridge)
        if found.singular.any():
            found.linear[found.singular], found.stabilised[found.singular] = iterated(plain.of_fits(found.singular))
        return Solution(found.linear, found.stabilised)

    offset = outcome.with_offset(torch.zeros_like(outcome.y))
    parts = problem.design, problem.weights, outcome.y, offset, outcome.anchor, problem.constant
    return Solution(*untraced(lambda *tensors: tuple(solve(*tensors)), *parts))


def iterated(problem: Problem) -> Solution:
    """The definition, for any design and device."""
    linear, is_stable = _maximum(problem, torch.zeros_like(problem.kernel[:, 0], dtype=torch.bool))
    stabilised = ~is_stable
    if stabilised.any():
        linear[stabilised] = _maximum(problem.of_fits(stabilised), stabilised[stabilised])[0]
    return Solution(linear, stabilised)


def _maximum(
    problem: Problem, penalised: Annotated[Tensor, "m"]
) -> tuple[Annotated[Tensor, "m K"], Annotated[Tensor, "m"]]:
    """``x' beta``, and whether the rows determine it."""
    outcome, weights, pull = problem.outcome, problem.weights, problem.pull(penalised)
    assert outcome.anchor is not None
    anchor = linear = outcome.anchor
    total, largest = weights.sum(1), weights.amax(1)

    def loss(linear: Annotated[Tensor, "m K"]) -> Annotated[Tensor, "m"]:
        deviance = outcome.family.deviance(outcome.y, outcome.with_offset(linear))
        return (weights * (deviance + pull * (linear - anchor).square())).sum(1)

    settled = diverged = torch.zeros_like(penalised)
    for _ in range(MOST_STEPS):
        aim, system = problem.newton_step(outcome.working(linear, pull))
        leverage = ((wide(problem.design) @ system.inverse) * system.weighted).sum(2)
        variance = ((leverage / (outcome.variance(linear) + pull)).sum(1) / total).nan_to_num(0) * largest.clamp(max=1)
        diverged = diverged | ((variance > DIVERGED_VARIANCE) & ~penalised)
        step = (aim - linear).masked_fill(diverged[:, None], 0)
        reach = (step.abs() * (weights > 0)).amax(1)
        share, before = torch.ones_like(reach), loss(linear)
        for _ in range(HALVINGS):
            overshoots = (share * reach > SAFE_STEP) & ~(loss(linear + share[:, None] * step) <= before)
            if not overshoots.any():
                break
            share = torch.where(overshoots, share / 2, share)
        linear, settled = linear + share[:, None] * step, reach < STEP_TOLERANCE
        if settled.all():
            break
    return linear, settled & ~diverged & (variance <= MOST_VARIANCE)


class GlobalFit(NamedTuple):
    coefficients: Annotated[Tensor, "p"]
    working: Working  # at the solution
    pull: Annotated[Tensor, ""]  # zero unless the fit is stabilised
    outcome: Outcome  # anchored at a constant


def global_fit(x: Annotated[Tensor, "n p"], outcome: Outcome) -> GlobalFit:
    """The one with constant coefficients. It is differentiable."""
    weights = outcome.row_weights
    if not outcome.is_gaussian:
        # Half an observation more of each kind keeps the mean inside its range.
        mean = ((weights * outcome.y).sum() + weights.mean() / 2) / (weights.sum() + weights.mean())
        mean_offset = (weights * outcome.with_offset(torch.zeros_like(weights))).sum() / weights.sum()
        level = outcome.family.link(mean) - mean_offset
        outcome = replace(outcome, anchor=level.expand(len(x)))
    everywhere = torch.ones_like(x[None, :, 0])
    problem = Problem(x[None], everywhere, outcome.map(lambda part: part[None]), constant_column(x), 0.0)
    working, stabilised = linearised(problem, steps=2)
    coefficients = problem.system(working).solve(working.responses)[0]
    of_rows = Working(working.responses[0], None if working.precision is None else working.precision[0])
    return GlobalFit(coefficients, of_rows, problem.pull(stabilised)[0, 0], outcome)


def anchored(x: Annotated[Tensor, "n p"], outcome: Outcome) -> Outcome:
    """Ready for local fits."""
    if outcome.is_gaussian:
        return outcome
    return replace(outcome, anchor=wide(x) @ wide(global_fit(x, outcome).coefficients))
