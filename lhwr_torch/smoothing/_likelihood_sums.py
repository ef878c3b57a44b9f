"""The deviance of likelihood fits at several ``k``, which share one search for neighbours."""

from collections.abc import Sequence

import numpy as np
import torch

from ._candidates import Sums
from ._compiled_scoring import compiled_scoring
from ._neighborhoods import Neighborhoods
from ._regression import Regression


def likelihood_sums(regression: Regression, ks: Sequence[int], leave_out: bool) -> Sums:
    """With an entry for each of the ``ks``."""
    top = max(ks)
    regression = regression.with_bandwidth(k=top)
    smoother, targets = regression.smoother, regression.targets()

    def sums(near: Neighborhoods) -> np.ndarray:
        near = near.without(regression.groups) if leave_out else near
        rows, here = near.gather(regression.rows), targets[near.targets]
        design = smoother.design(near.gather(regression.x), smoother.offsets(here, rows))
        constant = torch.nn.functional.pad(regression.constant, (0, design.shape[2] - len(regression.constant)))
        squared, outcome = smoother.metric.squared(here, rows), regression.outcome.map(near.gather)
        own_weights = outcome.weighted(near.included.to(squared))
        own = (near.index == near.targets[:, None]).int().argmax(1, keepdim=True)
        at_targets, totals = regression.outcome.map(lambda part: part[near.targets]), np.empty((3, len(ks)))
        for number, k in enumerate(ks):
            edge = near.edge - (top - k)
            width = int(edge.max()) + 1 if smoother.kernel.compact else squared.shape[1]
            weights = smoother.kernel.of_squared(squared[:, :width] / squared.gather(1, edge)) * own_weights[:, :width]
            found = compiled_scoring(design, weights, outcome, constant, smoother.ridge)
            deviance = at_targets.deviance(found.linear.gather(1, own)[:, 0])
            totals[:, number] = deviance.sum(), found.leverage.gather(1, own).sum(), found.singular.sum()
        return totals

    return Sums(*np.sum(regression.map_blocks(sums, targets, f"Trying k up to {top}"), 0))
