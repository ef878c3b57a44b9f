"""Which components a table gets, before their variances are chosen."""

import torch
from torch import Tensor

from ..design._data import Data
from ..design._links import Links
from ._basis import Basis, standardised
from ._prior import Component, Prior
from ._training import TrainingSites
from .kernels._charts import GEODESIC
from .kernels._kernels import (
    CHART_NAMES,
    NODE,
    Kernels,
    OfDegrees,
    OfLinks,
    SameLevel,
    geometric_kernels,
)
from .kernels._on_branches import Brownian
from .kernels._similarities import LONG_WALKS_UP_TO, Similarities

TREE = "tree"
_FEWEST_REPEATS = 10
_LONG_WALKS, _TWIN_POWER, _DEGREE_DECAYS = [4, 16], 8, [0.3, 3.0]
_TRENDS = [0.0, -4.0, 4.0]  # of the log rate, from the root to the tips
_LEAST_VARIANCE = 1e-6  # scaled up from less, a kernel's rounding would show


def unit_prior(data: Data, training: TrainingSites) -> Prior:
    """Each kernel gives each block of standardised terms a mean variance of one. All rows have a positive weight."""
    counts = torch.ones_like(data.outcome.y) if data.outcome.is_gaussian else data.outcome.row_weights
    basis = standardised(data.x, data.varying, counts)
    components = geometric_components(basis, training) if basis.terms and not data.is_layout else []
    if data.only_broad:  # in many dimensions, much of a geodesic field is each node's own
        components = [each for each in components if each.name != CHART_NAMES[GEODESIC]]
    if basis.terms and data.network is not None:
        components += network_components(data.network, data.only_broad, basis, training)
    if basis.terms and data.tree is not None:
        components += tree_components(all(is_constant(data.x, basis)), basis, training)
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


def network_components(links: Links, only_broad: bool, basis: Basis, training: TrainingSites) -> list[Component]:
    """Without the kernels by which the rows' nodes are all alike."""

    def tells_apart(kernels: Kernels) -> bool:
        return bool(training.mean_variances(kernels).min() > _LEAST_VARIANCE)

    steps = _LONG_WALKS if len(links.nodes) <= LONG_WALKS_UP_TO else []
    partners, powers = ["neighbors"], [1]
    if not only_broad:
        steps, powers = [1, *steps], [1, _TWIN_POWER]
        partners += ["sources", "targets"] if links.is_directed else []
    of_links = OfLinks(
        steps=[each for each in steps if tells_apart(OfLinks([each], [], []))],
        partners=[each for each in partners if tells_apart(OfLinks([], [each], [1]))],
        powers=powers,
    )
    measures = ["degree", "neighbors' degree"]
    if links.is_directed or links.is_weighted:
        measures += ["strength in", "strength out"] if links.is_directed else ["strength out"]
    of_degrees = OfDegrees.of(Similarities.of(links), measures, basis.matrix.new_tensor(_DEGREE_DECAYS))
    found: dict[str, Kernels] = {"links": of_links, "degree": of_degrees}
    return [
        unit_component(name, kernels, basis, training)
        for name, kernels in found.items()
        if len(kernels) and tells_apart(kernels)
    ]


def tree_components(is_pgls: bool, basis: Basis, training: TrainingSites) -> list[Component]:
    """Where only the intercept varies, users expect PGLS, and so a constant rate. Rows on the root alone get none."""
    height = float(training.mean_variances(Brownian([0.0], 1.0)))
    return [unit_component(TREE, Brownian([0.0] if is_pgls else _TRENDS, height), basis, training)] if height else []


def unit_component(name: str, kernels: Kernels, basis: Basis, training: TrainingSites) -> Component:
    variances = 1 / training.mean_variances(kernels)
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
