"""Compiled algebra on each point's own ``d x d`` block. See "The link likelihood" in docs/methods.md.

A point's normal coordinates ``q`` have the radius ``r`` and the direction ``e``. ``Q = I - e e'`` projects sideways,
and ``S = e e' + (sinh r / r) Q`` takes a step in ``q`` to the frame.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray

from lhwr_torch.internal import compiled, over_ranges, square

_POINTS_PER_RANGE = 512
_DAMPING = 0.25
# A point's step is trusted for a few standard errors, and for a fraction of the curvature's length.
_MOST_STANDARD_ERRORS, _LONGEST_STEP = 3, 0.5
_NO_RADIUS = 1e-100


def charts(q: Annotated[ndarray, "m d"]) -> Annotated[ndarray, "m d+1"]:
    """``chart_of`` without autograd: ``u = e tanh(r / 2)``, and ``s = cosh^2(r / 2)``."""
    return _charts(np.ascontiguousarray(q))


def in_normal_coordinates(
    q: Annotated[ndarray, "m d"], gradient: Annotated[ndarray, "m d"], information: Annotated[ndarray, "m d d"]
) -> tuple[Annotated[ndarray, "m d"], Annotated[ndarray, "m d d"]]:
    """``S g`` and ``S G S``, from frame coordinates."""
    q, gradient, information = np.ascontiguousarray(q), gradient.copy(), information.copy()
    over_ranges(lambda first, last: _stretch(first, last, q, gradient, information), len(q), _POINTS_PER_RANGE)
    return gradient, information


def trusted_steps(
    q: Annotated[ndarray, "m d"], gradient: Annotated[ndarray, "m d"], precision: Annotated[ndarray, "m d d"]
) -> Annotated[ndarray, "m d"]:
    """``H^-1 gradient`` for each point, shortened to what can be trusted.

    Beyond two dimensions ``H`` is damped sideways. A point with few partners has no information across the directions
    toward them, yet its distances grow there too.
    """
    q, steps = np.ascontiguousarray(q), np.empty_like(gradient)
    over_ranges(lambda first, last: _steps(first, last, q, gradient, precision, steps), len(q), _POINTS_PER_RANGE)
    return steps


@compiled(error_model="numpy", fastmath=True)
def _charts(q: ndarray) -> ndarray:
    m, d = q.shape
    rows, outward = np.empty((m, d + 1)), np.empty(d)
    for i in range(m):
        growth = math.expm1(_direction(q, i, outward))
        for j in range(d):
            rows[i, j] = outward[j] * (growth / (growth + 2))
        rows[i, d] = square(growth + 2) / (4 * (growth + 1))
    return rows


@compiled(error_model="numpy", fastmath=True)
def _stretch(first: int, last: int, q: ndarray, gradient: ndarray, information: ndarray) -> None:
    """With ``S = c I + (1 - c) e e'``, ``S G S = c^2 G + e w' + w e'``, where ``w`` is the ``turn``."""
    d = q.shape[1]
    outward, turn = np.empty(d), np.empty(d)
    for i in range(first, last):
        radius = _direction(q, i, outward)
        c = math.sinh(radius) / radius
        radial_gradient = radial_information = trace = 0.0
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += information[i, j, k] * outward[k]
            turn[j] = total
            radial_information += total * outward[j]
            radial_gradient += gradient[i, j] * outward[j]
            trace += information[i, j, j]
        for j in range(d):
            gradient[i, j] = c * gradient[i, j] + (1 - c) * radial_gradient * outward[j]
            turn[j] = (1 - c) * (c * turn[j] + (1 - c) * radial_information * outward[j] / 2)
        for j in range(d):
            for k in range(d):
                information[i, j, k] = c * c * information[i, j, k] + outward[j] * turn[k] + turn[j] * outward[k]
            # Far out, the stretch magnifies the rounding of the radial information. This keeps the block positive.
            information[i, j, j] += 1e-14 * trace * (1 + (d - 1) * c * c)


@compiled(error_model="numpy", fastmath=True)
def _steps(first: int, last: int, q: ndarray, gradient: ndarray, precision: ndarray, steps: ndarray) -> None:
    d = q.shape[1]
    outward, system = np.empty(d), np.empty((d, d + 1))
    for i in range(first, last):
        _direction(q, i, outward)
        sideways_trace = 0.0
        for j in range(d):
            for k in range(d):
                sideways_trace += precision[i, j, k] * ((j == k) - outward[j] * outward[k])
        damping = _DAMPING * sideways_trace / (d - 1) if d > 2 else 0.0
        for j in range(d):
            for k in range(j, d):
                system[j, k] = precision[i, j, k] + damping * ((j == k) - outward[j] * outward[k])
            system[j, d] = gradient[i, j]
        _solve_symmetric(system)
        gain = squared_length = 0.0
        for j in range(d):
            gain += system[j, d] * gradient[i, j]  # step' H step
            squared_length += square(system[j, d])
        excess = max(1.0, math.sqrt(abs(gain)) / _MOST_STANDARD_ERRORS, math.sqrt(squared_length) / _LONGEST_STEP)
        for j in range(d):
            steps[i, j] = system[j, d] / excess


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def _direction(q: ndarray, i: int, outward: ndarray) -> float:
    """Write the direction of point ``i``, and return its radius."""
    total = 0.0
    for j in range(len(outward)):
        total += square(q[i, j])
    radius = max(math.sqrt(total), _NO_RADIUS)
    for j in range(len(outward)):
        outward[j] = q[i, j] / radius
    return radius


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def _solve_symmetric(system: ndarray) -> None:
    """Gauss's elimination on the upper triangle of ``[H, g]``. The last column becomes ``H^-1 g``."""
    d = len(system)
    for pivot in range(d):
        for j in range(pivot + 1, d):
            ratio = system[pivot, j] / system[pivot, pivot]
            for k in range(j, d + 1):
                system[j, k] -= ratio * system[pivot, k]
    for j in range(d - 1, -1, -1):
        for k in range(j + 1, d):
            system[j, d] -= system[j, k] * system[k, d]
        system[j, d] /= system[j, j]
