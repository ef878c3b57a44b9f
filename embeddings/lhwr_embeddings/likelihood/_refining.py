"""Refine given points, and measure what they lacked. See "Refining given points" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from lhwr_torch.internal import Caveat, Risk

from ..shared._layout import Run
from ..shared._manifolds import within_limit
from ._ascent import ascend, with_first_link
from ._model import Likelihood, State
from ._restarts import Begun, Search, begin, best_of_runs, first_runs

# Other tools' points have another scale, so the radii are also tried at these multiples.
_SIZES = (1.0, 0.25, 0.5, 2.0, 4.0)
_SETTLING_STEPS, _LINK_STEPS = 120, 20
# Points are near an optimum if they fall short of it by half as much as the true positions do on average.
_NEAR_PER_COORDINATE, _LEAST_NEAR = 0.25, 3.0
_FALSE_ALARM_RATE = 0.001


class Refined(NamedTuple):
    search: Search
    shortfall: float  # of the given points' log-likelihood


def chance_shortfall(q: Annotated[Tensor, "N d"]) -> float:
    """The most that chance explains. By Wilks' theorem, twice the true positions' shortfall is chi-squared.

    Its degrees of freedom are the coordinates, less those of the isometries, which the links cannot see.
    """
    n, dim = len(q), min(q.shape[1], len(q) - 1)
    return float(chdtri(n * dim - dim * (dim + 1) // 2, _FALSE_ALARM_RATE)) / 2


def refine(likelihood: Likelihood, q: Annotated[Tensor, "N d"], restarts: int = 0) -> Refined:
    """Points near an optimum only settle into it. Others get a whole run, and must beat the usual starts."""
    given = with_fitted_link(likelihood, q)
    before = likelihood.value(given)
    settled = ascend(likelihood, given, _SETTLING_STEPS)
    after = likelihood.value(settled)
    is_near = after - before <= max(_LEAST_NEAR, _NEAR_PER_COORDINATE * q.numel())
    if is_near and not restarts and _has_spread(q):
        return Refined(
            Search(settled, [Run(start="given", log_likelihood=after, separation=0.0)], []), max(0, after - before)
        )
    layouts = [settled.q, *(within_limit(size * q) for size in _SIZES)]
    begun = [Begun("given", begin(likelihood, layouts)), *first_runs(likelihood, q.shape[1])]
    search = best_of_runs(likelihood, begun, restarts, prefers_first=True)
    notes = search.notes
    if search.runs[0]["separation"] > 0:
        notes = [*notes, "The given start led to a clearly worse optimum than a fresh one, which was kept instead."]
    return Refined(search._replace(notes=notes), max(0, likelihood.value(search.best) - before))


def with_fitted_link(likelihood: Likelihood, q: Annotated[Tensor, "N d"]) -> State:
    return with_first_link(likelihood, q, _LINK_STEPS)


def _has_spread(q: Annotated[Tensor, "N d"]) -> bool:
    """Points that coincide feel no gradient, and would pass for an optimum."""
    return 2 * len(torch.unique(q, dim=0)) > len(q)


def shortfall_caveat(shortfall: float, q: Annotated[Tensor, "N d"]) -> Caveat:
    problem = (
        f"These points explain the links worse than refined ones do, by {shortfall:.0f} in log-likelihood, where "
        f"the chance errors that a covariance counts explain up to {chance_shortfall(q):.0f}. Intervals on these "
        "points leave out that error, and can be far too narrow."
    )
    remedy = f"Refine them with LorentzEmbedder(dim={q.shape[1]}, objective='likelihood').fit(graph, start=embedding)."
    return Caveat(Risk.COVERAGE, problem, remedy)
