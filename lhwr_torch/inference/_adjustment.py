"""The model with each predictor's own pattern as a further term. See "Confounding" in docs/methods.md."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design._data import varying_terms
from ..design._groupings import INTERCEPT
from ..design._locations import Locations
from ..design._rows import Design, Rows, check_rank, dependent_columns
from ..design._settings import Settings
from ..support._progress import progress
from ._alternatives import Fitter

_LEAST_SHARE = 0.01  # of a predictor's variance; less than this is no departure from its pattern


class Adjustment(NamedTuple):
    """What to fit. The patterns follow the given terms."""

    rows: Rows
    settings: Settings
    explained: list[int]  # the terms that are all pattern, and so have no adjusted effect
    share_variances: dict[int, float]  # by term: that of the share of its noise which its pattern holds

    @classmethod
    def of(cls, rows: Rows, locations: Locations, settings: Settings, fit: Fitter) -> "Adjustment":
        check_rank(rows.counted_x, takes_ridge=False)
        plain = Settings("field", metric=settings.metric, curvature=settings.curvature)
        plain = replace(plain, reference=settings.reference, reference_labels=settings.reference_labels)
        counted = np.ones(len(rows.y), bool) if rows.weights is None else rows.weights.to_numpy() > 0
        x, explained, share_variances = rows.x.copy(), [], {}
        predictors = np.flatnonzero(np.ptp(rows.counted_x.to_numpy(), axis=0))
        for term in progress(predictors.tolist(), "Patterns", len(predictors)):
            values, name = rows.x.iloc[:, term], f"pattern of {rows.x.columns[term]}"
            of_term = fit(
                _as_response(values, counted, locations.nodes.numpy()), locations, replace(plain, only_broad=True)
            )
            pattern = of_term.row_estimates.coef[:, 0].numpy()
            if np.var((values - pattern)[counted]) < _LEAST_SHARE * np.var(values[counted]):
                explained.append(term)
                continue
            wider = x.assign(**{name: pattern - pattern[counted].mean()})
            if np.var(pattern[counted]) > 1e-12 * np.var(values[counted]) and not dependent_columns(wider[counted]):
                x, share_variances[term] = wider, of_term.noise_share_variance
        own = settings if settings.estimator == "field" else replace(plain, family=settings.family)
        vary = rows.x.columns[varying_terms(rows, settings)].tolist()
        return cls(rows._replace(x=x), replace(own, vary=vary), explained, share_variances)


def _as_response(values: pd.Series, counted: np.ndarray, nodes: np.ndarray) -> Rows:
    """A predictor that is the same in all rows of a node counts once for it, or it would seem to hold no noise."""
    seen = pd.DataFrame({"node": nodes, "value": values.to_numpy()})[counted]
    if (distinct := seen.drop_duplicates())["node"].is_unique:
        counted = np.isin(np.arange(len(values)), distinct.index)
    weights = None if counted.all() else pd.Series(1.0 * counted, values.index)
    return Rows(Design([], True, None), pd.DataFrame({INTERCEPT: 1.0}, values.index), values, weights=weights)
