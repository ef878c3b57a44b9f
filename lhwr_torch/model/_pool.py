"""``pool``: one answer from the same fit on several embeddings."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import pandas as pd

from ..inference._result import Result
from ..inference.summary._text import Summary
from ._estimators import pooled_result
from ._fit import Fit


class Pool:
    """What ``lh.pool`` returns. Its tables gain the column ``se_between``. For all else, use each of its ``fits``."""

    def __init__(self, result: Result) -> None:
        self.internal, self._whole = result, Fit(result)
        self.fits = [Fit(member) for member in result.members]

    def __repr__(self) -> str:
        return f"Pool({len(self.fits)} fits, {len(self.internal.rows.y)} rows)"

    @property
    def coef(self) -> pd.DataFrame:
        """The mean of the fits' coefficients."""
        return self._whole.coef

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        """As ``Fit.intervals``."""
        return self._whole.intervals(level, method, errors)

    def effects(
        self, level: float = 0.95, adjusted: bool = False, *, method: str = "total", errors: str = "iid"
    ) -> pd.DataFrame:
        """As ``Fit.effects``."""
        return self._whole.effects(level, adjusted, method=method, errors=errors)

    def test(self, terms: Any, *, method: str = "total", errors: str = "iid") -> pd.Series:
        """As ``Fit.test``."""
        return self._whole.test(terms, method=method, errors=errors)

    def averages(
        self, groups: Any = None, reference: Any = None, level: float = 0.95, method: str = "total", errors: str = "iid"
    ) -> pd.DataFrame:
        """As ``Fit.averages``."""
        return self._whole.averages(groups, reference, level, method, errors)

    def variation(self, seed: int = 0) -> pd.DataFrame:
        """As ``Fit.variation``. Where the fits' tests disagree, ``p`` is larger than the typical one."""
        return self._whole.variation(seed)

    def summary(self) -> Summary:
        """As ``Fit.summary``."""
        return self._whole.summary()

    def save(self, path: str | PathLike[str]) -> None:
        """Write all the fits into one file, for ``lh.load``."""
        self._whole.save(path)


def pool(fits: Iterable[Fit]) -> Pool:
    """Combine fits of one model to one table by Rubin's rules, where they differ in their embedding or their tree.

    An embedding's covariance describes the errors about one optimum. The spread between the fits adds the choice of it.
    """
    members = list(fits) if isinstance(fits, Iterable) else [fits]
    if others := [type(member).__name__ for member in members if not isinstance(member, Fit)]:
        raise TypeError(f"pool takes what lh.fit or lh.fit_formula return, not a {others[0]}. Fit on each embedding.")
    if len(members) < 2:
        raise ValueError(f"pool needs at least two fits, but got {len(members)}. Fit on embeddings from more seeds.")
    return Pool(pooled_result([member.internal for member in members]))
