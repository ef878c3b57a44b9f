"""The broad part of the coefficients, as features with unknown weights. See "Large tables" in docs/methods.md.

The first ``p`` features are the free constants. In a large table, the others describe the components by their values at
some rows, the landmarks, and have independent standard normal weights.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Component, Prior
from ..kernels._kernels import SameLevel, Sites, first_rows
from ..kernels._space import FieldSpace
from ._condensed import Condensed
from ._layout import Approximation


class FeatureSet(NamedTuple):
    """Those of one term of a component: its covariance with the ``landmarks``, times ``axes``."""

    component: Component
    term: int
    landmarks: Sites
    axes: Annotated[Tensor, "M count"]
    columns: slice


@dataclass(frozen=True, eq=False)
class Features:
    sets: list[FeatureSet]
    loadings: Annotated[Tensor, "R p"]  # what a unit of each feature adds to the coefficients

    @classmethod
    def of(cls, prior: Prior, rows: Condensed, sizes: Approximation) -> "Features":
        if len(rows.y) <= sizes.exact_up_to:
            return cls._with(rows, [])
        most_groups = groups_with_features(prior, len(rows.y), sizes)
        return cls._with(rows, [*_of_places(prior, rows, sizes), *_of_groups(prior, rows, most_groups)])

    @classmethod
    def of_all_groups(cls, prior: Prior, rows: Condensed) -> "Features":
        return cls._with(rows, _of_groups(prior, rows, len(rows.y)))

    @classmethod
    def _with(cls, rows: Condensed, found: list[tuple[Component, int, Sites, Tensor]]) -> "Features":
        # These constants have orthonormal columns, whatever the predictors' units.
        identity = torch.eye(rows.x.shape[1], dtype=rows.x.dtype)
        loadings = [torch.linalg.solve_triangular(torch.linalg.qr(rows.x, "r").R, identity, upper=True).mT]
        sets, start = [], len(identity)
        for component, term, landmarks, axes in found:
            sets.append(FeatureSet(component, term, landmarks, axes, slice(start, start + axes.shape[1])))
            loadings.append(component.basis.matrix[:, term].expand(axes.shape[1], -1))
            start += axes.shape[1]
        return cls([each for each in sets if each.axes.numel()], torch.cat(loadings))

    @property
    def is_random(self) -> Annotated[Tensor, "R"]:
        """False for the constants."""
        return torch.arange(len(self.loadings)) >= self.loadings.shape[1]

    def values(self, sites: Sites, only: list[Component] | None = None) -> Annotated[Tensor, "m R"]:
        """Those of other components than the ``only`` ones are zero."""
        values = self.loadings.new_ones(len(sites), len(self.loadings))
        for component, of_component in groupby(self.sets, lambda each: each.component):
            sets = list(of_component)
            if only is not None and component not in only:
                values[:, sets[0].columns.start : sets[-1].columns.stop] = 0
                continue
            covariances = component.between(sites, sets[0].landmarks)
            for each in sets:
                own = covariances[each.term]
                values[:, each.columns] = own * each.axes.diagonal() if component.is_of_groups else own @ each.axes
        return values


def _of_places(prior: Prior, rows: Condensed, sizes: Approximation) -> list[tuple[Component, int, Sites, Tensor]]:
    """Nystrom's features, from the leading eigenvectors of all components and terms."""
    if not prior.located:
        return []
    r, landmarks = len(rows.y), rows.sites[FieldSpace(rows.sites.charts).spread_rows(sizes.landmarks)]
    spectra = [
        (component, term, torch.linalg.eigh(covariance))
        for component in prior.located
        for term, covariance in enumerate(component.between(landmarks, landmarks))
        if component.variances[:, term].any()
    ]
    ranked = torch.cat([values for _, _, (values, _) in spectra]).sort(descending=True).values
    last = min(sizes.most_features, sizes.most_cells // r, len(ranked)) - 1
    noise = 1 / rows.scales[rows.scales > 0].square().mean()
    least = max(ranked[last], sizes.least_information * noise * len(landmarks) / r, 1e-10 * ranked[0])
    return [
        (component, term, landmarks, vectors[:, values >= least] / values[values >= least].sqrt())
        for component, term, (values, vectors) in spectra
    ]


def _of_groups(prior: Prior, rows: Condensed, most: int) -> list[tuple[Component, int, Sites, Tensor]]:
    """The indicators of the largest groups of each grouping."""
    found = []
    for component in prior.components:
        if component.is_of_groups:
            assert isinstance(component.kernels, SameLevel)
            levels = rows.sites.levels[:, component.kernels.column]
            largest = levels.unique(return_counts=True)[1].argsort(descending=True, stable=True)
            landmarks = rows.sites[first_rows(levels)[largest[:most]]]
            identity = torch.eye(len(landmarks), dtype=rows.x.dtype)
            for term, variance in enumerate(component.variances[0]):
                found.append((component, term, landmarks, identity / variance.sqrt()))
    return found


def groups_with_features(prior: Prior, rows: int, sizes: Approximation) -> int:
    """How many of each grouping."""
    terms = sum(len(component.basis.terms) for component in prior.components if component.is_of_groups)
    return min(sizes.most_group_features, sizes.most_cells // rows) // max(1, terms)
