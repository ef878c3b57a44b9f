"""Several runs from different starts, and whether they agree. See "The link likelihood" in docs/methods.md."""

import math
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse, special
from torch import Tensor

from ..shared._layout import Run
from ..shared._starts import spectral_start, strain_start
from ._ascent import ascend, improve, with_best_link
from ._model import Likelihood, State
from ._pair_terms import distances

_STARTS = (("spectral", spectral_start), ("strain", strain_start))
_FIRST_ROUNDS, _LATER_ROUNDS, _LAST_STEPS = 4, 6, 60
_KEPT_LINKS = 0.7  # the share from which a restart takes its start


class Search(NamedTuple):
    best: State
    runs: list[Run]
    notes: list[str]


def best_of_starts(likelihood: Likelihood, dim: int, restarts: int) -> Search:
    """Begin a run from each start, and finish those that are about as likely as the best.

    Each kind of start runs once on the graph. Restarts take the kinds in turn, on a random part of the links.
    """
    links, rng = likelihood.source.links, likelihood.rng
    names, states = [], []
    for run in range(len(_STARTS) + restarts):
        name, start = _STARTS[run % len(_STARTS)]
        seen = links if run < len(_STARTS) else _thinned(links, rng)
        names.append(name)
        states.append(_begin(likelihood, start(seen, dim, rng)))

    # The log-likelihood of draws from the posterior varies by about this much.
    tolerance = max(3.0, math.sqrt(states[0].q.numel()))
    early_values = [likelihood.value(state) for state in states]
    for run, value in enumerate(early_values):
        if value >= max(early_values) - tolerance:
            states[run] = _finish(likelihood, states[run])

    values = [likelihood.value(state) for state in states]
    best = states[int(np.argmax(values))]
    runs = [
        Run(start=name, log_likelihood=value, separation=_separation(likelihood, best, state))
        for name, value, state in zip(names, values, states, strict=True)
    ]
    # The margin is wider here, because a run that was not finished would still have gained.
    return Search(best, runs, _notes_on_rivals(runs, margin=2 * tolerance))


def _begin(likelihood: Likelihood, layouts: Iterable[Annotated[Tensor, "N d"]]) -> State:
    """The first rounds of a run, from the most likely of a start's layouts."""
    links = likelihood.source.links
    density = links.nnz / links.shape[0] ** 2
    # Each fit of (a, b) begins at the model in which distance does not matter.
    log_odds = math.log(density / (1 - density))
    candidates = (with_best_link(likelihood, State(q, a=log_odds, b=0.0)) for q in layouts)
    # On a large graph a poor start shows at once, and is costly to follow.
    rounds = 1 if likelihood.source.stride > 1 else _FIRST_ROUNDS
    return improve(likelihood, max(candidates, key=likelihood.rough_value), rounds)


def _finish(likelihood: Likelihood, state: State) -> State:
    """The rest of a run."""
    return ascend(likelihood, improve(likelihood, state, _LATER_ROUNDS), _LAST_STEPS)


def _notes_on_rivals(runs: list[Run], margin: float) -> list[str]:
    highest = max(run["log_likelihood"] for run in runs)
    rivals = [run for run in runs if run["log_likelihood"] >= highest - margin and run["separation"] > 1]
    if not rivals:
        return []
    return [
        f"{len(rivals)} of the other {len(runs) - 1} run(s) ended in a different embedding of similar likelihood "
        f"(within {margin:.0f}). The intervals describe one of them: compare the results under other seeds."
    ]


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
    if not pairs.mirrored:
        divergence = divergence / 2  # each pair was met from both of its ends
    return math.sqrt(divergence / first.q.numel())
