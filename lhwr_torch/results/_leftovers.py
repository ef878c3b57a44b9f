"""What a fit has clearly missed of each group's coefficients. See "Group averages" in docs/methods.md.

Groups may differ in ways that the locations do not show, as communities do that an embedding mixes. No model over the
locations expects that, but the group's own left-out errors show it.
"""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

_FEWEST_ROWS_PER_TERM = 10
_CLEAR = 2.0  # standard errors


class Leftovers(NamedTuple):
    """Each group's least-squares coefficients of the left-out errors. They are zero where they cannot be estimated."""

    coef: Annotated[ndarray, "G p"]
    variance: Annotated[ndarray, "G p"]

    @classmethod
    def of(
        cls, x: Annotated[ndarray, "n p"], errors: Annotated[ndarray, "n"], codes: Annotated[ndarray, "n"], count: int
    ) -> "Leftovers":
        p = x.shape[1]
        coef, variance = np.zeros((2, count, p))
        usable = np.where(np.isfinite(errors), codes, -1)
        for group, rows in pd.Series(usable).groupby(usable).indices.items():
            if group < 0 or len(rows) < _FEWEST_ROWS_PER_TERM * p:
                continue
            sizes = np.linalg.norm(x[rows], axis=0).clip(min=1e-300)
            inverse = np.linalg.pinv(x[rows] / sizes, rcond=1e-10)
            is_determined = (inverse @ (x[rows] / sizes)).diagonal() > 1 - 1e-6
            operator = inverse / sizes[:, None]
            found = operator @ errors[rows]
            coef[group] = found * is_determined
            variance[group] = operator**2 @ (errors[rows] - x[rows] @ found) ** 2 * is_determined
        return cls(coef, variance)

    def squared(self, groups: Annotated[ndarray, "m"], reference: int | None) -> Annotated[ndarray, "m p"]:
        """For the groups' means, or their differences from the reference: the square beyond what chance explains."""
        coef, variance = self.coef[groups], self.variance[groups]
        if reference is not None:
            coef, variance = coef - self.coef[reference], variance + self.variance[reference]
        return (coef**2 - _CLEAR**2 * variance).clip(min=0)
