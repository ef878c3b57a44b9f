"""What a fit says, in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics._autocorrelation import Moran
from ..diagnostics._null import GlobalFit
from ..model._fit import Fit
from ..validation._compare import loss_differences
from ..validation._cross_fit import CrossFit
from ..validation._folds import row_units

_ALPHA, _LARGE_VIF = 0.05, 10


@dataclass(frozen=True)
class Findings:
    fit: Fit
    crossed: CrossFit | None
    intervals: pd.DataFrame
    level: float
    tests: pd.DataFrame
    moran: Moran
    collinearity: pd.DataFrame
    seed: int

    def locality(self) -> tuple[str, list[str]]:
        """The answer to whether local fits beat OLS, and the evidence."""
        result, p = self.fit.internal, self.tests.loc["F2", "p_calibrated"]
        null = GlobalFit(result.rows.x.to_numpy(), result.rows.y.to_numpy())
        rss = float((null.residuals(null.y) ** 2).sum())
        ols = result.settings.family.criteria(len(null.y), rss, len(null.y) - null.df).aicc
        evidence = [f"AICc is {self.fit.stats.aicc:.1f}, against {ols:.1f} for OLS; lower is better."]
        if p == p:
            evidence.append(f"The test of constant coefficients gives a calibrated {_p(p)}.")
        if self.crossed is None:
            better = p <= _ALPHA and self.fit.stats.aicc < ols
            evidence.append("Nothing was held out. Cross-fit (--folds 5) to see whether predictions improve.")
            return "Yes, within the sample." if better else "There is no clear evidence that it does.", evidence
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
        for term, p in zip(self.fit.coef.columns, self.tests["p_calibrated"].iloc[2:], strict=True):
            table = self.intervals.xs(term, level="term")
            low, middle, high = table["estimate"].quantile([0.1, 0.5, 0.9])
            signs = np.sign(table["estimate"][table["q"] < 1 - self.level])
            counts = [f"{name} at {n}" for name, s in (("positive", 1), ("negative", -1)) if (n := (signs == s).sum())]
            where = f"it is clearly {' and '.join(counts)}" if counts else "it differs clearly from zero at none"
            verdict = "could not be tested" if p != p else "varies" if p <= _ALPHA else "shows no clear variation"
            detail = (
                f"The median is {middle:.3g}, and 80% of the estimates lie between {low:.3g} and {high:.3g}. "
                f"After adjusting for the many tests, {where} of the {len(table)} rows."
            )
            effects.append({"term": term, "verdict": verdict + (f" ({_p(p)})." if p == p else "."), "detail": detail})
        return effects

    def doubts(self) -> list[str]:
        doubts, inflated = [], (self.collinearity.iloc[:, 1:] > _LARGE_VIF).any(axis=1).sum()
        if self.moran.p_calibrated <= _ALPHA:
            doubts.append(
                f"The residuals of neighbours do not look independent (calibrated "
                f"{_p(self.moran.p_calibrated)}). The fit may miss some variation, or the errors may be dependent."
            )
        if inflated:
            doubts.append(f"At {inflated} rows the predictors are nearly collinear (a VIF above {_LARGE_VIF}).")
        if thin := int((self.fit.local["n_eff"] < 3 * self.fit.coef.shape[1]).sum()):
            doubts.append(f"{thin} local fits rest on fewer than three effective rows for each term.")
        return doubts


def _p(value: float) -> str:
    return f"p = {value:.2g}"
