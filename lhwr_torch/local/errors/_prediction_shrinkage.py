"""The error of a prediction. See "The three parts of the error" in docs/methods.md."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from ...inference._error_parts import Targets
from ...inference._estimator import Estimator
from ...inference._prediction_share import has_even_normal_noise, supported_share

_FEWEST_NODES, _MOST_ROWS = 80, 1000  # to hold out; fewer could not show that the intervals cover too often


def representation_share(estimator: Estimator, on_subset: Callable[[ndarray], Estimator], errors: str) -> float:
    """How much of the representation part a prediction needs, judged by holding out up to a third of the nodes."""
    if not has_even_normal_noise(estimator):
        return 1.0
    nodes = estimator.locations.index.numpy()
    rank = np.random.default_rng(0).permutation(nodes.max() + 1)[nodes]
    is_held_out = rank < np.sort(rank)[min(_MOST_ROWS, len(nodes) // 3)]
    held_out, kept = np.flatnonzero(is_held_out), np.flatnonzero(~is_held_out)
    if len(np.unique(nodes[held_out])) < _FEWEST_NODES or estimator.locations.listed("supervised_nodes").any():
        return 1.0
    smaller, locations = on_subset(kept), estimator.locations.subset(held_out)
    targets = Targets(smaller, locations, smaller.locations.index, smaller.estimates(locations))
    x, y = estimator.x[held_out], estimator.outcome.working().responses[held_out]
    return supported_share(targets, x, y - (x * targets.estimates.coef).sum(1), errors)
