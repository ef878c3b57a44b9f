"""Which components a table gets, before their variances are chosen."""

import torch
from torch import Tensor

from ..design._data import Data
from ._basis import Basis, standardised
from ._prior import Component, Prior
from ._training import TrainingSites
from .kernels._kernels import CHART_NAMES, NODE, Kernels, SameLevel, geometric_kernels, mean_variances

_FEWEST_REPEATS = 10


def unit_prior(data: Data, training: TrainingSites) -> Prior:
    """Each kernel gives each block of standardised terms a mean variance of one. All rows have a positive weight."""
    counts = torch.ones_like(data.outcome.y) if data.outcome.is_gaussian else data.outcome.row_weights
    basis = standardised(data.x, data.varying, counts)
    components = geometric_components(basis, training) if basis.terms else []
    is_located = bool(components)
    for grouping in data.groupings:
        of_groups = standardised(data.x, grouping.terms, counts)
        components.append(unit_component(grouping.name, SameLevel(1 + grouping.column), of_groups, training))
    if columns := _with_node_effects(data, basis, is_located):
        components.append(unit_component("node", SameLevel(NODE), basis.of_columns(columns), training))
    return Prior(components, data.x.shape[1])


def geometric_components(basis: Basis, training: TrainingSites) -> list[Component]:
    found = geometric_kernels(training.space)
    return [unit_component(CHART_NAMES[kernels.chart], kernels, basis, training) for kernels in found]


def unit_component(name: str, kernels: Kernels, basis: Basis, training: TrainingSites) -> Component:
    variances = 1 / mean_variances(kernels, training.typical)
    return Component(name, kernels, basis, variances[:, None].repeat(1, len(basis.terms)))


def _with_node_effects(data: Data, basis: Basis, is_located: bool) -> list[int]:
    """Without repeated rows, a node's effect is only a kind of noise."""
    columns = list(range(len(basis.terms)))
    if data.repeats >= _FEWEST_REPEATS or data.is_replicated:
        return columns
    if not is_located:
        return []
    # The intercept's would be the same kind again, and a yes or no has none.
    dispersion, is_intercept = data.outcome.dispersion, is_constant(data.x, basis)
    return [j for j in columns if not is_intercept[j] and dispersion.least < dispersion.most]


def is_constant(x: Tensor, basis: Basis) -> list[bool]:
    """For each standardised term, whether it is the intercept."""
    return (x[:, basis.terms] == x[0, basis.terms]).all(0).tolist()
