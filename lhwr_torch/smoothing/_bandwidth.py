"""Bandwidth selection: score the candidates by AICc or cross-validation and keep the best admissible one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..families._outcome import Outcome
from ..geometry._neighbors import NeighborSearch
from ..support._messages import some
from ..support._progress import progress
from ._neighborhoods import differ_by_rounding, reachable_k
from ._regression import Regression
from ._statistics import calibrate

# Budgets, in pairs of a row and a neighbour: for trying every k outright, and for widening the range.
_EXHAUSTIVE_PAIRS = 16_000_000
_BUDGET_PAIRS = 400_000_000
_FIRST_TOP, _PILOT_ROWS = 400, 600
_GRID = 12
# Likelihood fits climb a ladder of k with this ratio, at most this far past the best, and then halve its rungs.
_RUNG, _PAST_BEST, _HALVED_RUNGS = 1.5, 3.0, 3


class Candidate(NamedTuple):
    value: float
    score: float
    reason: str  # why it is inadmissible; empty otherwise


class Selection(NamedTuple):
    best: float
    candidates: list[Candidate]
    notes: list[str]

    @property
    def is_widest(self) -> bool:
        """Whether a search ended on its widest admissible candidate."""
        admissible = [candidate.value for candidate in self.candidates if not candidate.reason]
        return len(self.candidates) > 1 and self.best == admissible[-1]


def smallest_k(regression: Regression) -> int:
    """A compact kernel gives weight to ``k - 1`` rows at a new target, and each local column needs one."""
    smoother = regression.smoother
    if smoother.ridge or not smoother.kernel.compact:
        return 1
    return regression.x.shape[1] * (1 + smoother.degree * smoother.metric.dimension(regression.z)) + 1


def check_k(regression: Regression, k: int) -> None:
    if k < smallest_k(regression) or _reachable(regression, k) < k:
        raise ValueError(f"k={k} is out of range. {_allowed(regression)} Pass such a k, or k=None to search.")


def select_k(regression: Regression, criterion: str, grid: Sequence[int] | None) -> Selection:
    n, low = len(regression.y), smallest_k(regression)
    if grid is not None:
        high = _reachable(regression, max(grid))
        usable = [k for k in grid if low <= k <= high]
        if not usable:
            raise ValueError(f"No k of the grid {some(grid)} is in range. {_allowed(regression)}")
        scored = _score_ks(regression, criterion, usable)
        outside = [Candidate(k, math.inf, "out of range") for k in grid if k not in usable]
        return _choose("k", sorted(scored + outside), [])
    if _reachable(regression, low) < low:
        raise ValueError(f"No k can be searched. {_allowed(regression)}")
    is_small = n**3 <= _BUDGET_PAIRS // 10
    if not regression.outcome.is_gaussian and not is_small:
        return _climb_k(regression, criterion, low)
    if not regression.smoother.kernel.compact and not is_small:
        return _refine_k(regression, criterion, low, _reachable(regression, n - 1))

    top = n - 1 if n * n <= _EXHAUSTIVE_PAIRS else max(_FIRST_TOP, 2 * low)
    # A pilot on a part of the rows finds the range, so that one pass over all of them usually suffices.
    for stride in (n // _PILOT_ROWS, 1) if top < n - 1 else (1,):
        while True:
            high = _reachable(regression, min(top, n - 1))
            scored = _score_ks(regression, criterion, range(low, high + 1), stride)
            best, complete = _best(scored), high < top or top >= n - 1
            if complete or (best is not None and best.value <= 0.7 * top) or 2 * top * n > _BUDGET_PAIRS:
                break
            top *= 2
        if stride > 1 and best is not None:
            top = max(min(top, 2 * int(best.value)), _FIRST_TOP, 2 * low)
    return _choose("k", scored, [f"The search tried every k up to {top}; pass a grid to go further."] * (not complete))


def select_radius(regression: Regression, criterion: str, grid: Sequence[float] | None) -> Selection:
    def score(radii: Iterable[float]) -> list[Candidate]:
        radii = list(radii)
        tried = progress(radii, "Trying radii", len(radii))
        return [_score_fit(regression.with_bandwidth(radius=h), criterion, h) for h in tried]

    if grid is not None:
        return _choose("radius", score(grid), [])
    radii = _radius_range(regression)
    scored = score(radii)
    for _ in range(2):
        best = _best(scored)
        if best is None:
            break
        finite = [c.value for c in scored if c.value < math.inf]
        scored = sorted(scored + score(np.geomspace(*_bracket(finite, best.value), 8)[1:-1]))
    return _choose("radius", scored, ["The radius is the best of a geometric grid, refined twice around its best."])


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
        if (best := _best(scored)) is not None:
            low, high = map(int, _bracket([c.value for c in scored], best.value))
    return _choose("k", scored, ["With this kernel, k is the best of a grid that was refined around its best."])


def _climb_k(regression: Regression, criterion: str, low: int) -> Selection:
    """Each k costs a whole likelihood fit, and a large one costs most."""
    n = len(regression.y)
    top = min(n - 1, max(_FIRST_TOP, 2 * low, _BUDGET_PAIRS // (4 * n)))
    high = _reachable(regression, top)
    ladder = sorted({round(k) for k in np.geomspace(low, high, math.ceil(math.log(high / low, _RUNG)) + 1)})
    scored = _score_ks(regression, criterion, [k for k in ladder if k == low or k * n <= _EXHAUSTIVE_PAIRS])
    for k in ladder[len(scored) :]:
        if (best := _best(scored)) is not None and k > _PAST_BEST * best.value:
            break
        scored += _score_ks(regression, criterion, [k])
    for _ in range(_HALVED_RUNGS):
        if (best := _best(scored)) is None:
            break
        tried = [candidate.value for candidate in scored]
        if fresh := sorted({round((k * best.value) ** 0.5) for k in _bracket(tried, best.value)} - set(tried)):
            scored = sorted(scored + _score_ks(regression, criterion, fresh))
    note = f"k is the best of a grid up to {scored[-1].value}, which was refined around its best."
    return _choose("k", scored, [note if scored[-1].value == n - 1 else f"{note} Pass a grid to go further."])


def _bracket(values: list[float], value: float) -> tuple[float, float]:
    at = min(int(np.searchsorted(values, value)), len(values) - 1)
    return values[max(at - 1, 0)], values[min(at + 1, len(values) - 1)]


def _score_ks(regression: Regression, criterion: str, ks: Sequence[int], stride: int = 1) -> list[Candidate]:
    outcome = regression.outcome
    if outcome.is_gaussian and not regression.smoother.kernel.compact:
        tried = progress(ks, "Trying k", len(ks))
        return [_score_fit(regression.with_bandwidth(k=k), criterion, k) for k in tried]
    from ._likelihood_sums import likelihood_sums
    from ._running_sums import running_sums

    if outcome.is_gaussian:
        sums = running_sums(regression, max(ks), criterion == "cv", stride)
        scores, traces, singular = (part[np.asarray(ks) - 1].tolist() for part in sums)
    else:
        scores, traces, singular = (part.tolist() for part in likelihood_sums(regression, ks, criterion == "cv"))
    if criterion == "aicc":
        scores = [outcome.criteria(deviance, trace).aicc for deviance, trace in zip(scores, traces, strict=True)]
    return [_candidate(*row, criterion) for row in zip(ks, scores, singular, strict=True)]


def _score_fit(regression: Regression, criterion: str, value: float) -> Candidate:
    fitted = calibrate(regression)[0]
    return _candidate(value, getattr(fitted.stats, criterion), int(fitted.estimates.irregular.sum()), criterion)


def _candidate(value: float, score: float, singular: float, criterion: str) -> Candidate:
    if singular:
        return Candidate(value, math.inf, f"{int(singular)} singular local fit(s): too few distinct neighbours")
    if not score < math.inf:
        reason = "n - tr S - 2 <= 0" if criterion == "aicc" else "a leave-one-out fit is singular"
        return Candidate(value, math.inf, reason)
    return Candidate(value, score, "")


def _best(candidates: list[Candidate]) -> Candidate | None:
    return min((c for c in candidates if not c.reason), key=lambda c: c.score, default=None)


def _choose(name: str, candidates: list[Candidate], notes: list[str]) -> Selection:
    best = _best(candidates)
    if best is None:
        widest = candidates[-1]
        raise ValueError(
            f"No candidate {name} is admissible; at {name}={widest.value:g}: {widest.reason}. Offer wider ones, "
            f"drop a rare or collinear column, pass a ridge, or fix one {name} to see the fits at fault."
        )
    admissible = [c.value for c in candidates if not c.reason]
    if len(candidates) > 1 and best.value == admissible[-1]:
        notes.append(f"{name}={best.value:g} is on the upper bound of the search.")
    elif len(candidates) > 1 and best.value == admissible[0]:
        notes.append(f"{name}={best.value:g} is on the lower bound of the admissible candidates.")
    return Selection(best.value, candidates, notes)


def workable_k(regression: Regression) -> int | None:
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
