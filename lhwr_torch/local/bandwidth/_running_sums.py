"""The fit at every ``k`` for the price of a few fits, for kernels ``(1 - u^a)^b``.

With ``t = d^a`` and the radius at ``t = h``, keep ``M_j = sum (h - t_i)^j x_i x_i'`` for ``j = 0..b``. When
``h`` grows to the next neighbour, the binomial theorem updates them with positive terms only, so nothing
cancels, and ``M_b / h^b`` is the weighted Gram matrix.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray

from ...glm._least_squares import singular_tolerance
from ...support._compiled import compiled, square
from ...support._parallel import over_ranges
from .._kernels import tie_tolerance
from .._neighborhoods import Neighborhoods
from .._regression import Regression
from ._candidates import Sums

# Targets advance in lockstep, innermost, so that the compiler vectorises across them.
_LANES = 32


def running_sums(regression: Regression, top: int, leave_out: bool, stride: int = 1) -> Sums:
    """Entry ``k - 1`` belongs to ``k``. With a ``stride``, the totals are estimated from every so many rows."""
    regression = regression.with_bandwidth(k=top)
    smoother, targets = regression.smoother, regression.targets()
    kernel, tolerances = smoother.kernel, (tie_tolerance(torch.float64), singular_tolerance(torch.float64))
    outcome = regression.outcome
    table = torch.cat([regression.x, outcome.working().responses[:, None]], 1).numpy()
    scales = outcome.row_weights.sqrt().numpy()
    binomial = np.array([[math.comb(j, i) for i in range(4)] for j in range(4)], dtype=float)
    settings = (table, scales, regression.constant.numpy(), smoother.ridge, kernel.exponent, binomial, *tolerances, top)

    def sums(near: Neighborhoods) -> ndarray:
        near = replace(near, targets=near.targets * stride)
        near = near.without(regression.groups) if leave_out else near
        offsets = near.separation.new_zeros(*near.index.shape, 0)
        if smoother.degree:
            offsets = smoother.metric.offsets(targets[near.targets], near.gather(regression.rows))
        parts = (
            smoother.metric.from_separation(near.separation) ** (kernel.power / 2),
            offsets,
            near.index,
            near.included,
            near.targets,
            near.edge[:, 0] + 1 - top,
        )
        block = [part.contiguous().numpy() for part in parts]
        return np.sum(
            over_ranges(lambda a, b: _sweep(*(part[a:b] for part in block), *settings), len(offsets), _LANES), 0
        )

    found = regression.in_long_blocks().map_blocks(sums, targets[::stride], f"Trying k up to {top}")
    return Sums(*stride * np.sum(found, 0))


@compiled(error_model="numpy")
def _sweep(
    powered: Annotated[ndarray, "m K"],
    offsets: Annotated[ndarray, "m K d"],
    index: Annotated[ndarray, "m K"],
    included: Annotated[ndarray, "m K"],
    own: Annotated[ndarray, "m"],
    coincident: Annotated[ndarray, "m"],
    table: Annotated[ndarray, "n p+1"],
    scales: Annotated[ndarray, "n"],
    constant: Annotated[ndarray, "p"],
    ridge: float,
    exponent: int,
    binomial: ndarray,
    tie: float,
    tolerance: float,
    top: int,
) -> Annotated[ndarray, "3 top"]:
    m, width, d = offsets.shape
    p = len(constant)
    size, last = p * (1 + d), max(exponent, 1)
    moments = np.zeros((last + 1, size, size + 1, m))  # upper triangles; the last column is X'Wy
    system, row, query = np.empty((size, size + 2, m)), np.empty((size + 1, m)), np.zeros((size, m))
    radius, step, factor = np.zeros(m), np.empty(m), np.empty(m)
    fitted, leverage, irregular = np.empty(m), np.empty(m), np.empty(m)
    totals = np.zeros((3, top))
    shift = 1.0 if np.any(constant != 0) else 0.0
    for a in range(p):
        for t in range(m):
            query[a, t] = table[own[t], a] - (shift * table[own[t], a] if constant[a] == 0 else 0.0)
    for j in range(width):
        for t in range(m):
            step[t] = powered[t, j] - radius[t]
            if step[t] <= tie * radius[t] or j < coincident[t]:
                step[t] = 0.0
            radius[t] += step[t]
        _widen(moments, step, exponent, binomial, factor)

        for t in range(m):
            factor[t] = math.pow(radius[t], -exponent) if radius[t] > 0 else 0.0
        _predict(moments[last], factor, query, constant, ridge, tolerance, system, fitted, leverage, irregular)
        for t in range(m):
            k = j - coincident[t]
            if 0 <= k < top and irregular[t]:
                totals[2, k] += 1
            elif 0 <= k < top:
                totals[0, k] += square(scales[own[t]] * (table[own[t], p] - fitted[t]))
                totals[1, k] += square(scales[own[t]]) * leverage[t]

        for t in range(m):
            i, weight = index[t, j], scales[index[t, j]] * included[t, j]
            for a in range(p):
                row[a, t] = weight * (table[i, a] - (shift * table[own[t], a] if constant[a] == 0 else 0.0))
                for c in range(d):
                    row[p * (c + 1) + a, t] = weight * table[i, a] * offsets[t, j, c]
            row[size, t] = weight * table[i, p]
        for a in range(size):
            for b in range(a, size + 1):
                for t in range(m):
                    moments[0, a, b, t] += row[a, t] * row[b, t]
    return totals


@compiled(error_model="numpy")
def _widen(moments: ndarray, step: ndarray, exponent: int, binomial: ndarray, factor: ndarray) -> None:
    size, m = moments.shape[1], len(step)
    if exponent == 0:
        # The boxcar counts a row only once the radius is strictly past it.
        for t in range(m):
            if step[t] > 0:
                for a in range(size):
                    for b in range(a, size + 1):
                        moments[1, a, b, t] = moments[0, a, b, t]
    for order in range(exponent, 0, -1):
        for t in range(m):
            factor[t] = 1.0
        for lower in range(order - 1, -1, -1):
            for t in range(m):
                factor[t] *= step[t]
            times = binomial[order, lower]
            for a in range(size):
                for b in range(a, size + 1):
                    into, source = moments[order, a, b], moments[lower, a, b]
                    for t in range(m):
                        into[t] += times * factor[t] * source[t]


@compiled(error_model="numpy")
def _predict(
    gram: ndarray,
    factor: ndarray,
    query: ndarray,
    constant: ndarray,
    ridge: float,
    tolerance: float,
    system: ndarray,
    fitted: ndarray,
    leverage: ndarray,
    irregular: ndarray,
) -> None:
    """``x' G^-1 g`` and ``x' G^-1 x`` by symmetric elimination, which needs no back substitution."""
    size, m = query.shape
    for a in range(size):
        for b in range(a, size + 1):
            penalty = ridge if a == b and (a >= len(constant) or constant[a] == 0) else 0.0
            for t in range(m):
                system[a, b, t] = gram[a, b, t] * factor[t] + penalty
        for t in range(m):
            system[a, size + 1, t] = query[a, t]
    for t in range(m):
        fitted[t] = leverage[t] = irregular[t] = 0.0
    for a in range(size):
        pivot = system[a, a]
        for t in range(m):
            irregular[t] += not pivot[t] > tolerance * gram[a, a, t] * factor[t]
            pivot[t] = 1 / pivot[t]
            fitted[t] += system[a, size + 1, t] * system[a, size, t] * pivot[t]
            leverage[t] += square(system[a, size + 1, t]) * pivot[t]
        for b in range(a + 1, size):
            for c in range(b, size + 2):
                into, left, right = system[b, c], system[a, b], system[a, c]
                for t in range(m):
                    into[t] -= left[t] * right[t] * pivot[t]
