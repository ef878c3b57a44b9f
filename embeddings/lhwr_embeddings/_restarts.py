"""Several runs from different starts, and whether they agree."""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from ._likelihood import Likelihood, State
from ._pair_terms import distances
from ._starts import spectral_start, strain_start

_STARTS = {"spectral": spectral_start, "strain": strain_start}
_FIRST_ROUNDS, _LATER_ROUNDS, _LAST_STEPS = 4, 6, 60
_KEPT_LINKS = 0.7


def best_of_starts(likelihood: Likelihood, dim: int, restarts: int) -> tuple[State, list[dict[str, Any]], list[str]]:
    """The best state, a record of each run, and a note if a rival is nearly as likely.

    Each kind of start runs once on the graph. Restarts take the kinds in turn, on a random part of the links.
    """
    links, names = likelihood.source.links, [list(_STARTS)[i % 2] for i in range(2 + restarts)]
    density, states = links.nnz / links.shape[0] ** 2, []
    # On a large graph a poor start shows at once, and is costly to follow.
    first_rounds = 1 if likelihood.source.stride > 1 else _FIRST_ROUNDS
    for i, name in enumerate(names):
        starts = _STARTS[name](links if i < 2 else _thinned(links, likelihood.rng), dim, likelihood.rng)
        sizes = (likelihood.with_best_link(State(q, math.log(density / (1 - density)), 0.0)) for q in starts)
        states.append(likelihood.improve(max(sizes, key=likelihood.rough_value), first_rounds))

    # The log-likelihood of draws from the posterior varies by about this much.
    values, tolerance = list(map(likelihood.value, states)), max(3.0, math.sqrt(states[0].q.numel()))
    for i, value in enumerate(values):
        if value >= max(values) - tolerance:
            states[i] = likelihood.ascend(likelihood.improve(states[i], _LATER_ROUNDS), _LAST_STEPS)
    values = list(map(likelihood.value, states))
    best = states[int(np.argmax(values))]
    gaps = [_separation(likelihood, best, state) for state in states]
    runs = [{"start": n, "log_likelihood": v, "separation": g} for n, v, g in zip(names, values, gaps, strict=True)]
    # The margin is wider here, because a run that was not finished would still have gained.
    rivals = [gap for value, gap in zip(values, gaps, strict=True) if value >= max(values) - 2 * tolerance and gap > 1]
    note = (
        f"{len(rivals)} of the other {len(runs) - 1} run(s) ended in a different embedding of similar likelihood "
        f"(within {2 * tolerance:.0f}). The intervals describe one of them: compare the results under other seeds."
    )
    return best, runs, [note] * bool(rivals)


def _thinned(links: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    upper = sparse.triu(links, format="csr")
    upper.data = upper.data * (rng.random(upper.nnz) < _KEPT_LINKS)
    upper.eliminate_zeros()
    return (upper + upper.T).tocsr()


def _separation(likelihood: Likelihood, first: State, second: State) -> float:
    """How far apart two states are, in units of the distance to a typical draw from the Laplace covariance.

    The symmetric Kullback-Leibler divergence of their links is the squared distance in the Fisher metric.
    """
    if first is second:
        return 0.0
    points, _, pairs = likelihood.pairs(first)
    others = likelihood.charts(second)[0]
    odds = first.a - first.b * distances(points, points, pairs), second.a - second.b * distances(others, others, pairs)
    divergence = (pairs.weight * np.subtract(*map(special.expit, odds)) * np.subtract(*odds)).sum()
    return math.sqrt(divergence / (1 if pairs.mirrored else 2) / first.q.numel())
