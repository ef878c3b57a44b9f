"""Refine given points, and measure what they lacked. See "Refining given points" in docs/methods.md."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from lhwr_torch.internal import Caveat, Risk, warn

from ..shared._layout import Run
from ..shared._manifolds import within_limit
from ._ascent import ascend, with_first_link
from ._model import Likelihood, State
from ._restarts import Begun, Search, begin, best_of_runs, finish, first_runs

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
    if likelihood.given is not None:
        return _refine_under_prior(likelihood, given)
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


def _refine_under_prior(likelihood: Likelihood, given: State) -> Refined:
    """The usual starts have another orientation than the prior, so there is one run. The shortfall counts both."""
    best = finish(likelihood, ascend(likelihood, given, _SETTLING_STEPS))
    after, before = (likelihood.value(each) - float(likelihood.given_losses(each.q).sum()) for each in (best, given))
    run = Run(start="given", log_likelihood=likelihood.value(best), separation=0.0)
    return Refined(Search(best, [run], []), max(0, after - before))


def prior_misfit(likelihood: Likelihood, state: State) -> tuple[float, list[str]]:
    """What the links and the prior each lose by their compromise, and a caveat if that is more than chance explains."""
    of_links = replace(likelihood, given=None)
    shortfall = of_links.value(ascend(of_links, state, _SETTLING_STEPS)) - of_links.value(state)
    misfit = max(0, shortfall) + float(likelihood.given_losses(state.q).sum())
    if misfit <= chance_shortfall(state.q):
        return misfit, []
    problem = (
        f"The prior's points and the links disagree by {misfit:.0f} in log-likelihood, where chance explains up to "
        f"{chance_shortfall(state.q):.0f}. So the prior claims too much, and the intervals can be too narrow."
    )
    remedy = "Widen its covariance until this passes. One from a model's weights alone is usually far too small."
    warn(caveat := Caveat(Risk.COVERAGE, problem, remedy))
    return misfit, [caveat]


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
    remedy += " To keep what node features say, pass points with their errors as prior= instead."
    return Caveat(Risk.COVERAGE, problem, remedy)
