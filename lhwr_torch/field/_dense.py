"""The field as plain dense algebra that autograd and ``torch.func`` can follow. See "The field" in docs/methods.md."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..glm._outcome import Outcome
from ..glm._scoring import global_fit
from ..inference._alternatives import ols_left_out
from ..support._untraced import untraced
from ._basis import robust_variance
from ._fitted import smearing
from ._prior import Component, covariance_of_rows
from .kernels._kernels import Sites
from .variances._gls import Gls
from .variances._responses import Mode, Responses, WorkingRows, noise_shape, with_pull

_AT_MODE = 1e-7  # on the link scale
_LEAST_PRECISION = 1e-200  # stands for zero, where a root has no derivative


class _Solution(NamedTuple):
    """Of the rows times their ``scales``, which have unit noise."""

    scales: Annotated[Tensor, "n"]
    gls: Gls

    @classmethod
    def of(cls, covariance: Annotated[Tensor, "n n"], x: Annotated[Tensor, "n p"], working: WorkingRows) -> "_Solution":
        scales = working.precision.clamp(min=_LEAST_PRECISION).sqrt()
        whitened = scales[:, None] * covariance * scales + torch.diag(torch.ones_like(scales))
        return cls(scales, Gls.of(whitened, scales[:, None] * x, scales * working.responses))

    @property
    def weights(self) -> Annotated[Tensor, "n"]:
        """``P y``."""
        return self.scales * self.gls.weights


@dataclass(frozen=True, eq=False)
class DenseField:
    """For a Gaussian response, the variances may be in any one unit."""

    x: Annotated[Tensor, "n p"]
    outcome: Outcome
    sites: Sites
    located: list[Component]
    of_nodes: Component
    noise: Annotated[Tensor, ""]

    @cached_property
    def _covariance(self) -> Annotated[Tensor, "n n"]:
        return covariance_of_rows([*self.located, self.of_nodes], self.sites, self.x)

    @cached_property
    def _responses(self) -> Responses:
        outcome, pull = with_pull(self.x, self.outcome)
        return Responses(outcome, torch.zeros_like(outcome.y), noise_shape(outcome), pull, True, 1.0)

    @cached_property
    def _mode(self) -> Mode:
        """Found outside autograd. A Newton step from there carries the first derivatives, and the solution the next."""
        responses = self._responses
        if self.outcome.is_gaussian:
            return responses.gaussian_mode(self.noise)
        outcome = responses.outcome

        def find(covariance: Tensor, x: Tensor, noise: Tensor, pull: Tensor, *by_row: Tensor) -> tuple[Tensor]:
            y, offset, weights, anchor, shape = by_row
            plain = Responses(Outcome(y, outcome.family, offset, weights, anchor), 0 * y, shape, pull, True, 1.0)
            mode, _ = plain.mode(
                noise, lambda rows: (_Solution.of(covariance, x, rows).weights, None), anchor, _AT_MODE
            )
            if not mode.has_converged:
                raise ValueError("The field's iterations did not settle. Lower its variances, or rescale extreme x.")
            return (mode.linear,)

        offset = outcome.with_offset(torch.zeros_like(outcome.y))
        by_row = outcome.y, offset, outcome.row_weights, responses.start, responses.noise_shape
        (linear,) = untraced(find, self._covariance, self.x, self.noise, responses.prior_precision, *by_row)
        working = responses.working(self.noise, linear)
        linear = linear + responses.newton_step(linear, _Solution.of(self._covariance, self.x, working).weights)
        return Mode(linear, responses.working(self.noise, linear), True)

    @cached_property
    def _solution(self) -> _Solution:
        return _Solution.of(self._covariance, self.x, self._mode.working)

    def at(self, targets: Sites) -> Annotated[Tensor, "m p"]:
        solved = self._solution.gls.constants, self._solution.weights
        return self._posterior_mean(targets, *solved) + self._shift(self.outcome, *solved)

    def left_out(self, rows: Annotated[Tensor, "m"]) -> Annotated[Tensor, "m p"]:
        """At each of these rows, without the rows of its node: as if their responses were what the others predict."""
        untraced(_check_left_out, self.x * self.outcome.counted[:, None], self.sites.nodes)
        scales, gls = self._solution
        projection = torch.cholesky_inverse(gls.root) - gls.projector @ gls.projector.mT  # P
        same_node = self.sites.nodes[:, None] == self.sites.nodes
        changes = same_node[rows] * torch.linalg.solve(projection * same_node, gls.weights)
        of_constants = torch.linalg.solve_triangular(gls.information_root, (changes @ gls.projector).mT, upper=True).mT
        solved = gls.constants - of_constants, scales * (gls.weights - changes @ projection)
        others = replace(self.outcome, weights=self.outcome.row_weights * ~same_node[rows])
        return self._posterior_mean(self.sites[rows], *solved) + self._shift(others, *solved)

    def _posterior_mean(
        self, targets: Sites, constants: Annotated[Tensor, "... p"], weights: Annotated[Tensor, "... n"]
    ) -> Annotated[Tensor, "m p"]:
        """The constants and the weights may be each target's own."""
        coefficients = constants.expand(len(targets), -1)
        for field in self.located:
            of_kernels = field.kernels.between(targets, self.sites) * weights @ (self.x @ field.basis.matrix)
            coefficients = coefficients + (of_kernels * field.variances[:, None]).sum(0) @ field.basis.matrix.mT
        return coefficients

    def _shift(self, outcome: Outcome, constants: Tensor, weights: Tensor) -> Tensor | float:
        if outcome.family.name != "poisson":
            return 0.0
        located = covariance_of_rows(self.located, self.sites, self.x)
        return smearing(self.x, outcome, constants @ self.x.mT + weights @ located)

    def log_likelihood(self, unit: Annotated[Tensor, ""]) -> Annotated[Tensor, ""]:
        """The restricted one, of orthonormal contrasts. A Gaussian response's variances are multiples of the unit."""
        outcome, gls, p = self.outcome, self._solution.gls, self.x.shape[1]
        of_terms = torch.linalg.qr(self.x * outcome.counted[:, None]).R.diagonal().abs().log().sum()
        value = of_terms - gls.half_log_determinant(restricted=True) - gls.squares / unit / 2
        value = value - self._responses.loss_of_rows(self.noise, self._mode)
        if outcome.is_gaussian:
            return value - (outcome.counted.sum() - p) * (2 * math.pi * unit).log() / 2
        saturated = outcome.family.saturated(outcome.y, outcome.row_weights / outcome.frequencies)
        return value + outcome.frequencies @ saturated + p * math.log(2 * math.pi) / 2


def _check_left_out(x: Annotated[Tensor, "n p"], nodes: Annotated[Tensor, "n"]) -> tuple[Tensor, ...]:
    with torch.device("cpu"):
        is_open = ols_left_out(x.cpu(), x[:, 0].cpu(), nodes.cpu()).isinf()
    if is_open.any():
        raise ValueError(
            f"The node of row {int(is_open.nonzero()[0])} alone determines a column of x, so it cannot be left out. "
            "Drop that row, and the column."
        )
    return ()


def unit_of(x: Annotated[Tensor, "n p"], outcome: Outcome) -> Annotated[Tensor, ""]:
    """The variance in which the module measures all others. A link scale has no unit."""
    if not outcome.is_gaussian:
        return torch.ones_like(outcome.y[0])
    overall, weights = global_fit(x, outcome), outcome.row_weights
    scales = (weights / weights.mean()).clamp(min=_LEAST_PRECISION).sqrt()
    return robust_variance(scales * (overall.working.responses - x @ overall.coefficients))
