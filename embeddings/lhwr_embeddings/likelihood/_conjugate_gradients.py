"""Solve ``C'C x = right``, with a sparse ``C``, for many right-hand sides."""

from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from lhwr_torch.internal import compiled

_TOLERANCE, _MOST_STEPS = 1e-2, 1500


def solve(
    root: Annotated[sparse.csr_array, "rows M"], right: Annotated[ndarray, "M B"]
) -> tuple[Annotated[ndarray, "M B"], bool]:
    """The solutions, and whether they converged. ``C`` should already be preconditioned.

    SciPy's solver takes one right-hand side at a time; together they share each pass over the matrix.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = first = np.einsum("ij,ij->j", residual, residual)
    for _ in range(_MOST_STEPS):
        image = _gram_product(root.indptr, root.indices, root.data, direction)
        step = size / np.einsum("ij,ij->j", direction, image).clip(1e-300)
        solution += step * direction
        residual -= step * image
        before, size = size, np.einsum("ij,ij->j", residual, residual)
        if size.sum() <= _TOLERANCE**2 * first.sum():
            return solution, True
        direction *= size / before.clip(1e-300)
        direction += residual
    return solution, False


@compiled(fastmath=True)
def _gram_product(indptr: ndarray, indices: ndarray, data: ndarray, vectors: ndarray) -> ndarray:
    """``C'C vectors`` in one pass over ``C``. ``C'C`` itself has ``d`` times as many entries."""
    width = vectors.shape[1]
    result, row_value = np.zeros_like(vectors), np.empty(width, vectors.dtype)
    for row in range(len(indptr) - 1):
        row_value[:] = 0
        for entry in range(indptr[row], indptr[row + 1]):
            column, value = np.uint32(indices[entry]), data[entry]
            for k in range(width):
                row_value[k] += value * vectors[column, k]
        for entry in range(indptr[row], indptr[row + 1]):
            column, value = np.uint32(indices[entry]), data[entry]
            for k in range(width):
                result[column, k] += value * row_value[k]
    return result
