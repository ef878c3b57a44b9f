"""The tests F1 to F3 of Leung, Mei and Zhang, with moment-matched and with simulated p-values."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special

from ..families._family import GAUSSIAN
from ..smoothing._regression import Regression
from ..support._messages import some, warn
from ..support._progress import progress
from ._null import GlobalFit, batches
from ._operators import Operators

EXACT_UP_TO, _PROBES = 2000, 100


def f_tests(
    regression: Regression, terms: Sequence[Any], rivals: Sequence[Regression], criterion: str, draws: int, seed: int
) -> pd.DataFrame:
    """``rivals`` stand for the other bandwidths that a search could have chosen."""
    null, operators = GlobalFit(regression.x.numpy(), regression.y.numpy()), Operators(regression)
    first, second = _traces(operators, np.random.default_rng(seed))
    ratios, residuals = _ratios(operators, null, null.y)
    gain, spread = null.df - first[0], null.df - 2 * first[0] + second[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.array([null.df / first[0], null.df / gain, *(first[0] / first[1:])])
        statistic = np.array([1 - ratios[0, 0], *ratios[:, 0]]) * scale
        matched = first**2 / second
        df1, df2 = np.array([matched[0], gain**2 / spread, *matched[1:]]), np.full(len(scale), matched[0])
    df2[:2] = null.df
    p = np.append(special.fdtr(df1[0], df2[0], statistic[0]), special.fdtrc(df1[1:], df2[1:], statistic[1:].clip(0)))
    calibrated = _calibrated(operators, rivals, null, ratios, criterion, draws, seed)
    table = pd.DataFrame(
        {"statistic": statistic, "df1": df1, "df2": df2, "p": p, "p_calibrated": calibrated[[0, *range(len(ratios))]]},
        pd.Index(["F1", "F2", *(f"F3 {term}" for term in terms)], name="test"),
    )
    reason = "the residuals are constant or zero" if null.is_rounding(residuals) or first[0] < 1e-6 else ""
    undefined = np.array([bool(reason), *[bool(reason) or gain < 1e-6] * (len(table) - 1)]) | table.isna().any(axis=1)
    if undefined.any():
        table.loc[undefined] = np.nan
        warn(f"{some(table.index[undefined])} are undefined: {reason or 'the fit is no more flexible than OLS'}.")
    if len(null.y) > EXACT_UP_TO:
        table.attrs["note"] = f"The traces behind statistic, df1, df2 and p are estimated from {_PROBES} random probes."
    return table


def _ratios(
    operators: Operators, null: GlobalFit, responses: Annotated[ndarray, "n B"]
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
    random = (rng.choice([-1.0, 1.0], (n, size)) / _PROBES**0.5 for size in batches(_PROBES, n))
    first, second = np.zeros((2, 1 + p))
    for probes in [np.eye(n)] if n <= EXACT_UP_TO else random:
        for k in range(1 + p):
            image = operators.deviations(k - 1, probes) if k else operators.residuals(probes)
            back = operators.transposed(Operators.TERMS + k - 1 if k else Operators.HAT, image)
            first[k] += (image**2).sum()
            second[k] += ((back if k else image - back) ** 2).sum()
    return first, second


def _calibrated(
    chosen: Operators,
    rivals: Sequence[Regression],
    null: GlobalFit,
    observed: Annotated[ndarray, "1+p 1"],
    criterion: str,
    draws: int,
    seed: int,
) -> Annotated[ndarray, "1+p"]:
    """Each null response chooses its own bandwidth, and is ranked among all responses at that bandwidth."""
    from scipy.stats import rankdata

    best, ranks, own = np.full(draws, np.nan), np.zeros((len(observed), draws)), np.zeros(len(observed))
    for rival in progress([None, *rivals], "Simulating the null", 1 + len(rivals)):
        operators, ratios, scores = chosen if rival is None else Operators(rival), [], []
        for responses in null.draws(draws, np.random.default_rng(seed)):
            part, residuals = _ratios(operators, null, responses)
            ratios.append(part)
            scores.append(_scores(operators, residuals, criterion))
        first = observed if rival is None else _ratios(operators, null, null.y)[0]
        ranked, score = rankdata(np.hstack([first, *ratios]), axis=1), np.concatenate(scores)
        better = np.isnan(best) | (score < best)
        best[better], ranks[:, better] = score[better], ranked[:, 1:][:, better]
        own = ranked[:, 0] if rival is None else own
    return np.where(np.isnan(own), np.nan, (1 + (ranks >= own[:, None]).sum(1)) / (1 + draws))


def _scores(operators: Operators, residuals: Annotated[ndarray, "n B"], criterion: str) -> Annotated[ndarray, "B"]:
    if criterion == "cv":
        return ((residuals / (1 - operators.leverage).clip(1e-12)[:, None]) ** 2).sum(0)
    return np.array(
        [GAUSSIAN.criteria(len(residuals), rss, operators.leverage.sum()).aicc for rss in (residuals**2).sum(0)]
    )
