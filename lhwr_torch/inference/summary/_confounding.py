"""The caveat that a predictor's own pattern on the network sways its effect. See "Confounding" in docs/methods.md."""

import numpy as np
import torch
from numpy import ndarray
from scipy import special

from ...support._messages import collected_warnings
from ...support._notes import Caveat, Risk
from .._result import Result
from .._sums import for_all_terms

# Each predictor costs a fit.
_MOST_TERMS, _MOST_ROWS = 12, 5000
_LEVEL = 0.05
_UNCHECKED = (
    "The table is large, so it was not checked whether a predictor's own pattern on the network sways its effect. "
    "effects(adjusted=True) shows that."
)


def confounding_notes(result: Result, errors: str) -> list[str]:
    """For a field on a network. A clear difference passes Hausman's test, and is one standard error or more."""
    locations, x = result.locations, result.rows.x
    is_on_network = locations.network is not None or locations.info("objective") == "likelihood"
    if result.has_neighborhoods or not is_on_network or result.has_no_noise or result.settings.vary == []:
        return []
    if x.shape[1] > _MOST_TERMS or len(x) > _MOST_ROWS:
        return [_UNCHECKED]
    with collected_warnings():
        wider, adjustment = result.adjusted
    tested = np.setdiff1d(np.flatnonzero(np.ptp(result.rows.counted_x.to_numpy(), axis=0)), adjustment.explained)
    (plain, variance), (adjusted, adjusted_variance) = (_means(each, errors)[:, tested] for each in (result, wider))
    critical = special.ndtri(1 - _LEVEL / 2 / max(1, len(tested)))
    ratios = (adjusted - plain) ** 2 / np.maximum(critical**2 * (adjusted_variance - variance), variance)
    changes = [
        f"that of {x.columns[tested[j]]} is {adjusted[j]:.3g}, and not {plain[j]:.3g}"
        for j in np.argsort(-ratios)[:3]
        if ratios[j] > 1
    ]
    if not changes:
        return []
    problem = (
        "A predictor is itself patterned on the network, so its effect may include that of other things which are. "
        f"Adjusted for the predictors' patterns, {'; '.join(changes)}."
    )
    return [Caveat(Risk.ESTIMATES, problem, "Report effects(adjusted=True) (--adjusted) beside the plain effects.")]


def _means(result: Result, errors: str) -> ndarray:
    """The effects and their variances at exact locations, which spares most of the work."""
    outcome = result.estimator.outcome
    counts = (outcome.counted * outcome.frequencies).numpy()
    error = result.estimator.sum_error(for_all_terms(counts[None] / counts.sum(), result), "total", errors, True)
    return torch.cat([error.estimate, error.sampling_variance]).numpy()
