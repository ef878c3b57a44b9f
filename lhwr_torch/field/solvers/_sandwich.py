"""``A M A'``: how noise with the covariance ``M`` reaches the estimates."""

from typing import Annotated, NamedTuple

from scipy import sparse
from torch import Tensor

from ._condensed import times
from ._solver import ByNode

_ROWS_PER_CHUNK = 5000


class Operator(NamedTuple):
    """The coefficients at some targets are estimated by ``A y = directions @ near @ y[rows] + broad @ (W y)``."""

    rows: Annotated[Tensor, "K"]
    directions: Annotated[Tensor, "p Q"]
    near: Annotated[Tensor, "m Q K"]
    broad: Annotated[Tensor, "m p R"]


class Sandwich:
    def __init__(self, to_weights: Annotated[Tensor, "r R"], noise: ByNode) -> None:
        is_identity = noise.nnz == noise.shape[0] and (noise.diagonal() == 1).all()
        self._noise, self._to_weights = None if is_identity else noise, to_weights
        self._of_weights = to_weights.new_zeros(to_weights.shape[1], to_weights.shape[1])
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


def shares_by_node(
    weights: Annotated[Tensor, "m p K"], noise: Annotated[sparse.csr_array, "K K"], nodes: Annotated[Tensor, "K"]
) -> Annotated[Tensor, "m p nodes"]:
    """What each node adds to the variance of a weighted sum of the noise."""
    numbers = nodes.unique(return_inverse=True)[1]
    products = weights * times(noise, weights.flatten(0, 1).mT.contiguous()).mT.reshape(weights.shape)
    return products.new_zeros(*products.shape[:2], int(numbers.max()) + 1).index_add_(2, numbers, products)
