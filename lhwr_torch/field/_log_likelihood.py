"""A fitted field's log-likelihood, by which formulas are compared. See "Choosing the variances" in docs/methods.md."""

import math

import pandas as pd

from ._fitted import FittedField
from .errors._sums import field_sums


def likelihood_of(fitted: FittedField, restricted: bool) -> pd.Series:
    if fitted.precision is None:
        raise ValueError(
            "This field has no likelihood: an earlier release saved it, or its responses hold no noise. Fit it again."
        )
    data, outcome, (_, p) = fitted.data, fitted.data.outcome, fitted.data.x.shape
    value = -fitted.posterior.restricted_loss - fitted.loss_of_rows + p * math.log(2 * math.pi) / 2
    if outcome.is_gaussian:
        value -= outcome.count * math.log(2 * math.pi) / 2
    else:
        frequencies = outcome.frequencies
        value += float(frequencies @ outcome.family.saturated(outcome.y, outcome.row_weights / frequencies))
    if not restricted:
        # The restricted likelihood is the full one's integral over the effects, whose posterior is normal.
        weights = (outcome.counted.double() / outcome.count)[None, :, None].expand(-1, -1, p)
        error = field_sums(fitted, weights, "iid", of_population=True)
        value -= float((2 * math.pi * (error.response + error.smoothing)).logdet()) / 2
    elif data.variances is not None:  # meta-analysts know metafor's, which is that of orthonormal contrasts
        x = data.x[outcome.counted]
        value += float((x.mT @ x).logdet()) / 2
    parameters = p + fitted.precision.parameters
    return pd.Series({"log_likelihood": value, "parameters": parameters, "aic": 2 * parameters - 2 * value})
