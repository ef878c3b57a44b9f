"""The smoother's linear maps applied to many vectors at once, block by block, without an ``n x n`` array."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from torch import Tensor

from .._regression import Regression
from .._smoother import LocalFits
from .._statistics import hat_rows

_KEPT_ENTRIES = 100_000_000


def whitened_rows(regression: Regression) -> tuple[Annotated[ndarray, "n p"], Annotated[ndarray, "n"]]:
    """``x`` and ``y`` times the roots of the weights, so that all rows have the same noise."""
    scales = regression.outcome.row_weights.sqrt()
    return (scales[:, None] * regression.x).numpy(), (scales * regression.y).numpy()


class _Block(NamedTuple):
    targets: Annotated[ndarray, "m"]
    columns: Annotated[ndarray, "U"]  # the rows that the block's fits use
    position: Annotated[ndarray, "m K"]  # of each neighbour among those
    values: Annotated[ndarray, "maps m K"]

    def matrix(self, which: int) -> Any:
        m, width = self.position.shape
        entries = self.values[which].ravel(), self.position.ravel(), np.arange(0, m * width + 1, width)
        matrix = sparse.csr_array(entries, shape=(m, len(self.columns)))
        return matrix.toarray() if len(self.columns) < 12 * width else matrix


class Operators:
    """Map ``HAT`` is ``S``; ``LAG`` averages over the other rows by their kernel weights; ``TERMS + k`` gives the
    local estimates of term ``k``, and zero where the fit is singular. They act on ``whitened_rows``."""

    HAT, LAG, TERMS = 0, 1, 2

    def __init__(self, regression: Regression) -> None:
        self.regression, n = regression, len(regression.y)
        self._scales = regression.outcome.row_weights.sqrt()
        self.leverage, self.isolated, self.regular = np.empty(n), np.empty(n, bool), np.empty(n, bool)
        self._kept: list[_Block] | None = []
        entries = 0
        for fits in regression.blocks():
            block = self._block(fits)
            own = block.columns[block.position] == block.targets[:, None]
            self.leverage[block.targets] = (block.values[self.HAT] * own).sum(1)
            self.isolated[block.targets] = ~block.values[self.LAG].any(1)
            self.regular[block.targets] = ~fits.system.singular.numpy()
            entries += block.values.size
            self._kept = None if self._kept is None or entries > _KEPT_ENTRIES else [*self._kept, block]

    def apply(self, which: int, vectors: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "n B"]:
        result = np.empty_like(vectors)
        for block in self._blocks():
            result[block.targets] = block.matrix(which) @ vectors[block.columns]
        return result

    def transposed(self, which: int, vectors: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "n B"]:
        result = np.zeros_like(vectors)
        for block in self._blocks():
            result[block.columns] += block.matrix(which).T @ vectors[block.targets]
        return result

    def residuals(self, responses: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "n B"]:
        return responses - self.apply(self.HAT, responses)

    def deviations(self, term: int, responses: Annotated[ndarray, "n B"]) -> Annotated[ndarray, "n B"]:
        """A term's local estimates about their mean, over the regular fits."""
        estimates = self.apply(self.TERMS + term, responses)
        return (estimates - estimates.sum(0) / max(self.regular.sum(), 1)) * self.regular[:, None]

    def _blocks(self) -> Iterator[_Block]:
        return iter(self._kept) if self._kept else map(self._block, self.regression.blocks())

    def _block(self, fits: LocalFits) -> _Block:
        near, operator = fits.near, fits.whitened(fits.system.operator())
        hat = hat_rows(self.regression, fits, operator) * self._scales[near.targets, None]
        others = fits.kernel * (near.index != near.targets[:, None])
        lag = others / others.sum(1, keepdim=True).clamp(min=1e-300)
        terms = (operator * ~fits.system.singular[:, None, None]).unbind(1)
        maps: list[Tensor] = [hat, lag, *terms]
        columns, position = near.index.unique(return_inverse=True)
        return _Block(near.targets.numpy(), columns.numpy(), position.int().numpy(), np.stack(maps))
