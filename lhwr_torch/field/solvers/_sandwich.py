"""``A M A'``: how noise with the covariance ``M`` reaches the estimates."""

from typing import Annotated

from scipy import sparse
from torch import Tensor

from ._condensed import times
from ._posterior import Operator, Posterior

_ROWS_PER_CHUNK = 5000


class Sandwich:
    """``M`` is sparse, since only the rows of one node are related. None stands for the identity."""

    def __init__(self, posterior: Posterior, noise: Annotated[sparse.csr_array, "r r"] | None) -> None:
        self._noise, self._to_weights = noise, posterior.to_weights
        self._of_weights = self._to_weights.new_zeros(len(posterior.weights), len(posterior.weights))
        for start in range(0, len(self._to_weights), _ROWS_PER_CHUNK):
            part = slice(start, start + _ROWS_PER_CHUNK)
            self._of_weights += self._to_weights[part].mT @ self._times_weights(part)

    def _times_weights(self, rows: slice | Tensor) -> Annotated[Tensor, "K R"]:
        """Some rows of ``M W'``."""
        if self._noise is None:
            return self._to_weights[rows]
        return times(self._noise[rows if isinstance(rows, slice) else rows.numpy()], self._to_weights)

    def __call__(self, operator: Operator) -> Annotated[Tensor, "m p p"]:
        rows, directions, near, broad = operator
        weighted = near
        if self._noise is not None:
            among_rows = self._noise[rows.numpy()][:, rows.numpy()]
            weighted = times(among_rows, near.flatten(0, 1).mT.contiguous()).mT.reshape(near.shape)
        mixed = directions @ (near @ self._times_weights(rows)) @ broad.mT
        return (
            directions @ (weighted @ near.mT) @ directions.mT + mixed + mixed.mT + broad @ self._of_weights @ broad.mT
        )
