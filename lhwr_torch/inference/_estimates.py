"""Estimates at some targets, the warnings about those that are irregular, and how well they fit the rows."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from ..glm._outcome import Outcome
from ..glm._scoring import global_fit
from ..support._messages import some, warn


class Estimates(NamedTuple):
    coef: Annotated[Tensor, "m p"]
    unit_variance: Annotated[Tensor, "m p"]  # at a dispersion of 1; NaN where the fit is singular, or is no local one
    undetermined: Annotated[Tensor, "m p"]
    no_neighbors: Annotated[Tensor, "m"]
    stabilised: Annotated[Tensor, "m"]

    @classmethod
    def regular(cls, coef: Annotated[Tensor, "m p"]) -> "Estimates":
        """Those of an estimator without neighbourhoods."""
        never = torch.zeros_like(coef, dtype=torch.bool)
        return cls(coef, torch.full_like(coef, torch.nan), never, never[:, 0], never[:, 0])

    @property
    def irregular(self) -> Annotated[Tensor, "m"]:
        return self.undetermined.any(1) | self.no_neighbors


@dataclass(frozen=True)
class Stats:
    """Goodness of fit. ``edf = n - 2 tr S + tr S'S``, and ``cv`` is the deviance when each node is left out.

    The Gaussian deviance is ``rss``. For other families ``sigma2`` is Pearson's dispersion, and ``r2`` the share of the
    deviance that the fit explains.
    """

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
    deviance: float


class Calibration(NamedTuple):
    estimates: Estimates
    linear: Annotated[Tensor, "n"]  # each row's x' beta
    left_out: Annotated[Tensor, "n"]  # the same without the row's whole node; not finite where that leaves it open
    residuals: Annotated[Tensor, "n"]
    stats: Stats

    @classmethod
    def of(
        cls,
        x: Annotated[Tensor, "n p"],
        outcome: Outcome,
        estimates: Estimates,
        left_out: Annotated[Tensor, "n"],
        tr_s: float,
        tr_sts: float,
    ) -> "Calibration":
        """Of any smoother with the hat matrix ``S``."""
        linear, n = (x * estimates.coef).sum(1), outcome.count
        residuals = outcome.y - outcome.mean(linear)
        counted = outcome.counted
        squares = outcome.weighted(residuals.square())[counted]
        pearson = float((squares / outcome.variance(linear)[counted]).sum())
        deviance, total = float(outcome.deviance(linear).sum()), null_deviance(outcome)
        edf, criteria = n - 2 * tr_s + tr_sts, outcome.criteria(deviance, tr_s)
        stats = Stats(
            rss=float(squares.sum()),
            tr_s=tr_s,
            tr_sts=tr_sts,
            edf=edf,
            sigma2=pearson / edf * n / (n + outcome.extra_observations) if edf > 1e-8 * n else math.nan,
            aic=criteria.aic,
            aicc=criteria.aicc,
            bic=criteria.bic,
            cv=float(outcome.deviance(left_out).sum()),
            r2=1 - deviance / total if total else math.nan,
            deviance=deviance,
        )
        return cls(estimates, linear, left_out, residuals, stats)


def null_deviance(outcome: Outcome) -> float:
    """That of an intercept alone, with the offset."""
    ones = torch.ones_like(outcome.y)
    if outcome.is_gaussian:
        level = outcome.weighted(outcome.working().responses).sum() / outcome.row_weights.sum()
    else:
        level = global_fit(ones[:, None], outcome).coefficients[0]
    return float(outcome.deviance(level * ones).sum())


def warn_irregular(
    names: Iterable[Any],
    undetermined: Annotated[Tensor, "m P"],
    empty: Annotated[Tensor, "m"],
    remedy: str = "Widen the neighbourhoods, or add a ridge.",
) -> tuple[Tensor, ...]:
    """One warning for targets without neighbours, and one for singular designs."""
    if empty.any():
        warn(
            f"{int(empty.sum())} of {len(empty)} targets have no row inside the radius, so their "
            "coefficients are NaN. Pass a larger radius, or k for an adaptive one."
        )
    singular, names = undetermined[~empty], list(names)
    if singular.any():
        involved = singular.any(0).reshape(-1, len(names)).any(0)
        warn(
            f"{int(singular.any(1).sum())} of {len(empty)} local fits are singular in the column(s) "
            f"{some([name for name, flag in zip(names, involved, strict=True) if flag])}. They get the "
            f"minimum-norm solution and no standard errors. {remedy}"
        )
    return ()


def stabilised_in_words(count: int, total: int) -> str:
    return (
        f"{count} of {total} local fits have no stable maximum of the likelihood: their neighbours' responses are "
        "nearly all alike, or a predictor separates them. A weak penalty draws these fits toward the global one, so "
        "their coefficients are finite but say little."
    )


WIDEN = "Widen the neighbourhoods, or use the field estimator."


def warn_stabilised(stabilised: Annotated[Tensor, "m"]) -> tuple[Tensor, ...]:
    if stabilised.any():
        warn(f"{stabilised_in_words(int(stabilised.sum()), len(stabilised))} {WIDEN}")
    return ()
