"""The error of a prediction. See "The three parts of the error" in docs/methods.md."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ..geometry._checks import as_floating
from ._error_parts import Targets, variances_along
from ._estimator import Estimator

_LEVEL, _CRITICAL = 0.95, 1.96
_FEWEST_NODES, _MOST_ROWS = 80, 1000  # to hold out; fewer could not show that the intervals cover too often


def representation_share(
    estimator: Estimator, on_subset: Callable[[ndarray], Estimator], errors: str, clear: float = 2.0
) -> float:
    """How much of the representation part a prediction needs, judged by holding out up to a third of the nodes.

    The training rows' locations are wrong too, so the fitted noise and roughness already hold some of it.
    The share is lowered if the intervals cover too often by ``clear`` standard errors.
    The test needs normal noise of one size, so every other fit keeps the whole part.
    """
    if not estimator.outcome.is_gaussian or estimator.outcome.weights is not None:
        return 1.0
    nodes = estimator.locations.index.numpy()
    rank = np.random.default_rng(0).permutation(nodes.max() + 1)[nodes]
    is_held_out = rank < np.sort(rank)[min(_MOST_ROWS, len(nodes) // 3)]
    held_out, kept = np.flatnonzero(is_held_out), np.flatnonzero(~is_held_out)
    if len(np.unique(nodes[held_out])) < _FEWEST_NODES or estimator.locations.listed("supervised_nodes").any():
        return 1.0
    smaller, locations = on_subset(kept), estimator.locations.subset(held_out)
    targets = Targets(smaller, locations, smaller.locations.index, smaller.estimates(locations))
    x, y = estimator.x.numpy()[held_out], estimator.outcome.working().responses.numpy()[held_out]
    response, smoothing, representation = variances_along(x, targets, "total", errors)
    noise = smaller.noise_variance(as_floating(x), "total", errors).numpy()
    squares = (y - (x * targets.estimates.coef.numpy()).sum(1)) ** 2
    beyond = squares / _CRITICAL**2 - noise - response - smoothing
    usable = np.isfinite(beyond) & (representation > 0)
    # The share at which each row's interval would just hold its response.
    needed, count = beyond[usable] / representation[usable], len(np.unique(nodes[held_out][usable]))
    if not count or (needed <= 1).mean() < _LEVEL + clear * (_LEVEL * (1 - _LEVEL) / count) ** 0.5:
        return 1.0
    return max(0.0, float(np.quantile(needed, _LEVEL)))
