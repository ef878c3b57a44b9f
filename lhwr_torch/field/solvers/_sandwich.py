"""``A M A'``: how noise with the covariance ``M`` spreads into the estimates."""

from typing import Annotated

import torch
from scipy import sparse
from torch import Tensor

from ._condensed import times
from ._posterior import Operator, Posterior

_ROWS_PER_CHUNK = 5000


class Sandwich:
    """``M`` is sparse, since only the rows of one node are related."""

    def __init__(self, posterior: Posterior, noise: Annotated[sparse.csr_array, "r r"]) -> None:
        self._noise, self._to_weights = noise, posterior.to_weights
        starts = range(0, len(self._to_weights), _ROWS_PER_CHUNK)
        parts = [slice(start, start + _ROWS_PER_CHUNK) for start in starts]
        self._of_weights = sum(self._to_weights[part].mT @ times(noise[part], self._to_weights) for part in parts)

    def __call__(self, operator: Operator) -> Annotated[Tensor, "m q q"]:
        """For an operator of ``q`` functions at each of ``m`` targets."""
        near, broad = operator.near, operator.broad
        of_rows = self._noise[operator.rows.numpy()]
        among_rows = of_rows[:, operator.rows.numpy()]
        weighted = times(among_rows, near.flatten(0, 1).mT.contiguous()).mT.reshape(near.shape)
        mixed = near @ times(of_rows, self._to_weights) @ broad.mT
        return weighted @ near.mT + mixed + mixed.mT + broad @ torch.as_tensor(self._of_weights) @ broad.mT
