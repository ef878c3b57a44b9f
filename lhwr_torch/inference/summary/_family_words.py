"""What the summary says of the family, the offset and the weights."""

import pandas as pd

from ...design._response import response_caveats
from ...support._notes import Caveat, Risk
from .._input_checks import offset_caveats
from .._result import Result

_READINGS = {
    "binomial": "exp(coefficient) multiplies the odds",
    "poisson": "exp(coefficient) multiplies the expected count",
}
_OVERDISPERSED = 1.1
SEPARATED = Caveat(
    Risk.ESTIMATES,
    "Even the global fit has no stable maximum of the likelihood: a predictor separates the responses, or they are "
    "all alike in some category. A weak penalty on all rows keeps the coefficients finite, but the size of that "
    "predictor's says little.",
    "Merge that category with another, or drop the predictor.",
)


def family_in_words(result: Result) -> dict[str, str]:
    """Lines of the summary; none for a plain Gaussian fit."""
    rows, family, words = result.rows, result.settings.family, {}
    if family.name in _READINGS:
        words["Family"] = f"{family.name}, on the {family.link_name} scale: {_READINGS[family.name]}"
    if rows.design.classes is not None:
        words["Response"] = str(rows.design.classes)
    for label, values in (("Offset", rows.offset), ("Row weight", rows.weights), ("Variances", rows.variances)):
        if values is not None:
            words[label] = _in_words(values)
    return words


def _in_words(values: pd.Series) -> str:
    extent = f"from {values.min():.4g} to {values.max():.4g}"
    return extent if values.name is None else f"{values.name}, {extent}"


def family_warnings(result: Result) -> list[Caveat]:
    """The notes that the fit also gives as warnings."""
    rows = result.rows
    found = response_caveats(rows.y, rows.offset, rows.weights, result.settings.family)
    found += offset_caveats(rows, result.global_fit)
    is_separated = not result.estimator.outcome.is_gaussian and result.global_fit.pull > 0
    return [*found, SEPARATED] if is_separated else found


def family_notes(result: Result) -> list[str]:
    outcome, dispersion = result.estimator.outcome, result.stats.sigma2
    notes: list[str] = [*family_warnings(result)]
    if unweighted := len(outcome.y) - outcome.count:
        notes.append(f"{unweighted} row(s) have the weight zero. They get estimates, but enter no fit or average.")
    if outcome.dispersion.allows_overdispersion and dispersion > _OVERDISPERSED:
        note = (
            f"The responses are overdispersed: they scatter about the fit with {dispersion:.3g} times the variance of "
            "their family. Total intervals allow for that"
        )
        notes.append(f"{note}; conditional ones do not." if result.has_neighborhoods else f"{note}.")
    return notes
