"""Whether a fit is worth having, in words: against OLS, and against the alternatives."""

import math

from ..estimators._field import FieldEstimator
from ..estimators._local import LocalEstimator
from ._alternatives import Comparison
from ._result import Result

# Beyond this many rows the alternatives take minutes, so they wait until they are asked for.
ALTERNATIVES_UP_TO = 20_000
_NAMES = {"ols": "OLS", "field": "the field estimator"}


def affordable_comparison(result: Result) -> Comparison:
    return result.alternatives if len(result.rows.y) <= ALTERNATIVES_UP_TO else result.against_ols


def left_out_in_words(comparison: Comparison) -> str:
    rmse = comparison.rmse
    others = ", ".join(
        f"{_NAMES['ols'] if name == 'ols' else name} {_size(rmse[name])}" for name in rmse.drop(comparison.own).index
    )
    return f"RMSE {_size(rmse[comparison.own])} when each node is left out ({others})"


def verdict(result: Result, comparison: Comparison) -> list[str]:
    """What the reader must know first. It is empty where the fit beats OLS and nothing known beats the fit."""
    rmse, own = comparison.rmse, comparison.own
    sentences = []
    if math.isinf(rmse[own]):
        sentences.append("This fit cannot predict some rows without their own node, so its error is unknown.")
    elif rmse[own] > (1 + 1e-6) * rmse["ols"] + 1e-12 * float(result.rows.y.abs().max()):
        degree = "worse" if comparison.clearly_better("ols", own) else "slightly worse"
        sentences.append(
            f"This fit predicts left-out rows {degree} than OLS: RMSE {rmse[own]:.4g}, against {rmse['ols']:.4g}."
        )
    better = [name for name in rmse.sort_values().index if name != "ols" and comparison.clearly_better(name, own)]
    if better and rmse[better[0]] < rmse["ols"]:
        best = better[0]
        name = _NAMES.get(best, f"the local fit with the {best} metric")
        sentences.append(f"Clearly better is {name}, at an RMSE of {rmse[best]:.4g}. {_how_to_run(best, own)}")
    elif sentences and "field" not in rmse:
        sentences.append(
            "Try estimator='field' (--estimator field), which gives each term its own scale, "
            "or compare the estimators with alternatives()."
        )
    elif sentences:
        sentences.append("Report the global coefficients, or try other locations.")
    return [" ".join(sentences)] if sentences else []


def constancy_notes(result: Result) -> list[str]:
    """A bandwidth at its upper bound is not enough: on a graph with hubs the search ends there whatever the truth."""
    estimator = result.estimator
    if isinstance(estimator, FieldEstimator):
        constant = not estimator.prior.fields()
    elif isinstance(estimator, LocalEstimator) and estimator.selection.is_widest:
        comparison = affordable_comparison(result)
        gains = [comparison.clearly_better(name, "ols") for name in comparison.rmse.index]
        constant = "field" in comparison.rmse and not any(gains)
    else:
        constant = False
    return ["The coefficients may be constant: no variation was found that improves on OLS."] if constant else []


def _how_to_run(method: str, own: str) -> str:
    if method == "field":
        return "Fit again with estimator='field' (--estimator field), and without the kernel's options."
    if own == "field":
        return f"Fit again with estimator='local' and metric={method!r} (--estimator local --metric {method})."
    return f"Fit again with metric={method!r} (--metric {method}), and let it search for k."


def _size(rmse: float) -> str:
    return f"{rmse:.4g}" if math.isfinite(rmse) else "unknown"
