"""The table of predictions and their intervals. See "Binary and count responses" in docs/methods.md."""

from typing import Annotated

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from torch import Tensor

from ..glm._outcome import Outcome
from ._intervals import PARTS, critical_value

_BARELY = 1e-9
_MOST_LOG_VARIANCE = 4.0  # a negative binomial that is matched to more piles up at zero


def prediction_table(
    outcome: Outcome,
    linear: Annotated[Tensor, "m"],
    variances: Annotated[ndarray, "3 m"],
    noise: Annotated[ndarray, "m"],
    df: float,
    level: float,
) -> pd.DataFrame:
    """``variances`` are those of ``linear``. The ``noise``, and the whole table, are on the scale of the response."""
    mean, slope = outcome.mean(linear).numpy(), outcome.variance(linear).numpy()
    parts = slope**2 * variances
    se = np.sqrt(parts.sum(0) + noise)
    critical = critical_value(level, df)
    columns = {
        "prediction": mean,
        "se_noise": np.sqrt(noise),
        **dict(zip(PARTS, np.sqrt(parts), strict=True)),
        "se": se,
        "lower": mean - critical * se,
        "upper": mean + critical * se,
    }
    if not outcome.is_gaussian:
        half_width = torch.from_numpy(critical * np.sqrt(variances.sum(0)))
        least, most = outcome.mean(linear - half_width).numpy(), outcome.mean(linear + half_width).numpy()
        tails, weights = np.array([[(1 - level) / 2], [(1 + level) / 2]]), outcome.row_weights.numpy()
        if outcome.family.name == "binomial":
            lower, upper = _share_quantiles(tails, mean, se**2, weights)
        else:
            of_mean = mean**2 * np.expm1(variances.sum(0).clip(max=_MOST_LOG_VARIANCE))
            lower, upper = _count_quantiles(tails, mean, noise + of_mean, weights)
        columns |= {"lower": np.minimum(lower, least), "upper": np.maximum(upper, most)}
        columns |= {"mean_lower": least, "mean_upper": most}
    return pd.DataFrame(columns)


def _share_quantiles(
    tails: Annotated[ndarray, "2 1"], mean: ndarray, variance: ndarray, trials: ndarray
) -> Annotated[ndarray, "2 m"]:
    """Of the beta law with these moments, rounded outwards to whole successes. With one trial that is Bernoulli's."""
    from scipy.stats import beta

    mean = mean.clip(_BARELY, 1 - _BARELY)
    size = (mean * (1 - mean) / variance - 1).clip(min=1e-3)
    lower, upper = (trials * beta.ppf(tails, mean * size, (1 - mean) * size)).round(6)
    return (np.stack([np.floor(lower), np.ceil(upper)]) / trials).clip(max=1)


def _count_quantiles(
    tails: Annotated[ndarray, "2 1"], mean: ndarray, variance: ndarray, weights: ndarray
) -> Annotated[ndarray, "2 m"]:
    """Of the negative binomial law with these moments. The count is the response times its weight."""
    from scipy.stats import nbinom

    mean = mean.clip(min=_BARELY)
    chance = (mean / (weights * variance)).clip(max=1 - 1e-6)
    return nbinom.ppf(tails, weights * mean * chance / (1 - chance), chance) / weights
