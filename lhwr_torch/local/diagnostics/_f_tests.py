"""The tests F1 to F3 of Leung, Mei and Zhang, with moment-matched and with simulated p-values."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special

from ...glm._family import GAUSSIAN
from ...support._messages import some, warn
from ...support._progress import progress
from .._regression import Regression
from ._null import NullModel, batches
from ._operators import Operators, whitened_rows

EXACT_UP_TO, _PROBES = 2000, 100
_NO_FREEDOM = 1e-6  # degrees of freedom that are zero but for rounding


def f_tests(
    regression: Regression, terms: Sequence[Any], rivals: Sequence[Regression], criterion: str, draws: int, seed: int
) -> pd.DataFrame:
    """``rivals`` stand for the other bandwidths that a search could have chosen."""
    null = NullModel(*whitened_rows(regression))
    operators = Operators(regression)
    traces, square_traces = _traces(operators, np.random.default_rng(seed))
    ratios, residuals = _ratios(operators, null, null.y)
    table = _moment_matched(ratios[:, 0], traces, square_traces, null.df)
    table.index = pd.Index(["F1", "F2", *(f"F3 {term}" for term in terms)], name="test")
    calibrated = _calibrated(operators, rivals, null, ratios, criterion, draws, seed)
    table["p_calibrated"] = [calibrated[0], *calibrated]  # F1 and F2 are functions of one ratio

    undefined = table.isna().any(axis=1).to_numpy(copy=True)
    reason = "the fit is no more flexible than OLS"
    if null.is_rounding(residuals) or traces[0] < _NO_FREEDOM:
        undefined[:] = True
        reason = "the residuals are constant or zero"
    elif null.df - traces[0] < _NO_FREEDOM:
        undefined[1:] = True
    if undefined.any():
        table.loc[undefined] = np.nan
        warn(f"{some(table.index[undefined])} are undefined: {reason}.")
    if len(null.y) > EXACT_UP_TO:
        table.attrs["note"] = f"The traces behind statistic, df1, df2 and p are estimated from {_PROBES} random probes."
    return table


def _moment_matched(
    ratios: Annotated[ndarray, "1+p"],
    traces: Annotated[ndarray, "1+p"],
    square_traces: Annotated[ndarray, "1+p"],
    ols_df: int,
) -> pd.DataFrame:
    """The published statistics. Each quadratic form is taken for a chi-square with its mean and variance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        df = traces**2 / square_traces
        gain = ols_df - traces[0]
        gain_df = gain**2 / (ols_df - 2 * traces[0] + square_traces[0])
        f1 = (1 - ratios[0]) * ols_df / traces[0], df[0], ols_df
        f2 = ratios[0] * ols_df / gain, gain_df, ols_df
        f3 = [(ratios[k] * traces[0] / traces[k], df[k], df[0]) for k in range(1, len(ratios))]
    statistic, df1, df2 = np.array([f1, f2, *f3]).T
    p = special.fdtrc(df1, df2, statistic.clip(0))
    p[0] = special.fdtr(df1[0], df2[0], statistic[0])  # F1 alone is small under an alternative
    return pd.DataFrame({"statistic": statistic, "df1": df1, "df2": df2, "p": p})


def _ratios(
    operators: Operators, null: NullModel, responses: Annotated[ndarray, "n B"]
) -> tuple[Annotated[ndarray, "1+p B"], Annotated[ndarray, "n B"]]:
    """The random parts of F2 and of each F3, all large under an alternative, and the residuals."""
    residuals = operators.residuals(responses)
    rss, total = (residuals**2).sum(0), (null.residuals(responses) ** 2).sum(0)
    spreads = [(operators.deviations(k, responses) ** 2).sum(0) for k in range(operators.regression.x.shape[1])]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack([1 - rss / total, *(spreads / rss)]), residuals


def _traces(
    operators: Operators, rng: np.random.Generator
) -> tuple[Annotated[ndarray, "1+p"], Annotated[ndarray, "1+p"]]:
    """``tr(M'M)`` and ``tr((M'M)^2)`` for ``M = I - S`` and for each term's centred map."""
    n, p = operators.regression.x.shape
    batches_of_probes: Iterable[ndarray]
    if n <= EXACT_UP_TO:
        batches_of_probes = [np.eye(n)]
    else:
        batches_of_probes = (rng.choice([-1.0, 1.0], (n, size)) / _PROBES**0.5 for size in batches(_PROBES, n))
    traces, square_traces = np.zeros((2, 1 + p))
    for probes in batches_of_probes:
        image = operators.residuals(probes)
        traces[0] += (image**2).sum()
        square_traces[0] += ((image - operators.transposed(Operators.HAT, image)) ** 2).sum()
        for term in range(p):
            image = operators.deviations(term, probes)
            traces[1 + term] += (image**2).sum()
            square_traces[1 + term] += (operators.transposed(Operators.TERMS + term, image) ** 2).sum()
    return traces, square_traces


def _calibrated(
    chosen: Operators,
    rivals: Sequence[Regression],
    null: NullModel,
    observed: Annotated[ndarray, "1+p 1"],
    criterion: str,
    draws: int,
    seed: int,
) -> Annotated[ndarray, "1+p"]:
    """Each null response chooses its own bandwidth, and is ranked among all responses at that bandwidth.

    See "The calibrated tests" in docs/methods.md.
    """
    ranks, best_scores = _ranks_and_scores(chosen, null, observed, criterion, draws, seed)
    own_rank, null_ranks = ranks[:, :1], ranks[:, 1:]
    for rival in progress(rivals, "Simulating the null", len(rivals)):
        operators = Operators(rival)
        ranks, scores = _ranks_and_scores(operators, null, _ratios(operators, null, null.y)[0], criterion, draws, seed)
        prefers_rival = np.isnan(best_scores) | (scores < best_scores)
        best_scores[prefers_rival] = scores[prefers_rival]
        null_ranks[:, prefers_rival] = ranks[:, 1:][:, prefers_rival]
    p = (1 + (null_ranks >= own_rank).sum(1)) / (1 + draws)
    return np.where(np.isnan(own_rank[:, 0]), np.nan, p)


def _ranks_and_scores(
    operators: Operators, null: NullModel, observed: Annotated[ndarray, "1+p 1"], criterion: str, draws: int, seed: int
) -> tuple[Annotated[ndarray, "1+p 1+draws"], Annotated[ndarray, "draws"]]:
    """At one bandwidth: the ranks of the observed ratios and of the null responses', and the latter's criterion."""
    from scipy.stats import rankdata

    ratios, scores = [observed], []
    for responses in null.draws(draws, np.random.default_rng(seed)):
        of_batch, residuals = _ratios(operators, null, responses)
        ratios.append(of_batch)
        scores.append(_scores(operators, residuals, criterion))
    return rankdata(np.hstack(ratios), axis=1), np.concatenate(scores)


def _scores(operators: Operators, residuals: Annotated[ndarray, "n B"], criterion: str) -> Annotated[ndarray, "B"]:
    if criterion == "cv":
        left_out = residuals / (1 - operators.leverage).clip(1e-12)[:, None]
        return (left_out**2).sum(0)
    hat_trace = operators.leverage.sum()
    return np.array([GAUSSIAN.criteria(len(residuals), rss, hat_trace).aicc for rss in (residuals**2).sum(0)])
