"""The caveat that names the few rows on which an effect rests, as it may on a mistyped response or predictor."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...design._rows import dependent_columns
from ...support._messages import collected_warnings, some
from ...support._notes import Caveat, Risk
from .._effects import Effects, effects
from .._result import Result

_MOST_ROWS = 5
# The usual rules: a leverage of a fifth, if five times the mean, and a shift of one standard error.
_HIGH_LEVERAGE, _TIMES_MEAN_LEVERAGE, _LARGE_SHIFT = 0.2, 5.0, 1.0
# An outlier lies four standard deviations out, and holds a tenth as much of the left-out error as all other rows.
_FAR_OUT, _LARGE_SHARE = 4.0, 0.1
_WIDER = 1.5  # a ratio of standard errors


def influential_rows(result: Result, found: Effects) -> list[Caveat]:
    """Cheap diagnostics name the suspects, and a fit without them decides. ``found`` are the fit's own effects."""
    if result.has_no_noise or not len(suspects := _suspects(result)):
        return []
    with collected_warnings():
        try:
            rest = _without(result, suspects)
            without = effects(rest).table(0.95)
        except (ValueError, torch.linalg.LinAlgError):  # too few rows are left for these settings
            return []
    table = found.table(0.95)
    shifts = (table["estimate"] - without["estimate"]).abs() / without["se"]
    # The second fit has no representation error, so the responses' own part must shrink too.
    own, own_without = (effects(each, "conditional").table(0.95)["se"] for each in (result, rest))
    widening = np.minimum(table["se"] / without["se"], own / own_without)
    sway = np.maximum(shifts / _LARGE_SHIFT, widening / _WIDER).sort_values(ascending=False)
    if not sway.iloc[0] > 1:
        return []
    # The slopes are what a reader came for.
    swayed = sorted(sway.index[sway > 1], key=lambda term: bool(np.ptp(result.rows.x[term]) == 0))
    changes = "; ".join(
        f"that of {term} is {without.loc[term, 'estimate']:.3g} (se {without.loc[term, 'se']:.2g}), and not "
        f"{table.loc[term, 'estimate']:.3g} (se {table.loc[term, 'se']:.2g})"
        for term in swayed[:2]
    )
    problem = f"The row(s) {some(result.rows.x.index[suspects])} sway the effects. Without them, {changes}."
    return [Caveat(Risk.INPUT, problem, "Check their response and predictors for a typing error, or a wrong unit.")]


def _suspects(result: Result) -> Annotated[np.ndarray, "m"]:
    """The worst few, but none without which a term could not be estimated. One wild row makes others look bad too."""
    scores = torch.maximum(_by_global_fit(result), _by_left_out_error(result)).nan_to_num(0, 0)
    top = scores.topk(min(_MOST_ROWS, len(scores)))
    found: list[int] = []
    for row in top.indices[top.values > max(1, float(top.values[0]) / 2)].tolist():
        rest = result.rows.subset(np.delete(np.arange(len(scores)), [*found, row])).counted_x
        if len(rest) > rest.shape[1] + 1 and not dependent_columns(rest):
            found.append(row)
    return np.array(found, int)


def _by_global_fit(result: Result) -> Annotated[Tensor, "n"]:
    """The larger of each row's leverage and its DFFITS, over their limits."""
    x, (responses, precision) = result.estimator.x, result.global_fit.working
    scales, rows = torch.ones_like(responses) if precision is None else precision.sqrt(), result.estimator.outcome.count
    leverage = torch.linalg.qr(scales[:, None] * x).Q.square().sum(1)
    squares = (scales * (responses - x @ result.global_fit.coefficients)).square() / (1 - leverage)
    variance_without = (((1 - leverage) * squares).sum() - squares) / (rows - x.shape[1] - 1)
    shift = (squares / variance_without * leverage / (1 - leverage) / x.shape[1]).sqrt()
    high = max(_HIGH_LEVERAGE, _TIMES_MEAN_LEVERAGE * x.shape[1] / rows)
    return torch.maximum(leverage / high, shift.nan_to_num(0) / _LARGE_SHIFT)


def _by_left_out_error(result: Result) -> Annotated[Tensor, "n"]:
    estimator = result.estimator
    deviances, rows = (
        estimator.outcome.deviance(estimator.calibration.left_out).nan_to_num(0, 0),
        estimator.outcome.count,
    )
    typical = deviances.sort().values[:-_MOST_ROWS].sum() / max(1, rows - _MOST_ROWS)
    return (deviances / (typical * max(_FAR_OUT**2, _LARGE_SHARE * rows))).sqrt()


def _without(result: Result, rows: Annotated[np.ndarray, "m"]) -> Result:
    """The locations count as exact, which spares most of the work."""
    kept, settings, old = np.delete(np.arange(len(result.rows.y)), rows), result.settings, result.locations
    locations = replace(old.subset(kept), embedding=old.embedding if old.is_layout else None)
    if settings.metric == "precomputed":
        locations = locations.with_distances_to(kept)
    if old.embedding is not None:
        settings = replace(settings, curvature=old.embedding.curvature or None)
    if result.has_neighborhoods:
        settings = replace(settings, candidates=[result.estimator.bandwidth], single=True)
    return result.other(result.rows.subset(kept), locations, settings)
