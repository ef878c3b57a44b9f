"""Likelihood fits of which only the prediction at their own row is wanted: at several ``k``, or without that row."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..glm._compiled_scoring import compiled_scoring
from ._neighborhoods import Neighborhoods
from ._regression import Regression
from ._smoother import LocalFits
from .bandwidth._candidates import Sums


def likelihood_sums(regression: Regression, ks: Sequence[int], leave_out: bool) -> Sums:
    """With an entry for each of the ``ks``."""
    top = max(ks)
    regression = regression.with_bandwidth(k=top)
    smoother, targets = regression.smoother, regression.targets()

    def sums(near: Neighborhoods) -> np.ndarray:
        near = near.without(regression.groups) if leave_out else near
        rows, here = near.gather(regression.rows), targets[near.targets]
        design, constant = _design(regression, near, smoother.offsets(here, rows))
        squared, outcome = smoother.metric.squared(here, rows), regression.outcome.map(near.gather)
        own_weights = outcome.weighted(near.included.to(squared))
        own = _own_column(near)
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


def left_out_fits(
    regression: Regression, fits: LocalFits, coef: Annotated[Tensor, "m p"], targets: Annotated[Tensor, "n F"]
) -> Annotated[Tensor, "m"]:
    """Each row's ``x' beta`` without its node; infinite where that fit is singular."""
    near, smoother = fits.near.without(regression.groups), regression.smoother
    offsets = smoother.offsets(targets[near.targets], near.gather(regression.rows)) if smoother.degree else None
    design, constant = _design(regression, near, offsets)
    outcome = regression.outcome.map(near.gather)
    start = (design[..., : coef.shape[1]] @ coef.nan_to_num()[..., None])[..., 0]  # one node changes little
    found = compiled_scoring(design, fits.weights * near.included, outcome, constant, smoother.ridge, start)
    return found.linear.gather(1, _own_column(near))[:, 0].masked_fill(found.singular, torch.inf)


def _design(
    regression: Regression, near: Neighborhoods, offsets: Annotated[Tensor, "m K d"] | None
) -> tuple[Annotated[Tensor, "m K P"], Annotated[Tensor, "P"]]:
    """With the mark of its constant column."""
    design = regression.smoother.design(near.gather(regression.x), offsets)
    return design, torch.nn.functional.pad(regression.constant, (0, design.shape[2] - len(regression.constant)))


def _own_column(near: Neighborhoods) -> Annotated[Tensor, "m 1"]:
    return (near.index == near.targets[:, None]).int().argmax(1, keepdim=True)
