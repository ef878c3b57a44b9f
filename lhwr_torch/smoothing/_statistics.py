"""One pass over the fits at the rows: estimates, traces of the hat matrix, and the selection criteria."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..families._family import Family
from ._least_squares import singular_tolerance
from ._neighborhoods import Neighborhoods
from ._regression import Estimates, Regression
from ._smoother import LocalFits

COMPILED_FROM = 2000


@dataclass(frozen=True)
class Stats:
    """Goodness of fit. ``edf = n - 2 tr S + tr S'S``, and ``cv`` is the leave-one-out sum of squares."""

    rss: float
    tr_s: float
    tr_sts: float
    edf: float
    sigma2: float
    aic: float
    aicc: float
    bic: float
    cv: float
    r2: float


class Calibration(NamedTuple):
    estimates: Estimates
    residuals: Annotated[Tensor, "n"]
    left_out: Annotated[Tensor, "n"]  # the errors when a row's whole node is left out
    stats: Stats


def calibrate(regression: Regression) -> tuple[Calibration, Annotated[Tensor, "n"]]:
    """Also each row's radius."""
    x, y = regression.x, regression.y
    n, targets, smoother = len(x), regression.targets(), regression.smoother
    plain = n >= COMPILED_FROM and not (smoother.degree or smoother.ridge or regression.shares_groups)

    def describe(near: Neighborhoods) -> tuple[Tensor, ...]:
        return (plain and _described_quickly(regression, near, targets)) or _described(regression, near, targets)

    leverage, left_out, radius, hat_squares, *parts = regression.joined(describe, targets)
    estimates = Estimates(*parts)
    mean = regression.family.mean((x * estimates.coef).sum(1))
    stats = fit_statistics(regression.family, y, mean, left_out, float(leverage.sum()), float(hat_squares.sum()))
    return Calibration(estimates, y - mean, left_out, stats), radius


def fit_statistics(
    family: Family,
    y: Annotated[Tensor, "n"],
    mean: Annotated[Tensor, "n"],
    left_out: Annotated[Tensor, "n"],
    tr_s: float,
    tr_sts: float,
) -> Stats:
    """Of any linear smoother with the hat matrix ``S``."""
    n = len(y)
    rss = float((y - mean).square().sum())
    edf = n - 2 * tr_s + tr_sts
    total = float((y - y.mean()).square().sum())
    criteria = family.criteria(n, float(family.deviance(y, mean).sum()), tr_s)
    return Stats(
        rss=rss,
        tr_s=tr_s,
        tr_sts=tr_sts,
        edf=edf,
        sigma2=rss / edf if edf > 1e-8 * n else math.nan,
        aic=criteria.aic,
        aicc=criteria.aicc,
        bic=criteria.bic,
        cv=float(left_out.nan_to_num(math.inf, math.inf, math.inf).square().sum()),
        r2=1 - rss / total if total else math.nan,
    )


def _described(regression: Regression, near: Neighborhoods, targets: Tensor) -> tuple[Tensor, ...]:
    """Leverage, the error with the row's group left out, the radius, ``|S_i|^2``, and then the ``Estimates``."""
    fits, responses = regression.fit_block(near, targets), near.gather(regression.y)
    operator = fits.system.operator()
    hat = hat_rows(regression, fits, operator)
    leverage, estimates = (hat * (near.index == near.targets[:, None])).sum(1), Estimates.of(fits, operator, responses)
    if regression.shares_groups:
        others = regression.fit_block(near.without(regression.groups), targets)
        prediction = (regression.x[near.targets] * others.coefficients(responses)).sum(1)
        left_out = (regression.y[near.targets] - prediction).masked_fill(others.system.singular, math.inf)
    else:
        left_out = _without_own_row(regression, near, estimates.coef, leverage)
    return leverage, left_out, fits.squared_radius[:, 0].sqrt(), hat.square().sum(1), *estimates


def _described_quickly(regression: Regression, near: Neighborhoods, targets: Tensor) -> tuple[Tensor, ...]:
    """The same, or nothing if a design of the block is nearly singular."""
    from ._compiled_fits import compiled_fits

    squared_radius, weights = regression.smoother.weights(near, near.gather(regression.rows), targets[near.targets])
    if (results := compiled_fits(regression, near, weights)) is None:
        return ()
    (coef, variance, leverage, norm), radius = results, squared_radius[:, 0].sqrt()
    left_out, never = _without_own_row(regression, near, coef, leverage), torch.zeros_like(coef, dtype=torch.bool)
    return leverage, left_out, radius, norm, coef, variance, never, never[:, 0]


def _without_own_row(
    regression: Regression, near: Neighborhoods, coef: Annotated[Tensor, "m p"], leverage: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m"]:
    """The leave-one-out errors, which need no second fit."""
    residuals = regression.y[near.targets] - (regression.x[near.targets] * coef).sum(1)
    return torch.where(1 - leverage > singular_tolerance(coef.dtype), residuals / (1 - leverage), math.inf)


def hat_rows(regression: Regression, fits: LocalFits, operator: Annotated[Tensor, "m p K"]) -> Annotated[Tensor, "m K"]:
    """The rows of ``S`` for a block of fits at the rows, over their neighbours."""
    return (regression.x[fits.near.targets, None] @ operator)[:, 0]
