"""The null model: constant coefficients, and independent normal errors of one variance."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from numpy import ndarray

from ...geometry._checks import as_floating
from ...glm._least_squares import constant_column
from ...glm._outcome import Outcome
from ...support._messages import check_count
from ...support._progress import progress

_CELLS_PER_BATCH = 20_000_000


class NullModel:
    """Ordinary least squares, and responses drawn from it."""

    def __init__(self, x: Annotated[ndarray, "n p"], y: Annotated[ndarray, "n"]) -> None:
        self.y = y[:, None]
        constant = constant_column(as_floating(x)).numpy() != 0
        centered = np.where(constant, x, x - x.mean(0)) if constant.any() else x
        left, values, _ = np.linalg.svd(centered / np.linalg.norm(centered, axis=0).clip(1e-300), full_matrices=False)
        self.basis = left[:, values > 1e-10]
        self.df = len(x) - self.basis.shape[1]

    def residuals(self, responses: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "n B"]:
        return responses - self.basis @ (self.basis.T @ responses)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Annotated[ndarray, "n B"]]:
        residuals = self.residuals(self.y)
        for size in batches(count, len(self.y)):
            noise = rng.standard_normal((size, len(self.y))).T
            yield np.ascontiguousarray(self.y - residuals + np.sqrt((residuals**2).sum() / max(self.df, 1)) * noise)

    def is_rounding(self, residuals: Annotated[ndarray, "n 1"]) -> bool:
        """Whether the residuals differ from one another by no more than rounding."""
        return bool(residuals.std() <= 1e-9 * self.y.std() + 1e-13 * np.abs(self.y).max())


def why_not_gaussian(outcome: Outcome) -> str:
    """The end of a sentence, or nothing if this null model suits the outcome."""
    if not outcome.is_gaussian:
        return f"not for family={outcome.family.name!r}"
    return "" if outcome.count == len(outcome.y) else "which rows of weight zero do not have"


def batches(count: int, n: int) -> Iterator[int]:
    size = max(1, _CELLS_PER_BATCH // n)
    sizes = [min(size, count - start) for start in range(0, check_count("permutations", count), size)]
    return progress(sizes, "Simulating the null", len(sizes))
