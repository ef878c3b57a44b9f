"""The rows and their locations as clean tensors, on which the estimators compute."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..geometry._metrics import METRICS, Metric
from ..glm._least_squares import constant_column
from ..glm._outcome import Outcome
from ..glm._scoring import anchored
from ._groupings import INTERCEPT, component_name
from ._links import Links
from ._locations import Locations
from ._rows import Rows
from ._settings import Settings
from ._tensors import checked_tensors
from ._terms import is_contrast, named_terms
from ._tree import Tree


class Grouping(NamedTuple):
    name: str
    column: int  # of the groups
    terms: list[int]


@dataclass(frozen=True, eq=False)
class Data:
    x: Annotated[Tensor, "n p"]
    outcome: Outcome  # anchored
    z: Annotated[Tensor, "n D"]
    nodes: Annotated[Tensor, "n"]
    metric: Metric
    varying: list[int]  # the terms that may vary with the location
    groups: Annotated[Tensor, "n G"]
    groupings: list[Grouping]
    variances: Annotated[Tensor, "n"] | None  # the known part of each response's
    network: Links | None = None  # with it, or with a tree, the nodes are numbered as theirs
    tree: Tree | None = None
    is_layout: bool = False  # as in Locations
    only_broad: bool = False  # as in Settings
    jumps: bool = False

    @classmethod
    def of(cls, rows: Rows, locations: Locations, settings: Settings) -> "Data":
        reference, labels = settings.reference, settings.reference_labels
        if reference is not None and locations.columns and set(labels or ()) == set(locations.columns):
            reference = reference[pd.Index(labels).get_indexer(locations.columns)]
        curvature = torch.tensor(_curvature(locations, settings), dtype=torch.float64)
        given = rows.x.to_numpy(), rows.y.to_numpy(), locations.z
        metric, x, _, z, _ = checked_tensors(*given, None, settings.metric, curvature, reference)
        data = cls.plain(x, anchored(x, rows.outcome(settings.family)), z, locations.nodes, metric)
        data = replace(data, network=locations.network, tree=locations.tree, is_layout=locations.is_layout)
        data = replace(data, only_broad=settings.only_broad, jumps=settings.jumps)
        variances = None if rows.variances is None else torch.tensor(rows.variances.to_numpy())
        data = replace(data, varying=varying_terms(rows, settings), variances=variances)
        if rows.groupings is None:
            return data
        codes = [torch.tensor(pd.factorize(column)[0]) for _, column in rows.groupings.labels.items()]
        return replace(data, groups=torch.column_stack(codes), groupings=groupings_of(rows))

    @classmethod
    def plain(cls, x: Tensor, outcome: Outcome, z: Tensor, nodes: Tensor, metric: Metric) -> "Data":
        """All terms may vary, and there are no groups."""
        return cls(x, outcome, z, nodes, metric, list(range(x.shape[1])), nodes.new_zeros(len(x), 0), [], None)

    @cached_property
    def constant(self) -> Annotated[Tensor, "p"]:
        return constant_column(self.x)

    @cached_property
    def repeats(self) -> float:
        """How many more observations than nodes there are."""
        outcome = self.outcome
        return outcome.count + outcome.extra_observations - len(self.nodes[outcome.counted].unique())

    @property
    def is_replicated(self) -> bool:
        """Whether repeated rows are common, and no accident."""
        return 4 * self.repeats >= self.outcome.count + self.outcome.extra_observations

    def subset(self, kept: Annotated[Tensor, "n"]) -> "Data":
        parts = {name: getattr(self, name)[kept] for name in ("x", "z", "nodes", "groups")}
        variances = None if self.variances is None else self.variances[kept]
        return replace(self, outcome=self.outcome.map(lambda part: part[kept]), variances=variances, **parts)


def varying_terms(rows: Rows, settings: Settings) -> list[int]:
    terms = rows.x.columns.tolist()
    return list(range(len(terms))) if settings.vary is None else named_terms(settings.vary, terms, "vary")


def groupings_of(rows: Rows) -> list[Grouping]:
    if rows.groupings is None:
        return []
    labels, names, found = rows.groupings.labels, rows.x.columns.tolist(), []
    for name, terms in rows.groupings.effects:
        try:
            positions = named_terms(terms, names, f"The effect of the groups {name!r}")
        except ValueError as error:
            raise ValueError(f"{error} A group's effect is a departure from a common one, so add that term.") from None
        if INTERCEPT in names and any(is_contrast(names[j]) for j in positions):
            positions = sorted({names.index(INTERCEPT), *positions})  # the baseline level gets an effect too
        found.append(Grouping(component_name(name), labels.columns.get_loc(name), positions))
    return found


def _curvature(locations: Locations, settings: Settings) -> float:
    if locations.embedding is None:
        return settings.curvature_or(-1.0)
    curvature = locations.embedding.curvature
    if not curvature and settings.curvature is None:
        if settings.metric != "euclidean":
            raise ValueError(f"This embedding is flat, so metric={settings.metric!r} cannot use it. Pass 'euclidean'.")
        return -1.0  # which the Euclidean metric does not read
    if settings.curvature_or(curvature) != curvature:
        raise ValueError(f"curvature={settings.curvature} conflicts with the embedding's {curvature}. Leave it out.")
    if not METRICS[settings.metric].hyperbolic:
        raise ValueError(f"An Embedding holds Lorentz points, which metric={settings.metric!r} cannot use.")
    return curvature
