"""Bandwidth selection: score the candidates by AICc or cross-validation and keep the best admissible one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ...geometry._neighbors import NeighborSearch
from ...glm._outcome import Outcome
from ...support._messages import some
from ...support._progress import progress
from .._neighborhoods import differ_by_rounding, reachable_k
from .._regression import Regression
from .._statistics import calibrate
from ._candidates import Candidate, Selection, Sums, best_of, candidate_of, candidates_of, choose
from ._sampled_search import estimate_k

# Budgets, in pairs of a row and a neighbour: for trying every k outright, and for widening the range.
_EXHAUSTIVE_PAIRS = 16_000_000
_BUDGET_PAIRS = 400_000_000
_FIRST_TOP, _PILOT_ROWS = 400, 600
_SAMPLED_PAST = 20_000  # rows; likelihood fits have no running sums, and sample from a quarter of that
_GRID = 12
# Likelihood fits climb a ladder of k with this ratio, at most this far past the best, and then halve its rungs.
_RUNG, _PAST_BEST, _HALVED_RUNGS = 1.5, 3.0, 3


def smallest_k(regression: Regression) -> int:
    """A compact kernel gives weight to ``k - 1`` rows at a new target, and each local column needs one."""
    smoother = regression.smoother
    if smoother.ridge or not smoother.kernel.compact:
        return 1
    return regression.x.shape[1] * (1 + smoother.degree * smoother.metric.dimension(regression.z)) + 1


def check_k(regression: Regression, k: int) -> None:
    if k < smallest_k(regression) or _reachable(regression, k) < k:
        raise ValueError(f"k={k} is out of range. {_allowed(regression)} Pass such a k, or k=None to search.")


def select_k(regression: Regression, criterion: str, grid: Sequence[int] | None, may_sample: bool = True) -> Selection:
    n, low = len(regression.y), smallest_k(regression)
    if grid is not None:
        high = _reachable(regression, max(grid))
        usable = [k for k in grid if low <= k <= high]
        if not usable:
            raise ValueError(f"No k of the grid {some(grid)} is in range. {_allowed(regression)}")
        scored = _score_ks(regression, criterion, usable)
        outside = [Candidate(k, math.inf, "out of range") for k in grid if k not in usable]
        return choose("k", sorted(scored + outside), [])
    if _reachable(regression, low) < low:
        raise ValueError(f"No k can be searched. {_allowed(regression)}")
    is_large = n > (_SAMPLED_PAST if regression.outcome.is_gaussian else _SAMPLED_PAST // 4)
    if may_sample and is_large and regression.smoother.kernel.compact:
        estimate = estimate_k(regression, criterion, low, _reachable(regression, n // 2))
        if estimate is not None:
            return estimate
    is_small = n**3 <= _BUDGET_PAIRS // 10
    if not regression.outcome.is_gaussian and not is_small:
        return _climb_k(regression, criterion, low)
    if not regression.smoother.kernel.compact and not is_small:
        return _refine_k(regression, criterion, low, _reachable(regression, n - 1))

    return _sweep_k(regression, criterion, low)


def _sweep_k(regression: Regression, criterion: str, low: int) -> Selection:
    """Every k up to a top, which doubles while the best is near it."""
    n = len(regression.y)
    top = n - 1 if n * n <= _EXHAUSTIVE_PAIRS else max(_FIRST_TOP, 2 * low)
    # A pilot on a part of the rows finds the range, so that one pass over all of them usually suffices.
    for stride in (n // _PILOT_ROWS, 1) if top < n - 1 else (1,):
        while True:
            high = _reachable(regression, min(top, n - 1))
            scored = _score_ks(regression, criterion, range(low, high + 1), stride)
            best, complete = best_of(scored), high < top or top >= n - 1
            if complete or (best is not None and best.value <= 0.7 * top) or 2 * top * n > _BUDGET_PAIRS:
                break
            top *= 2
        if stride > 1 and best is not None:
            top = max(min(top, 2 * int(best.value)), _FIRST_TOP, 2 * low)
    notes = [] if complete else [f"The search tried every k up to {top}; pass a grid to go further."]
    return choose("k", scored, notes)


def select_radius(regression: Regression, criterion: str, grid: Sequence[float] | None) -> Selection:
    def score(radii: Iterable[float]) -> list[Candidate]:
        radii = list(radii)
        tried = progress(radii, "Trying radii", len(radii))
        return [_score_fit(regression.with_bandwidth(radius=h), criterion, h) for h in tried]

    if grid is not None:
        return choose("radius", score(grid), [])
    radii = _radius_range(regression)
    scored = score(radii)
    for _ in range(2):
        best = best_of(scored)
        if best is None:
            break
        finite = [c.value for c in scored if c.value < math.inf]
        scored = sorted(scored + score(np.geomspace(*_bracket(finite, best.value), 8)[1:-1]))
    return choose("radius", scored, ["The radius is the best of a geometric grid, refined twice around its best."])


def _radius_range(regression: Regression) -> list[float]:
    """From a typical distance to a few neighbours up to the most neighbours that the budget allows."""
    metric, n = regression.smoother.metric, len(regression.y)
    width = min(n, max(_FIRST_TOP, _BUDGET_PAIRS // (4 * _GRID * n)))
    sample = regression.targets()[:: max(1, n // 1000)]
    distances = metric.from_separation(NeighborSearch(metric, regression.rows).nearest(sample, width)[0]).sqrt()
    near = distances[:, min(smallest_k(regression), width - 1)]
    if not distances.max() > 0:
        raise ValueError(f"No radius can be searched. {_allowed(regression)}")
    low = float(torch.maximum(near.median(), distances[distances > 0].min()))
    low /= 1 if regression.smoother.kernel.compact else 4
    if width < n:
        return np.geomspace(low, max(float(distances[:, -1].median()), 2 * low), 2 * _GRID).tolist()
    return [*np.geomspace(low, 2 * float(distances.max()), 2 * _GRID).tolist(), math.inf]


def _refine_k(regression: Regression, criterion: str, low: int, high: int) -> Selection:
    """Without running sums each k costs a whole fit, so zoom in on the best of a geometric grid."""
    scored: list[Candidate] = []
    while fresh := sorted({round(k) for k in np.geomspace(low, high, _GRID)} - {c.value for c in scored}):
        scored = sorted(scored + _score_ks(regression, criterion, fresh))
        if (best := best_of(scored)) is not None:
            low, high = map(int, _bracket([c.value for c in scored], best.value))
    return choose("k", scored, ["With this kernel, k is the best of a grid that was refined around its best."])


def _climb_k(regression: Regression, criterion: str, low: int) -> Selection:
    """Each k costs a whole likelihood fit, and a large one costs most."""
    n = len(regression.y)
    top = min(n - 1, max(_FIRST_TOP, 2 * low, _BUDGET_PAIRS // (4 * n)))
    high = _reachable(regression, top)
    ladder = sorted({round(k) for k in np.geomspace(low, high, math.ceil(math.log(high / low, _RUNG)) + 1)})
    scored = _score_ks(regression, criterion, [k for k in ladder if k == low or k * n <= _EXHAUSTIVE_PAIRS])
    for k in ladder[len(scored) :]:
        if (best := best_of(scored)) is not None and k > _PAST_BEST * best.value:
            break
        scored += _score_ks(regression, criterion, [k])
    for _ in range(_HALVED_RUNGS):
        if (best := best_of(scored)) is None:
            break
        tried = [candidate.value for candidate in scored]
        if fresh := sorted({round((k * best.value) ** 0.5) for k in _bracket(tried, best.value)} - set(tried)):
            scored = sorted(scored + _score_ks(regression, criterion, fresh))
    note = f"k is the best of a grid up to {scored[-1].value}, which was refined around its best."
    return choose("k", scored, [note if scored[-1].value == n - 1 else f"{note} Pass a grid to go further."])


def _bracket(values: list[float], value: float) -> tuple[float, float]:
    at = min(int(np.searchsorted(values, value)), len(values) - 1)
    return values[max(at - 1, 0)], values[min(at + 1, len(values) - 1)]


def _score_ks(regression: Regression, criterion: str, ks: Sequence[int], stride: int = 1) -> list[Candidate]:
    outcome = regression.outcome
    if outcome.is_gaussian and not regression.smoother.kernel.compact:
        tried = progress(ks, "Trying k", len(ks))
        return [_score_fit(regression.with_bandwidth(k=k), criterion, k) for k in tried]
    from .._likelihood_sums import likelihood_sums
    from ._running_sums import running_sums

    if outcome.is_gaussian:
        every = running_sums(regression, max(ks), criterion == "cv", stride)
        sums = Sums(*(part[np.asarray(ks) - 1] for part in every))
    else:
        sums = likelihood_sums(regression, ks, criterion == "cv")
    return candidates_of(ks, sums, outcome, criterion)


def _score_fit(regression: Regression, criterion: str, value: float) -> Candidate:
    fitted = calibrate(regression)[0]
    return candidate_of(value, getattr(fitted.stats, criterion), int(fitted.estimates.irregular.sum()), criterion)


def smallest_regular_k(regression: Regression) -> int | None:
    """The smallest k at which no fit at the rows is singular, if the budget finds one."""
    n, low = len(regression.y), max(smallest_k(regression), (regression.smoother.k or 0) + 1)
    if not regression.smoother.kernel.compact:
        return None
    from ._running_sums import running_sums

    # The design alone decides, whatever the family.
    regression = replace(regression, outcome=Outcome(regression.y, weights=regression.outcome.weights))
    top = 4 * low
    while top * n <= _BUDGET_PAIRS // 4 and (high := _reachable(regression, min(top, n - 1))) >= low:
        regular = np.flatnonzero(running_sums(regression, high, False).singular[low - 1 :] == 0)
        if len(regular):
            return low + int(regular[0])
        if high < top:
            break
        top *= 4
    return None


def _reachable(regression: Regression, k: int) -> int:
    return reachable_k(regression.smoother.metric, regression.rows, regression.targets(), k)


def _allowed(regression: Regression) -> str:
    n, low = len(regression.y), smallest_k(regression)
    high = _reachable(regression, n)
    rule = f"The model needs k >= {low}, and the {n} rows allow k <= {high}, since k counts rows at a positive distance"
    if high == 0 and differ_by_rounding(regression.smoother.metric, regression.rows):
        return f"{rule}: the locations differ by no more than their rounding. Move them nearer to the origin."
    if high == 0:
        return f"{rule}: all locations are identical. Check the locations."
    return f"{rule}: {low} <= k <= {high}." if low <= high else f"{rule}. Use fewer columns or more locations."
