"""Everything that the report and the terminal say of a fit, found once so that the two agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inference._alternatives import Comparison
from ..inference.summary._overview import Overview
from ..inference.summary._text import notes_on
from ..inference.summary._verdict import ALPHA, HeldOut, Verdict, affordable_comparison, p_in_words, verdict
from ..local.diagnostics._autocorrelation import Moran
from ..local.diagnostics._null import why_not_gaussian
from ..model._fit import Fit
from ..model.validation._cross_fit import CrossFit
from ..model.validation._folds import row_units
from ..model.validation._scores import loss_differences
from ..support._messages import collected_warnings
from ..support._notes import Caveat, Ranked, Risk, SharedNodes, ranked
from ._groups import Groups

_LARGE_VIF = 10
_DEFAULTS: dict[str, Any] = {"level": 0.95, "method": "total", "errors": "iid"}
_CONDITIONAL = Caveat(
    Risk.COVERAGE,
    "The intervals are conditional: they leave out smoothing and representation error, and are too narrow.",
    "Pass method='total' (--method total).",
)


class KernelDiagnostics(NamedTuple):
    """What only a local fit has."""

    draws: int
    moran: Moran | None  # None where the paper's tests do not hold
    collinearity: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Findings:
    fit: Fit
    options: dict[str, Any]  # of the intervals
    seed: int
    overview: Overview
    intervals: pd.DataFrame
    comparison: Comparison
    variation: pd.DataFrame
    verdict: Verdict
    kernel: KernelDiagnostics | None
    groups: Groups | None
    notes: Ranked

    @classmethod
    def of(
        cls,
        fit: Fit,
        crossed: CrossFit | None,
        labels: Any,
        notes: Sequence[str],
        seed: int,
        options: dict[str, Any],
        reference: Any = None,
    ) -> "Findings":
        """``labels`` put the rows in groups, of which ``reference`` is one. ``notes`` go beyond those of the fit."""
        result = fit.internal
        options = _DEFAULTS | options
        with collected_warnings() as warnings:
            intervals = fit.intervals(**options)
            overview = Overview.of(result, **options)
            groups = None if labels is None else Groups.of(fit, labels, options, reference)
            comparison = affordable_comparison(result)
            variation = fit.variation(seed)
            kernel = None
            if result.has_neighborhoods:
                draws = 999 if len(fit.coef) <= 2000 else 99
                moran = None if why_not_gaussian(result.estimator.outcome) else fit.moran(draws, seed)
                kernel = KernelDiagnostics(draws, moran, fit.collinearity())
        found = verdict(result, comparison, variation, None if crossed is None else _held_out(fit, crossed, seed))
        gathered = [
            *([_CONDITIONAL] if options["method"] == "conditional" else []),
            *notes,
            *overview.notes,
            *([] if kernel is None else _kernel_caveats(fit, kernel)),
            *_unsettled(notes_on(result), options["errors"]),
            *([] if groups is None else [*groups.caveats, *groups.notes]),
            *warnings,
            *intervals.attrs.values(),
            *variation.attrs.values(),
        ]
        return cls(
            fit, options, seed, overview, intervals, comparison, variation, found, kernel, groups, ranked(gathered)
        )

    @property
    def terms(self) -> list[Any]:
        """The slopes, which are what most readers came for, and then the intercept."""
        x = self.fit.internal.rows.x
        return sorted(x.columns, key=lambda term: bool(x[term].min() == x[term].max()))

    @property
    def varying_terms(self) -> list[Any]:
        varying = {effect.term for effect in self.verdict.effects if effect.varies}
        return [term for term in self.terms if str(term) in varying]


def _unsettled(notes: list[str], errors: str) -> list[str]:
    """Advice to cluster the errors is no caveat for a user who has taken it."""
    return [str(note) if errors == "cluster" and isinstance(note, SharedNodes) else note for note in notes]


def _held_out(fit: Fit, crossed: CrossFit, seed: int) -> HeldOut:
    (outcome, linear, ols), scores = crossed.internal, crossed.scores
    gain = loss_differences(outcome, [linear, ols], row_units(fit.coef.index, None), np.random.default_rng(seed))
    if outcome.is_gaussian:
        return HeldOut(scores.rmse, scores.ols_rmse, gain["delta_rmse_lower"][1], gain["delta_rmse_upper"][1])
    lower, upper = gain["delta_deviance_lower"][1], gain["delta_deviance_upper"][1]
    return HeldOut(scores.deviance, scores.ols_deviance, lower, upper)


def _kernel_caveats(fit: Fit, kernel: KernelDiagnostics) -> list[Caveat]:
    caveats = []
    if kernel.moran is not None and kernel.moran.p_calibrated <= ALPHA:
        problem = (
            f"The residuals of neighbours do not look independent (calibrated {p_in_words(kernel.moran.p_calibrated)}"
            "). The fit may miss some variation, or errors may be dependent."
        )
        remedy = "See whether the conclusions hold with estimator='field' (--estimator field), which allows for both."
        caveats.append(Caveat(Risk.COVERAGE, problem, remedy))
    if inflated := int((kernel.collinearity.iloc[:, 1:] > _LARGE_VIF).any(axis=1).sum()):
        problem = f"At {inflated} rows the predictors are nearly collinear (a VIF above {_LARGE_VIF})."
        caveats.append(Caveat(Risk.SOME_ROWS, problem, "Do not read their effects apart there, or drop one of them."))
    if thin := int((fit.local["n_eff"] < 3 * fit.coef.shape[1]).sum()):
        problem = f"{thin} local fits rest on fewer than three effective rows for each term."
        caveats.append(Caveat(Risk.SOME_ROWS, problem, "Check the conclusions with wider neighbourhoods."))
    return caveats
