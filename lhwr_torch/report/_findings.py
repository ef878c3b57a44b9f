"""What a fit says, in plain words."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics._autocorrelation import Moran
from ..model._fit import Fit
from ..results._alternatives import Comparison
from ..results._summary import scales_in_words
from ..results._verdict import left_out_in_words
from ..validation._compare import loss_differences
from ..validation._cross_fit import CrossFit
from ..validation._folds import row_units

_ALPHA, _LARGE_VIF = 0.05, 10


class KernelDiagnostics(NamedTuple):
    """What only a local fit has."""

    tests: pd.DataFrame
    moran: Moran
    collinearity: pd.DataFrame


@dataclass(frozen=True)
class Findings:
    fit: Fit
    crossed: CrossFit | None
    intervals: pd.DataFrame
    level: float
    comparison: Comparison
    kernel: KernelDiagnostics | None
    seed: int

    def locality(self) -> tuple[str, list[str]]:
        """The answer to whether local fits beat OLS, and the evidence."""
        result, comparison = self.fit.internal, self.comparison
        evidence = [f"{left_out_in_words(comparison)}."]
        if self.crossed is None:
            if comparison.clearly_better(comparison.own, "ols"):
                return "Yes.", evidence
            if comparison.clearly_better("ols", comparison.own):
                return "No, OLS predicts better.", evidence
            return "There is no clear evidence that it does.", evidence
        y, scores = result.rows.y, self.crossed.scores
        errors = np.stack([self.crossed.predictions, self.crossed.internal.ols], 1) - y.to_numpy()[:, None]
        gain = loss_differences(errors, row_units(y.index, None), np.random.default_rng(self.seed))
        lower, upper = gain["delta_rmse_lower"][1], gain["delta_rmse_upper"][1]
        held_out = (
            f"On held-out rows the RMSE is {scores.rmse:.3g}, against {scores.ols_rmse:.3g} for OLS. The gain's "
            f"95% interval runs from {lower:.2g} to {upper:.2g}."
        )
        answer = "Yes." if lower > 0 else "No, OLS predicts better." if upper < 0 else "Not clearly, in prediction."
        return answer, [held_out, *evidence]

    def effects(self) -> list[dict[str, Any]]:
        """For each term: whether it varies, over what range, and where it differs from zero."""
        effects = []
        scales = scales_in_words(self.fit.internal)
        for term in self.fit.coef.columns:
            table = self.intervals.xs(term, level="term")
            low, middle, high = table["estimate"].quantile([0.1, 0.5, 0.9])
            signs = np.sign(table["estimate"][table["q"] < 1 - self.level])
            counts = [f"{name} at {n}" for name, s in (("positive", 1), ("negative", -1)) if (n := (signs == s).sum())]
            where = f"it is clearly {' and '.join(counts)}" if counts else "it differs clearly from zero at none"
            if self.kernel is None:
                verdict = f"({scales[str(term)]})."
            else:
                p = self.kernel.tests.loc[f"F3 {term}", "p_calibrated"]
                verdict = "varies" if p <= _ALPHA else "shows no clear variation"
                verdict = "could not be tested." if np.isnan(p) else f"{verdict} ({_p(p)})."
            detail = (
                f"The median is {middle:.3g}, and 80% of the estimates lie between {low:.3g} and {high:.3g}. "
                f"After adjusting for the many tests, {where} of the {len(table)} rows."
            )
            effects.append({"term": term, "verdict": verdict, "detail": detail})
        return effects

    def doubts(self) -> list[str]:
        if self.kernel is None:
            return []
        doubts, inflated = [], (self.kernel.collinearity.iloc[:, 1:] > _LARGE_VIF).any(axis=1).sum()
        if self.kernel.moran.p_calibrated <= _ALPHA:
            doubts.append(
                f"The residuals of neighbours do not look independent (calibrated "
                f"{_p(self.kernel.moran.p_calibrated)}). The fit may miss some variation, or errors may be dependent."
            )
        if inflated:
            doubts.append(f"At {inflated} rows the predictors are nearly collinear (a VIF above {_LARGE_VIF}).")
        if thin := int((self.fit.local["n_eff"] < 3 * self.fit.coef.shape[1]).sum()):
            doubts.append(f"{thin} local fits rest on fewer than three effective rows for each term.")
        return doubts


def _p(value: float) -> str:
    return f"p = {value:.2g}"
