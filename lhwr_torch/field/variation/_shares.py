"""What each component adds to each coefficient and to the response. See "Choosing the variances" in docs/methods.md."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special
from torch import Tensor

from ...design._terms import stem
from ...inference._intervals import critical_value
from .._fitted import FittedField
from .._prior import Component

NOISE = "noise"


class _Line(NamedTuple):
    component: str
    term: Any
    sd: float  # of the coefficient
    variance: float  # that it adds to the response


def component_table(fitted: FittedField, terms: list[Any], level: float) -> pd.DataFrame:
    critical_value(level, 1)
    pairs = list(zip(fitted.prior.components, fitted.mean_variances, strict=True))
    chosen = [line for each, variances in pairs if not each.is_of_jumps for line in _lines(each, variances, terms)]
    jumps = [line for each, variances in pairs if each.is_of_jumps for line in _lines(each, variances, terms)]
    lines = [*chosen, *_noise_lines(fitted), *(line for line in jumps if line.variance)]
    table = pd.DataFrame(lines, columns=_Line._fields).set_index(["component", "term"])
    family, totals = fitted.data.outcome.family, table.pop("variance").to_numpy(float)
    whole = totals.sum() + (family.latent_variance if family.name == "binomial" else 0)
    shares, (lower, upper) = totals / whole, np.full((2, len(totals)), np.nan)
    if fitted.precision is not None:
        covariance = fitted.precision.covariance.numpy()
        free = slice(len(covariance))  # the variances of jumps have no interval
        jacobian = (np.eye(len(covariance)) - shares[free, None]) / whole
        lower[free], upper[free] = _share_interval(shares[free], (jacobian @ covariance * jacobian).sum(1), level)
    return table.astype(float).assign(share=shares, lower=lower, upper=upper)


def _lines(component: Component, variances: Annotated[Tensor, "q"], terms: list[Any]) -> Iterator[_Line]:
    """One for each block."""
    basis = component.basis
    of_coefficients = basis.own_loadings.square() @ variances
    for members in basis.members.bool():
        names = [terms[term] for term, is_member in zip(basis.terms, members, strict=True) if is_member]
        name = names[0] if len(names) == 1 else " + ".join(dict.fromkeys(map(stem, names)))
        yield _Line(
            component.name, name, float(of_coefficients[members].mean().sqrt()), float(variances[members].mean())
        )


def _noise_lines(fitted: FittedField) -> list[_Line]:
    outcome, noise = fitted.data.outcome, fitted.noise.row_variance
    if outcome.is_gaussian:
        noise = fitted.noise.dispersion / float(outcome.row_weights[outcome.counted].mean())
    return [_Line(NOISE, "", noise**0.5, noise)] if outcome.dispersion.least < outcome.dispersion.most else []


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
