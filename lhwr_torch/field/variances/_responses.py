"""The responses as weighted least squares sees them. See "Binary and count responses" in docs/methods.md.

Each row has a normal effect of its own, the *noise*. For a Gaussian response, the row's known variance is added to it.
For the other families it lies on the link scale, and Laplace's method takes the likelihood as normal at the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...design._data import Data
from ...glm._outcome import Outcome
from ...glm._scoring import global_fit
from ...glm._stability import PRIOR_VARIANCE
from .._basis import robust_variance

T = TypeVar("T")

_MOST_STEPS = 50
_NO_NOISE = 1e-26  # as a share of the responses' mean square
_LONGEST_STEP = 1.5  # on the link scale; a count far above its mean makes Newton's step overshoot


class WorkingRows(NamedTuple):
    responses: Annotated[Tensor, "n"]  # on the link scale, without the offset
    precision: Annotated[Tensor, "n"]  # the inverse of each one's variance, with the noise; zero without weight


class Mode(NamedTuple):
    linear: Annotated[Tensor, "n"]  # each row's x' beta, with all its random effects and its noise
    working: WorkingRows
    has_converged: bool


@dataclass(frozen=True, eq=False)
class Responses:
    outcome: Outcome  # anchored at the global fit
    known_variances: Annotated[Tensor, "n"]
    noise_shape: Annotated[Tensor, "n"]  # each row's multiple of the noise's variance
    prior_precision: Annotated[
        Tensor, ""
    ]  # toward the anchor, for each unit of weight, where the likelihood has no maximum
    has_noise: bool  # the mean of a single yes or no fixes its variance
    unit: float  # the variance in which the penalty measures all others

    @classmethod
    def of(cls, data: Data) -> "Responses":
        outcome, pull = with_pull(data.x, data.outcome)
        shape = noise_shape(outcome)
        known = torch.zeros_like(shape) if data.variances is None else data.variances
        unit, dispersion = outcome.family.latent_variance, outcome.dispersion
        if outcome.is_gaussian:
            overall = global_fit(data.x, outcome)
            residuals = (overall.working.responses - data.x @ overall.coefficients) * shape.rsqrt()
            unit = float(robust_variance(residuals[outcome.counted]).maximum(known[outcome.counted].median()))
        return cls(outcome, known, shape, pull, dispersion.least < dispersion.most, unit)

    def of_sample(self, rows: Annotated[Tensor, "m"]) -> "Responses":
        """A sample may lack a maximum where the table has one, so it always gets the weak prior."""
        outcome = self.outcome.map(lambda part: part[rows])
        prior_precision = self.prior_precision.maximum(1 / (PRIOR_VARIANCE * outcome.row_weights.sum()))
        known, shape = self.known_variances[rows], self.noise_shape[rows]
        return replace(self, outcome=outcome, known_variances=known, noise_shape=shape, prior_precision=prior_precision)

    @property
    def are_exact(self) -> bool:
        """Whether the constants leave nothing to explain."""
        return self.outcome.is_gaussian and self.unit <= _NO_NOISE * float(self.outcome.y.square().mean())

    @cached_property
    def start(self) -> Annotated[Tensor, "n"]:
        return torch.zeros_like(self.outcome.y) if self.outcome.anchor is None else self.outcome.anchor

    def gaussian_mode(self, noise: Tensor | float) -> Mode:
        """Its working rows do not depend on the fit."""
        precision = self.outcome.counted / (self.known_variances + noise * self.noise_shape)
        return Mode(self.start, WorkingRows(self.outcome.working().responses, precision), True)

    def mode(
        self,
        noise: Tensor | float,
        solve: Callable[[WorkingRows], tuple[Annotated[Tensor, "n"], T]],
        linear: Annotated[Tensor, "n"],
        tolerance: float,
    ) -> tuple[Mode, T]:
        """Newton's method from ``linear``. ``solve`` gives ``P y``, and whatever else is wanted of the last step."""
        if self.outcome.is_gaussian:
            mode = self.gaussian_mode(noise)
            return mode, solve(mode.working)[1]
        for _ in range(_MOST_STEPS):
            working = self.working(noise, linear)
            weights, result = solve(working)
            step = self.newton_step(linear, weights)
            if has_converged := bool(step.abs().max() < tolerance):
                break
            linear = linear + step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
        return Mode(linear + step.clamp(-tolerance, tolerance), working, has_converged), result

    def working(self, noise: Tensor | float, linear: Annotated[Tensor, "n"]) -> WorkingRows:
        responses, curvature = self._expansion(linear)
        return WorkingRows(responses, curvature / (1 + noise * self.noise_shape * curvature))

    def newton_step(self, linear: Annotated[Tensor, "n"], weights: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
        """``weights`` are ``P y`` for the working rows at ``linear``."""
        responses, curvature = self._expansion(linear)
        return torch.where(curvature > 0, responses - weights / torch.where(curvature > 0, curvature, 1) - linear, 0)

    def _expansion(self, linear: Annotated[Tensor, "n"]) -> tuple[Annotated[Tensor, "n"], Annotated[Tensor, "n"]]:
        responses, curvature = self.outcome.working(linear, self.prior_precision)
        assert curvature is not None
        return responses, curvature

    def loss_of_rows(self, noise: Tensor | float, mode: Mode) -> Annotated[Tensor, ""]:
        """What the negative log-likelihood has beyond ``(log |C| + y' P y) / 2`` for the whitened working rows.

        It leaves out the constant of the family's saturated likelihood.
        """
        outcome, counted = self.outcome, self.outcome.counted
        if outcome.is_gaussian:
            return -torch.where(counted, mode.working.precision, 1).log().sum() / 2
        precision, responses = mode.working.precision, mode.working.responses
        curvature = precision / (1 - noise * self.noise_shape * precision)
        misfit = outcome.deviance(mode.linear) + self.prior_precision * outcome.weighted(
            (mode.linear - self.start) ** 2
        )
        quadratic = curvature * (responses - mode.linear).square()
        of_noise = (noise * self.noise_shape * curvature).log1p() / self.noise_shape
        return torch.where(counted, misfit - quadratic + of_noise, 0).sum() / 2

    def laplace_slopes(
        self, noise: float, mode: Mode, inverse_diagonal: Annotated[Tensor, "n"]
    ) -> tuple[Annotated[Tensor, "n"], Annotated[Tensor, ""]]:
        """The slopes of the loss that the working rows do not show.

        The first is that in each row's ``linear``, through its curvature, divided by that curvature. The second is that
        in the noise, from the further observations that a row's weight stands for.
        """
        curvature = self._expansion(mode.linear)[1]
        posterior_variance = (1 - inverse_diagonal / curvature) / curvature
        of_copies = (1 - self.noise_shape) / (1 + noise * self.noise_shape * curvature)
        skewness = self.outcome.family.skewness(self.outcome.with_offset(mode.linear))
        return skewness * (posterior_variance + noise * of_copies) / 2, (of_copies * curvature).sum() / 2


def with_pull(x: Annotated[Tensor, "n p"], outcome: Outcome) -> tuple[Outcome, Annotated[Tensor, ""]]:
    """Where the global fit has no maximum, the rows are drawn weakly toward a constant. Otherwise the pull is zero."""
    if outcome.anchor is None:
        return outcome, torch.zeros_like(outcome.y[0])
    overall = global_fit(x, outcome)
    assert overall.outcome.anchor is not None
    return replace(outcome, anchor=torch.where(overall.pull > 0, overall.outcome.anchor, outcome.anchor)), overall.pull


def noise_shape(outcome: Outcome) -> Annotated[Tensor, "n"]:
    """Each row's multiple of the noise's variance. That of a row without weight means nothing."""
    if not outcome.is_gaussian:
        return 1 / outcome.frequencies
    weights, counted = outcome.row_weights, outcome.counted
    return weights.sum() / counted.sum() / torch.where(counted, weights, 1)
