"""Estimate the best ``k`` of a large table from a sample of its fits. See "The search for k" in docs/methods.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...support._notes import Caveat, Risk
from .._neighborhoods import Neighborhoods
from .._regression import Regression
from ._candidates import Candidate, Selection, Sums, best_of, candidates_of, choose

_FIRST_K, _PILOT_FITS = 128, 400
_ROWS_PER_FIT, _FEWEST_FITS, _MOST_FITS = 30, 1500, 8000
# A fit's cell reaches this share of the middle candidate's radius, and holds at most this share of the smallest k.
_CELL_RADIUS, _CELL_SHARE = 1 / 4, 1 / 8
# In pairs of a row and a neighbour: the longest fit that nobody asked for, and how far the pilot looks past its k.
_LONGEST_FIT, _LIKELIHOOD_COST, _BEYOND = 1_000_000_000, 4, 64


def estimate_k(regression: Regression, criterion: str, low: int, high: int) -> Selection | None:
    """None where the sample has no admissible candidate."""
    n = len(regression.y)
    if high < 4 * low:
        return None
    cost = n if regression.outcome.is_gaussian else _LIKELIHOOD_COST * n
    affordable = min(high, max(_LONGEST_FIT // cost, 4 * low))
    order = torch.from_numpy(np.random.default_rng(0).permutation(n))
    limits = low, min(high, _BEYOND * affordable)
    scored = _climb(regression, criterion, order[:_PILOT_FITS], max(_FIRST_K, 4 * low), 2.0, limits)
    if (best := _vertex(scored)) is None:
        return None
    count = _PILOT_FITS
    if best.value <= 2 * affordable:
        count = min(max(n // _ROWS_PER_FIT, _FEWEST_FITS), _MOST_FITS)
        scored = _climb(regression, criterion, order[:count], best.value, 2**0.5, limits)
        if (best := _vertex(scored)) is None:
            return None
    notes = [f"k and its scores are estimates, from the fits at {count} rows. A grid of k is scored exactly."]
    if best.value > affordable:
        return Selection(affordable, scored, [*notes, _held_back(affordable, int(best.value))], is_estimate=True)
    with_best = sorted({candidate.value: candidate for candidate in [*scored, best]}.values())
    return choose("k", with_best, notes)._replace(is_estimate=True)


def _held_back(k: int, best: int) -> Caveat:
    problem = (
        f"To save time, k is {k}, although the best is about {best}. The estimates are about {(best / k) ** 0.5:.1f} "
        "times as noisy as they could be."
    )
    return Caveat(Risk.PRECISION, problem, f"Pass k={best} (--k {best}). That fit takes {best / k:.1f} times as long.")


def _climb(
    regression: Regression,
    criterion: str,
    sample: Annotated[Tensor, "m"],
    middle: float,
    ratio: float,
    limits: tuple[int, int],
) -> list[Candidate]:
    """Five candidates in this ``ratio``, which move on while the best is the first or the last."""
    direction = 0
    while True:
        ks = sorted({int(np.clip(round(middle * ratio**power), *limits)) for power in range(-2, 3)})
        sums = _cell_sums(regression, sample, ks, leave_out=criterion == "cv")
        scored = candidates_of(ks, sums, regression.outcome, criterion)
        best = (best_of(scored) or scored[-1]).value
        step = int(best == ks[-1]) - int(best == ks[0])
        if step == 0 or step == -direction or best in limits:
            return scored
        middle, direction = best, step


def _vertex(scored: list[Candidate]) -> Candidate | None:
    """The lowest point of the parabola in ``log k`` through the best candidate and its neighbours."""
    if (best := best_of(scored)) is None:
        return None
    at = scored.index(best)
    three = scored[max(at - 1, 0) : at + 2]
    if len(three) < 3 or any(candidate.reason or not np.isfinite(candidate.score) for candidate in three):
        return best
    parabola = np.polyfit(np.log([c.value for c in three]), [c.score - best.score for c in three], 2)
    if not parabola[0] > 0:
        return best
    lowest = -parabola[1] / (2 * parabola[0])
    return Candidate(round(np.exp(lowest)), best.score + float(np.polyval(parabola, lowest)), "")


def _cell_sums(regression: Regression, sample: Annotated[Tensor, "m"], ks: Sequence[int], leave_out: bool) -> Sums:
    """Totals over all rows, estimated from how each sampled fit predicts its *cell*: the rows closest to its target.

    A single response for each fit would be far too noisy to tell the candidates apart.
    """
    top = ks[-1]
    regression = regression.with_bandwidth(k=top)
    smoother, targets = regression.smoother, regression.targets(regression.z[sample])

    def sums(near: Neighborhoods) -> np.ndarray:
        rows, x, here = near.gather(regression.rows), near.gather(regression.x), targets[near.targets]
        outcome, squared = regression.outcome.map(near.gather), smoother.metric.from_separation(near.separation)

        def squared_radius(k: int) -> Annotated[Tensor, "m 1"]:
            return squared.gather(1, near.edge - (top - k))

        reach = _CELL_RADIUS**2 * squared_radius(ks[len(ks) // 2])
        in_cell = squared < reach.minimum(squared_radius(1 + int(_CELL_SHARE * ks[0])))
        size = int(in_cell.sum(1).max())
        share = (in_cell / in_cell.sum(1, keepdim=True).to(squared))[:, :size]
        of_cell = outcome.map(lambda part: part[:, :size])
        if leave_out:
            near = replace(near, included=~in_cell)

        def totals(k: int) -> list[float]:
            narrower = near.narrowed(top - k)
            first = slice(None), slice(narrower.index.shape[1])
            given = x[first], outcome.map(lambda part: part[first]), rows[first], here, regression.constant
            fits = smoother.local_fits(narrower, *given)
            deviance = of_cell.deviance((x[:, :size] @ fits.coefficients()[..., None])[..., 0])
            leverage = ((x[:, :size] @ fits.system.inverse) * fits.system.weighted[:, :size]).sum(2)
            return [float((share * deviance).sum()), float((share * leverage).sum()), int(fits.system.singular.sum())]

        return np.transpose([totals(k) for k in ks])

    found = np.sum(regression.map_blocks(sums, targets, f"Trying k up to {top}"), 0)
    return Sums(*found * len(regression.y) / len(sample))
