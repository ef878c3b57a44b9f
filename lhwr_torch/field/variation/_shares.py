"""What each component adds to each coefficient and to the response. See "Choosing the variances" in docs/methods.md."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special

from ...design._terms import stem
from ...inference._intervals import critical_value
from .._fitted import FittedField

NOISE = "noise"


def component_table(fitted: FittedField, terms: list[Any], level: float) -> pd.DataFrame:
    critical_value(level, 1)
    labels: list[tuple[str, Any]] = []
    sds, totals, fixed = [], [], []
    for component, variances in zip(fitted.prior.components, fitted.mean_variances, strict=True):
        basis = component.basis
        of_coefficients = basis.own_loadings.square() @ variances
        for members in basis.members.bool():
            if component.is_of_jumps and not variances[members].any():
                continue
            fixed += [len(labels)] if component.is_of_jumps else []
            names = [terms[term] for term, is_member in zip(basis.terms, members, strict=True) if is_member]
            labels.append(
                (component.name, names[0] if len(names) == 1 else " + ".join(dict.fromkeys(map(stem, names))))
            )
            sds.append(float(of_coefficients[members].mean().sqrt()))
            totals.append(float(variances[members].mean()))
    outcome, noise = fitted.data.outcome, fitted.noise.row_variance
    if outcome.is_gaussian:
        noise = fitted.noise.dispersion / float(outcome.row_weights[outcome.counted].mean())
    if outcome.dispersion.least < outcome.dispersion.most:
        labels, sds, totals = [*labels, (NOISE, "")], [*sds, noise**0.5], [*totals, noise]
    whole = sum(totals) + (outcome.family.latent_variance if outcome.family.name == "binomial" else 0)
    shares = np.array(totals) / whole
    lower, upper = np.full((2, len(shares)), np.nan)
    if fitted.precision is not None:
        jacobian = np.delete(np.eye(len(shares)) - shares[:, None], fixed, 1) / whole
        variances = (jacobian @ fitted.precision.covariance.numpy() * jacobian).sum(1)
        lower, upper = _share_interval(shares, variances, level)
        lower[fixed] = upper[fixed] = np.nan
    index = pd.MultiIndex.from_arrays([[label[i] for label in labels] for i in (0, 1)], names=["component", "term"])
    return pd.DataFrame({"sd": sds, "share": shares, "lower": lower, "upper": upper}, index)


def _share_interval(
    shares: Annotated[ndarray, "T"], variances: Annotated[ndarray, "T"], level: float
) -> tuple[ndarray, ndarray]:
    """Korn and Graubard's: the exact binomial interval, for as many trials as give these variances."""
    is_known = variances <= 0
    trials = shares * (1 - shares) / np.where(is_known, 1, variances)
    successes, failures = trials * shares, trials * (1 - shares)
    lower = special.betaincinv(successes, failures + 1, (1 - level) / 2)
    upper = special.betaincinv(successes + 1, failures, (1 + level) / 2)
    return np.where(is_known, shares, lower), np.where(is_known, shares, upper)
