"""The inverse of a small Gram matrix, for compiled loops."""

from typing import Annotated

import numpy as np
from numpy import ndarray

from ..support._compiled import compiled


@compiled(error_model="numpy")
def invert(gram: Annotated[ndarray, "p p"], least: float) -> bool:
    """In place, by Gauss-Jordan. False if a pivot is not above this share of its diagonal entry."""
    diagonal = np.diag(gram).copy()
    for a in range(len(gram)):
        pivot, gram[a, a] = gram[a, a], 1.0
        if not pivot > least * diagonal[a]:
            return False
        for c in range(len(gram)):
            gram[a, c] /= pivot
        for b in range(len(gram)):
            if b != a:
                factor, gram[b, a] = gram[b, a], 0.0
                for c in range(len(gram)):
                    gram[b, c] -= factor * gram[a, c]
    return True
