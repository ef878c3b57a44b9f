"""Several runs from different starts, and whether they agree. See "The link likelihood" in docs/methods.md."""

import math
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse, special
from torch import Tensor

from lhwr_torch.internal import POOLING_REMEDY, Caveat, Risk

from ..shared._layout import Run
from ..shared._starts import spectral_start, strain_start
from ._ascent import ascend, improve, with_first_link
from ._growing import grow
from ._model import Likelihood, State
from ._pair_terms import distances

_STARTS = (("spectral", spectral_start), ("strain", strain_start))
_FIRST_ROUNDS, _LATER_ROUNDS, _LAST_STEPS = 4, 6, 60
_FAR_BEHIND = 1.5  # as a ratio of negative log-likelihoods
_KEPT_LINKS = 0.7  # the share from which a restart takes its start


class Search(NamedTuple):
    best: State
    runs: list[Run]
    notes: list[str]


class Begun(NamedTuple):
    """A run after its first rounds."""

    start: str
    state: State


def best_of_starts(likelihood: Likelihood, dim: int, restarts: int) -> Search:
    """Run from each kind of start, and beyond two dimensions also from the best layout in two."""
    begun = first_runs(likelihood, dim)
    if dim > 2:
        flat = most_likely(likelihood, first_runs(likelihood, 2))
        begun.append(Begun("grown", grow(likelihood, flat, dim)))
    return best_of_runs(likelihood, begun, restarts)


def first_runs(likelihood: Likelihood, dim: int) -> list[Begun]:
    links, rng = likelihood.source.links, likelihood.rng
    if likelihood.source.scanned:
        return [Begun(name, begin(likelihood, start(links, dim, rng))) for name, start in _STARTS]
    # In the largest graphs, a round is too dear for a start that is far behind another.
    states = {name: _most_likely_layout(likelihood, start(links, dim, rng)) for name, start in _STARTS}
    losses = {name: -likelihood.rough_value(state) for name, state in states.items()}
    is_hopeless = {name: loss > _FAR_BEHIND * min(losses.values()) for name, loss in losses.items()}
    return [
        Begun(name, state if is_hopeless[name] else improve(likelihood, state, 1)) for name, state in states.items()
    ]


def most_likely(likelihood: Likelihood, begun: list[Begun]) -> State:
    return max((run.state for run in begun), key=likelihood.value)


def best_of_runs(likelihood: Likelihood, begun: list[Begun], restarts: int, prefers_first: bool = False) -> Search:
    """Add the restarts, and finish the runs that are about as likely as the best.

    Restarts take the kinds of start in turn, on a random part of the links. With ``prefers_first``, the first run is
    always finished, and is kept unless another is clearly more likely.
    """
    links, rng = likelihood.source.links, likelihood.rng
    names, states = [run.start for run in begun], [run.state for run in begun]
    dim = states[0].q.shape[1]
    for restart in range(restarts):
        name, start = _STARTS[restart % len(_STARTS)]
        names.append(name)
        states.append(begin(likelihood, start(_thinned(links, rng), dim, rng)))

    # The log-likelihood of draws from the posterior varies by about this much.
    tolerance = max(3.0, math.sqrt(states[0].q.numel()))
    early_values = [likelihood.value(state) for state in states]
    for run, value in enumerate(early_values):
        if value >= max(early_values) - tolerance or (prefers_first and run == 0):
            states[run] = finish(likelihood, states[run])

    values = [likelihood.value(state) for state in states]
    best = states[0 if prefers_first and values[0] >= max(values) - tolerance else int(np.argmax(values))]
    runs = [
        Run(start=name, log_likelihood=value, separation=_separation(likelihood, best, state))
        for name, value, state in zip(names, values, states, strict=True)
    ]
    # The margin is wider here, because a run that was not finished would still have gained.
    return Search(best, runs, _notes_on_rivals(runs, margin=2 * tolerance))


def begin(likelihood: Likelihood, layouts: Iterable[Annotated[Tensor, "N d"]]) -> State:
    """The first rounds of a run, from the most likely of a start's layouts."""
    # On a large graph a poor start shows at once, and is costly to follow.
    rounds = 1 if likelihood.source.stride > 1 else _FIRST_ROUNDS
    return improve(likelihood, _most_likely_layout(likelihood, layouts), rounds)


def _most_likely_layout(likelihood: Likelihood, layouts: Iterable[Annotated[Tensor, "N d"]]) -> State:
    return max((with_first_link(likelihood, q) for q in layouts), key=likelihood.rough_value)


def finish(likelihood: Likelihood, state: State) -> State:
    """The rest of a run."""
    return ascend(likelihood, improve(likelihood, state, _LATER_ROUNDS), _LAST_STEPS)


def _notes_on_rivals(runs: list[Run], margin: float) -> list[str]:
    highest = max(run["log_likelihood"] for run in runs)
    rivals = [run for run in runs if run["log_likelihood"] >= highest - margin and run["separation"] > 1]
    if not rivals:
        return []
    problem = (
        f"Training ran from {len(runs)} starts, and {len(rivals)} ended in a different embedding that explains "
        "the links about as well as this one. The intervals do not cover that choice."
    )
    return [Caveat(Risk.COVERAGE, problem, POOLING_REMEDY)]


def _thinned(links: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    upper = sparse.triu(links, format="csr")
    upper.data = upper.data * (rng.random(upper.nnz) < _KEPT_LINKS)
    upper.eliminate_zeros()
    return (upper + upper.T).tocsr()


def _separation(likelihood: Likelihood, first: State, second: State) -> float:
    """How far apart two states are, in units of the distance to a typical draw from the Laplace covariance.

    The symmetric Kullback-Leibler divergence of their links is the squared distance in the Fisher metric, and
    about ``N d`` for such a draw. See "The link likelihood" in docs/methods.md.
    """
    if first is second:
        return 0.0
    pairs = likelihood.terms(first).pairs

    def log_odds(state: State) -> Annotated[np.ndarray, "pairs"]:
        points, nodes = likelihood.charts(state)
        return state.a - state.b * distances(points, nodes, pairs)

    odds_first, odds_second = log_odds(first), log_odds(second)
    probability_gap = special.expit(odds_first) - special.expit(odds_second)
    divergence = (pairs.weight * probability_gap * (odds_first - odds_second)).sum()
    return math.sqrt(divergence / first.q.numel())
