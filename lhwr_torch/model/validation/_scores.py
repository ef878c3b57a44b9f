"""Errors on held-out rows, and intervals for their differences between methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from torch import Tensor

from ...glm._outcome import Outcome
from ...inference._estimates import null_deviance

_RESAMPLES = 2000


@dataclass(frozen=True)
class Scores:
    """Out-of-fold errors, those of the global fit on the same folds, and how many rows got the global fit.

    Rows count by their weights. ``deviance`` is a sum over the rows, and ``r2`` the share of it that the fit explains.
    """

    rmse: float
    mae: float
    r2: float
    ols_rmse: float
    n_unplaced: int
    deviance: float
    ols_deviance: float

    @classmethod
    def of(
        cls, outcome: Outcome, linear: Annotated[Tensor, "n"], ols: Annotated[Tensor, "n"], n_unplaced: int = 0
    ) -> "Scores":
        """From the ``x' beta`` of both fits."""
        squares, sizes, deviance = _losses(outcome, [linear, ols]).sum(0)
        total, null = float(outcome.row_weights.sum()), null_deviance(outcome)
        rmse, ols_rmse = np.sqrt(squares / total).tolist()
        r2 = 1 - float(deviance[0]) / null if null else np.nan
        return cls(rmse, float(sizes[0]) / total, r2, ols_rmse, n_unplaced, float(deviance[0]), float(deviance[1]))


def scores_in_words(scores: Scores, outcome: Outcome) -> str:
    if outcome.is_gaussian:
        return f"RMSE {scores.rmse:.4g} (OLS {scores.ols_rmse:.4g}), MAE {scores.mae:.4g}, R2 {scores.r2:.4f}"
    return (
        f"deviance {scores.deviance:.5g} (global {scores.ols_deviance:.5g}), "
        f"RMSE {scores.rmse:.4g} (global {scores.ols_rmse:.4g}), MAE {scores.mae:.4g}"
    )


def _losses(outcome: Outcome, linears: Sequence[Tensor]) -> Annotated[np.ndarray, "n 3 methods"]:
    """Each row's squared error, absolute error and deviance, times its weight."""
    losses = np.empty((len(outcome.y), 3, len(linears)))
    for method, linear in enumerate(linears):
        errors = outcome.y - outcome.mean(linear)
        parts = outcome.weighted(errors.square()), outcome.weighted(errors.abs()), outcome.deviance(linear)
        losses[:, :, method] = np.stack(parts, 1)
    return losses


def loss_differences(
    outcome: Outcome, linears: Sequence[Tensor], units: Annotated[np.ndarray, "n"], rng: np.random.Generator
) -> dict[str, Annotated[np.ndarray, "methods"]]:
    """Each method's losses minus the first's, with percentile intervals from resampling the units."""
    count, weights = int(units.max()) + 1, outcome.row_weights.numpy()
    totals = np.zeros((count, 3 * len(linears) + 1))
    np.add.at(totals, units, np.column_stack([_losses(outcome, linears).reshape(len(units), -1), weights]))
    resampled = (np.bincount(rng.integers(count, size=count), minlength=count) @ totals for _ in range(_RESAMPLES))
    sums = np.stack([totals.sum(0), *resampled])
    sums = sums[sums[:, -1] > 0]
    squares, sizes, deviance = np.split(sums[:, :-1] / sums[:, -1:], 3, axis=1)
    losses = {"delta_rmse": np.sqrt(squares), "delta_mae": sizes}
    if not outcome.is_gaussian:
        losses["delta_deviance"] = deviance * weights.sum()
    columns = dict[str, np.ndarray]()
    for name, loss in losses.items():
        delta = loss - loss[:, :1]
        lower, upper = np.quantile(delta[1:], [0.025, 0.975], axis=0)
        columns |= {name: delta[0], f"{name}_lower": lower, f"{name}_upper": upper}
    return columns
