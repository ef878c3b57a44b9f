"""Solve a sparse positive definite system for many right-hand sides."""

from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

_TOLERANCE, _MOST_STEPS = 1e-2, 300


def solve(
    matrix: Annotated[sparse.csr_array, "M M"], right: Annotated[ndarray, "M B"]
) -> tuple[Annotated[ndarray, "M B"], bool]:
    """The solutions, and whether they converged. The matrix should already be preconditioned.

    SciPy's solver takes one right-hand side at a time; together they share each pass over the matrix.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = first = np.einsum("ij,ij->j", residual, residual)
    for _ in range(_MOST_STEPS):
        image = matrix @ direction
        step = size / np.einsum("ij,ij->j", direction, image).clip(1e-300)
        solution += step * direction
        residual -= step * image
        before, size = size, np.einsum("ij,ij->j", residual, residual)
        if size.sum() <= _TOLERANCE**2 * first.sum():
            return solution, True
        direction *= size / before.clip(1e-300)
        direction += residual
    return solution, False
