"""Choose the dimension by how well pilot fits find hidden links. See "Choosing the dimension" in docs/methods.md."""

import math
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from lhwr_torch.internal import ball

from ..shared._manifolds import chart_of
from ._ascent import ascend
from ._growing import grow
from ._model import Likelihood, State
from ._pairs import PairSource
from ._restarts import Begun, first_runs, most_likely

_HIGHER_DIMENSIONS = (4, 8)
_HIDDEN_SHARE, _MOST_HIDDEN = 0.1, 10_000
_FEWEST_PAIRS = 30  # of each kind; fewer cannot tell two dimensions apart
_NON_LINKS_PER_LINK = 10
_SETTLING_STEPS = 40
# More dimensions are chosen if they raise the AUC by this much, and by this many standard errors.
_LEAST_GAIN, _STANDARD_ERRORS = 0.002, 2.0


class Choice(NamedTuple):
    begun: list[Begun]  # in the chosen dimension
    auc: dict[int, float]  # of each dimension that was tried


class Split(NamedTuple):
    seen: Annotated[sparse.csr_array, "n n"]
    hidden: Annotated[ndarray, "h 2"]
    non_links: Annotated[ndarray, "u 2"]


def choose_dimension(likelihood: Likelihood) -> Choice:
    """Grow a pilot fit while that finds the hidden links better, and keep the last dimension that clearly did."""
    split = hide_links(likelihood.source.links, likelihood.rng, likelihood.source.sides)
    if min(len(split.hidden), len(split.non_links)) < _FEWEST_PAIRS:
        return Choice(first_runs(likelihood, 2), auc={})

    pilot = replace(likelihood, source=PairSource(split.seen, sides=likelihood.source.sides))
    chosen = first_runs(pilot, 2)
    # Without these steps, more dimensions would get the credit for longer training.
    state = ascend(pilot, most_likely(pilot, chosen), _SETTLING_STEPS)
    chosen_scores = link_scores(state, split)
    auc = {2: float(chosen_scores.mean())}
    for dim in _HIGHER_DIMENSIONS:
        best_so_far = max(auc.values())
        if best_so_far > 1 - _LEAST_GAIN:
            break
        state = grow(pilot, state, dim)
        scores = link_scores(state, split)
        auc[dim] = float(scores.mean())
        if auc[dim] <= best_so_far:
            break
        gains = scores - chosen_scores
        if gains.mean() > max(_LEAST_GAIN, _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains))):
            chosen, chosen_scores = [Begun("grown", state)], scores
    return Choice(chosen, auc)


def hide_links(
    links: Annotated[sparse.csr_array, "n n"], rng: np.random.Generator, sides: Annotated[ndarray, "n"] | None = None
) -> Split:
    """Hide a random share of the links, but no node's last one. Non-links are drawn among the nodes with links."""
    ends = rng.permutation(np.column_stack(sparse.triu(links).nonzero()))
    degree = np.diff(links.indptr)
    wanted = min(int(_HIDDEN_SHARE * len(ends)), _MOST_HIDDEN)
    # Each node keeps the first of its links in this random order.
    _, first_mention = np.unique(ends.ravel(), return_index=True)
    free = np.setdiff1d(np.arange(len(ends)), first_mention // 2)
    hidden = rng.permutation(free)[:wanted]
    kept = np.delete(ends, hidden, axis=0)
    upper = sparse.csr_array((np.ones(len(kept)), tuple(kept.T)), shape=links.shape)

    pairs = rng.choice(np.flatnonzero(degree), size=(_NON_LINKS_PER_LINK * len(hidden), 2))
    pairs = pairs if sides is None else pairs[sides[pairs[:, 0]] != sides[pairs[:, 1]]]
    n = len(degree)
    is_link = np.isin(pairs.min(1) * n + pairs.max(1), ends[:, 0].astype(np.int64) * n + ends[:, 1])
    return Split((upper + upper.T).tocsr(), ends[hidden], pairs[~is_link & (pairs[:, 0] != pairs[:, 1])])


def link_scores(state: State, split: Split) -> Annotated[ndarray, "h"]:
    """For each hidden link, the share of the non-links that are longer. The mean is the AUC."""
    charts = chart_of(state.q)

    def separations(pairs: Annotated[ndarray, "p 2"]) -> Annotated[ndarray, "p"]:
        return ball.separation(charts[pairs[:, 0]], charts[pairs[:, 1]]).numpy()

    non_links = np.sort(separations(split.non_links))
    return 1 - np.searchsorted(non_links, separations(split.hidden), side="right") / len(non_links)
