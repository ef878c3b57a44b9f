"""One pass over the fits at the rows: estimates, traces of the hat matrix, and the selection criteria."""

import math
from typing import Annotated

import torch
from torch import Tensor

from ..glm._least_squares import singular_tolerance
from ..inference._estimates import Calibration, Estimates
from ._neighborhoods import Neighborhoods
from ._regression import Regression, estimates_of
from ._smoother import LocalFits

COMPILED_FROM = 2000


def calibrate(regression: Regression) -> tuple[Calibration, Annotated[Tensor, "n"]]:
    """Also each row's radius."""
    outcome, targets, smoother = regression.outcome, regression.targets(), regression.smoother
    plain = len(targets) >= COMPILED_FROM and not (smoother.degree or smoother.ridge or regression.shares_groups)
    plain = plain and outcome.is_gaussian and outcome.weights is None

    def describe(near: Neighborhoods) -> tuple[Tensor, ...]:
        if plain and (described := _described_quickly(regression, near)) is not None:
            return described
        parts = [_described(regression, block, targets) for block in near.short_blocks()]
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    leverage, left_out, radius, hat_squares, *parts = regression.in_long_blocks().joined(describe, targets)
    traces = float(leverage.sum()), float(hat_squares.sum())
    return Calibration.of(regression.x, outcome, Estimates(*parts), left_out, *traces), radius


def _described(regression: Regression, near: Neighborhoods, targets: Tensor) -> tuple[Tensor, ...]:
    """Leverage, ``x' beta`` with the row's group left out, the radius, ``|S_i|^2``, and then the ``Estimates``."""
    fits = regression.fit_block(near, targets)
    operator, is_own = fits.system.operator(), near.index == near.targets[:, None]
    hat, estimates = hat_rows(regression, fits, operator), estimates_of(fits, operator)
    leverage, hat_squares = (hat * is_own).sum(1), (hat.square() * fits.variances).sum(1)
    if fits.working.precision is not None:
        hat_squares *= (fits.working.precision * is_own).sum(1)
    if not regression.outcome.is_gaussian:
        from ._likelihood_sums import left_out_fits

        left_out = left_out_fits(regression, fits, estimates.coef, targets)
    elif regression.shares_groups:
        others = regression.fit_block(near.without(regression.groups), targets)
        left_out = (regression.x[near.targets] * others.coefficients()).sum(1)
        left_out.masked_fill_(others.system.singular, math.inf)
    else:
        left_out = _without_own_row(regression, near, estimates.coef, leverage)
    return leverage, left_out, fits.squared_radius[:, 0].sqrt(), hat_squares, *estimates


def _described_quickly(regression: Regression, near: Neighborhoods) -> tuple[Tensor, ...] | None:
    """The same, or None if a design of the block is nearly singular."""
    from ._compiled_fits import compiled_fits

    smoother = regression.smoother
    squared_radius, weights = smoother.weights(near, smoother.metric.from_separation(near.separation))
    if (results := compiled_fits(regression, near, weights)) is None:
        return None
    (coef, variance, leverage, norm), radius = results, squared_radius[:, 0].sqrt()
    left_out, never = _without_own_row(regression, near, coef, leverage), torch.zeros_like(coef, dtype=torch.bool)
    return leverage, left_out, radius, norm, coef, variance, never, never[:, 0], never[:, 0]


def _without_own_row(
    regression: Regression, near: Neighborhoods, coef: Annotated[Tensor, "m p"], leverage: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m"]:
    """Least squares needs no second fit for it."""
    responses = regression.outcome.map(lambda part: part[near.targets]).working().responses
    residuals = responses - (regression.x[near.targets] * coef).sum(1)
    return torch.where(1 - leverage > singular_tolerance(coef.dtype), responses - residuals / (1 - leverage), math.inf)


def hat_rows(regression: Regression, fits: LocalFits, operator: Annotated[Tensor, "m p K"]) -> Annotated[Tensor, "m K"]:
    """The rows of ``S`` for a block of fits at the rows, over their neighbours."""
    return (regression.x[fits.near.targets, None] @ operator)[:, 0]
