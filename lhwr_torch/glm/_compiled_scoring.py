"""The iterations of ``_scoring.iterated``, compiled: each neighbourhood is solved while it is in the cache.

It takes only regular designs, and marks the others.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..support._compiled import compiled, square
from ..support._parallel import over_ranges
from ._compiled_inverse import invert
from ._family import LEAST_VARIANCE, MOST_LOG_MEAN
from ._least_squares import singular_tolerance
from ._outcome import Outcome
from ._stability import (
    DIVERGED_VARIANCE,
    HALVINGS,
    MOST_STEPS,
    MOST_VARIANCE,
    PRIOR_VARIANCE,
    SAFE_STEP,
    STEP_TOLERANCE,
)

_PAIRS_PER_RANGE = 1 << 13
_FAST = {"reassoc", "contract"}


class Scored(NamedTuple):
    linear: Annotated[Tensor, "m K"]
    leverage: Annotated[Tensor, "m K"]  # each row's weight in its own fitted value
    stabilised: Annotated[Tensor, "m"]
    singular: Annotated[Tensor, "m"]  # the other results of such a fit mean nothing


def compiled_scoring(
    design: Annotated[Tensor, "m W P"],
    weights: Annotated[Tensor, "m K"],
    outcome: Outcome,
    constant: Annotated[Tensor, "P"],
    ridge: float,
    start: Annotated[Tensor, "m K"] | None = None,
) -> Scored:
    """``weights`` holds the rows' own too. Of wider designs and outcomes, the first ``K`` rows count.

    The iterations begin at the anchor, or at the ``x' beta`` in ``start``.
    """
    assert outcome.anchor is not None
    m, width = weights.shape
    offset = torch.zeros_like(outcome.y) if outcome.offset is None else outcome.offset
    given = [part.double().contiguous().numpy() for part in (design, weights, outcome.y, offset, outcome.anchor)]
    linear = (outcome.anchor[:, :width] if start is None else start).double().numpy().copy()
    results = [linear, np.zeros((m, width)), np.zeros(m, bool), np.zeros(m, bool)]
    is_free = (constant == 0).numpy()
    settings = is_free, ridge, outcome.family.name == "binomial", singular_tolerance(design.dtype)
    over_ranges(
        lambda a, b: _fit_each(*(part[a:b] for part in given + results), *settings), m, 1 + _PAIRS_PER_RANGE // width
    )
    return Scored(*map(torch.from_numpy, results))


@compiled(error_model="numpy", fastmath=_FAST)
def _fit_each(
    designs: Annotated[ndarray, "m W P"],
    weights: Annotated[ndarray, "m K"],
    y: Annotated[ndarray, "m W"],
    offset: Annotated[ndarray, "m W"],
    anchor: Annotated[ndarray, "m W"],
    linear: Annotated[ndarray, "m K"],
    leverage: Annotated[ndarray, "m K"],
    stabilised: Annotated[ndarray, "m"],
    singular: Annotated[ndarray, "m"],
    is_free: Annotated[ndarray, "P"],
    ridge: float,
    is_binomial: bool,
    tolerance: float,
) -> None:
    size, width = len(is_free), weights.shape[1]
    x, gram, inverse = np.empty((size, width)), np.empty((size, size)), np.empty((size, size))
    penalties, has_constant = ridge * is_free, not is_free.all()
    for t in range(len(weights)):
        for a in range(size):
            center = designs[t, 0, a] if has_constant and is_free[a] else 0.0
            for j in range(width):
                x[a, j] = designs[t, j, a] - center
        _gram(x, weights[t], penalties, inverse)
        if not invert(inverse, tolerance):
            singular[t] = True
            continue
        _gram(x, weights[t], 0 * penalties, gram)
        total = weights[t].sum()
        gram *= min(1.0, weights[t].max()) / total
        rows = weights[t], y[t], offset[t], anchor[t]
        if not _maximise(x, rows, gram, penalties, is_binomial, 0.0, linear[t], leverage[t]):
            stabilised[t], linear[t] = True, anchor[t, :width]
            _maximise(x, rows, gram, penalties, is_binomial, 1 / (PRIOR_VARIANCE * total), linear[t], leverage[t])


@compiled(error_model="numpy", fastmath=_FAST)
def _maximise(
    x: Annotated[ndarray, "P K"],
    rows: tuple[ndarray, ndarray, ndarray, ndarray],
    mean_gram: Annotated[ndarray, "P P"],
    penalties: Annotated[ndarray, "P"],
    is_binomial: bool,
    pull: float,
    linear: Annotated[ndarray, "K"],
    leverage: Annotated[ndarray, "K"],
) -> bool:
    """Starts at ``linear``, fills the last two, and says whether the rows determine the fit."""
    weights, y, offset, anchor = rows
    size, width = x.shape
    precision, pulled, step = np.empty(width), np.empty(width), np.empty(width)
    inverse, score = np.empty((size, size)), np.empty(size)
    for _ in range(MOST_STEPS):
        for j in range(width):
            mean, variance = _moments(linear[j] + offset[j], is_binomial)
            precision[j] = weights[j] * (variance + pull)
            # The precision times the working response.
            pulled[j] = weights[j] * (variance * linear[j] + y[j] - mean + pull * anchor[j])
            step[j] = -linear[j]
        _gram(x, precision, penalties, inverse)
        if not invert(inverse, 0.0):
            return False
        spread = (inverse * mean_gram).sum()
        if spread > DIVERGED_VARIANCE and pull == 0:
            return False
        for a in range(size):
            total = 0.0
            for j in range(width):
                total += x[a, j] * pulled[j]
            score[a] = total
        for a in range(size):
            coefficient = (inverse[a] * score).sum()
            for j in range(width):
                step[j] += coefficient * x[a, j]
        reach = 0.0
        for j in range(width):
            reach = max(reach, abs(step[j]) * (weights[j] > 0))
        share = 1.0 if reach <= SAFE_STEP else _safe_share(rows, linear, step, reach, is_binomial, pull)
        for j in range(width):
            linear[j] += share * step[j]
        if reach < STEP_TOLERANCE:
            leverage[:] = 0.0
            for a in range(size):
                for b in range(size):
                    for j in range(width):
                        leverage[j] += inverse[a, b] * x[a, j] * x[b, j] * precision[j]
            return bool(spread <= MOST_VARIANCE)
    return False


@compiled(error_model="numpy")
def _safe_share(
    rows: tuple[ndarray, ndarray, ndarray, ndarray],
    linear: Annotated[ndarray, "K"],
    step: Annotated[ndarray, "K"],
    reach: float,
    is_binomial: bool,
    pull: float,
) -> float:
    weights, y, offset, anchor = rows

    def loss(share: float) -> float:
        total = 0.0
        for j in range(len(linear)):
            moved = linear[j] + share * step[j]
            full = moved + offset[j] if is_binomial else min(moved + offset[j], MOST_LOG_MEAN)
            cumulant = max(full, 0.0) + math.log1p(math.exp(-abs(full))) if is_binomial else math.exp(full)
            total += weights[j] * (cumulant - y[j] * full + pull * square(moved - anchor[j]) / 2)
        return total

    share, before = 1.0, loss(0.0)
    for _ in range(HALVINGS):
        if share * reach <= SAFE_STEP or loss(share) <= before:
            break
        share /= 2
    return share


@compiled(error_model="numpy", inline="always")
def _moments(linear: float, is_binomial: bool) -> tuple[float, float]:
    if is_binomial:
        odds_against = math.exp(min(-linear, MOST_LOG_MEAN))
        mean = 1 / (1 + odds_against)
        return mean, max(mean * mean * odds_against, LEAST_VARIANCE)
    mean = math.exp(min(linear, MOST_LOG_MEAN))
    return mean, max(mean, LEAST_VARIANCE)


@compiled(error_model="numpy", fastmath=_FAST)
def _gram(
    x: Annotated[ndarray, "P K"], weights: Annotated[ndarray, "K"], penalties: ndarray, out: Annotated[ndarray, "P P"]
) -> None:
    for a in range(len(x)):
        for b in range(a + 1):
            total = 0.0
            for j in range(len(weights)):
                total += weights[j] * x[a, j] * x[b, j]
            out[a, b] = out[b, a] = total
        out[a, a] += penalties[a]
