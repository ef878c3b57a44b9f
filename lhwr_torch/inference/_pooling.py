"""Rubin's rules, for the same fit on several embeddings. See "Pooling embeddings" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import special


class Pooled(NamedTuple):
    estimate: Annotated[ndarray, "..."]
    between: Annotated[ndarray, "..."]  # a variance, which allows for the finite number of fits
    df: Annotated[ndarray, "..."]


def pooled(
    estimates: Annotated[ndarray, "M ..."], variances: Annotated[ndarray, "M ..."], df: Annotated[ndarray, "M ..."]
) -> Pooled:
    """The degrees of freedom are Satterthwaite's, for the sum of the variances within and between the fits."""
    count, within = len(estimates), variances.mean(0)
    between = (1 + 1 / count) * estimates.var(0, ddof=1)
    share = np.divide(between, within + between, out=np.zeros_like(between), where=between > 0)
    with np.errstate(divide="ignore"):
        return Pooled(estimates.mean(0), between, 1 / (share**2 / (count - 1) + (1 - share) ** 2 / df.mean(0)))


def pooled_variation(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Licht and Rubin's rule for p-values: their normal scores are pooled as estimates of variance one."""
    sds, p = (np.stack([table[column] for table in tables]) for column in ("sd", "p"))
    # A simulated p is at least 0.001. The same margin at the other end keeps a p of 1 from an infinite score.
    scores = -special.ndtri(p.clip(max=0.999))
    score, between, df = pooled(scores, np.ones_like(scores), np.full_like(scores, np.inf))
    table = tables[0].assign(sd=np.square(sds).mean(0) ** 0.5, p=special.stdtr(df, -score / np.sqrt(1 + between)))
    table.attrs = tables[0].attrs
    return table
