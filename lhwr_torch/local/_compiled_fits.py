"""Plain local constant fits at the rows, compiled: each neighbourhood is solved while it is in the cache.

It takes only regular designs. ``_least_squares`` remains the definition, and handles all else.
"""

from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..glm._compiled_inverse import invert
from ..glm._least_squares import singular_tolerance
from ..support._compiled import compiled, square
from ..support._parallel import over_ranges
from ._neighborhoods import Neighborhoods
from ._regression import Regression

_PAIRS_PER_RANGE = 1 << 15


def compiled_fits(
    regression: Regression, near: Neighborhoods, weights: Annotated[Tensor, "m K"]
) -> tuple[Tensor, ...] | None:
    """Coefficients, the diagonal of ``A A'``, leverage and the squared norm of the row of ``S``; None if in doubt."""
    (m, width), p = weights.shape, regression.x.shape[1]
    responses = regression.outcome.working().responses
    shared = [part.contiguous().numpy() for part in (regression.x, responses, regression.constant)]
    block = [part.contiguous().numpy() for part in (near.targets, near.index, weights)] + [np.empty((m, 2 * p + 2))]
    least = 1e3 * singular_tolerance(torch.float64)
    regular = over_ranges(
        lambda a, b: _fit(*shared, least, *(part[a:b] for part in block)), m, 1 + _PAIRS_PER_RANGE // width
    )
    results = torch.from_numpy(block[-1])
    return (results[:, :p], results[:, p:-2], results[:, -2], results[:, -1]) if all(regular) else None


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _fit(
    x: ndarray,
    y: ndarray,
    constant: ndarray,
    least: float,
    own: ndarray,
    index: ndarray,
    weights: ndarray,
    out: ndarray,
) -> bool:
    p, width = x.shape[1], index.shape[1]
    design, response, row, hat = np.empty((p, width)), np.empty(width), np.empty(width), np.empty(width)
    inverse, center = np.empty((p, p)), np.zeros(p)
    intercept = np.argmax(np.abs(constant))
    for t in range(len(own)):
        w = weights[t]
        for a in range(p):
            center[a] = x[own[t], a] if constant[intercept] != 0 and a != intercept else 0.0
        for j in range(width):
            response[j], hat[j] = y[index[t, j]], 0.0
            for a in range(p):
                design[a, j] = x[index[t, j], a] - center[a]
        for a in range(p):
            for b in range(a + 1):
                total = 0.0
                for j in range(width):
                    total += w[j] * design[a, j] * design[b, j]
                inverse[a, b] = inverse[b, a] = total
        if not invert(inverse, least):
            return False
        for a in range(p):  # undo the centring
            for c in range(p):
                inverse[intercept, c] -= constant[intercept] * center[a] * inverse[a, c]
        for a in range(p):
            row[:] = 0.0
            for b in range(p):
                for j in range(width):
                    row[j] += inverse[a, b] * design[b, j]
            estimate, variance, value = 0.0, 0.0, x[own[t], a]
            for j in range(width):
                entry = row[j] * w[j]
                estimate += entry * response[j]
                variance += square(entry)
                hat[j] += value * entry
            out[t, a], out[t, p + a] = estimate, variance
        leverage = norm = 0.0
        for j in range(width):
            leverage, norm = leverage + hat[j] * (index[t, j] == own[t]), norm + square(hat[j])
        out[t, -2], out[t, -1] = leverage, norm
    return True
