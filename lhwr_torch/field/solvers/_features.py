"""The broad part of the coefficients, as features with unknown weights. See "Large tables" in docs/methods.md.

The first ``p`` features are the free constants. In a large table, the others describe the fields by their values at
some rows, the landmarks, and have independent standard normal weights.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._space import FieldSpace, many_gaps
from ._layout import Approximation


class Group(NamedTuple):
    """The features of one field: its covariance with the landmarks, times ``axes``."""

    chart: int
    term: int
    axes: Annotated[Tensor, "M count"]
    columns: slice


@dataclass(frozen=True, eq=False)
class Features:
    prior: Prior
    landmarks: Annotated[Tensor, "M c F"]
    groups: list[Group]
    terms: Annotated[Tensor, "R"]  # the term that each feature belongs to

    @classmethod
    def of(cls, prior: Prior, space: FieldSpace, sizes: Approximation) -> "Features":
        r, terms = len(space.rows), list(range(prior.variance.shape[1]))
        if r <= sizes.exact_up_to or not prior.fields():
            return cls(prior, space.rows[:0], [], torch.tensor(terms))
        landmarks = space.rows[space.spread_rows(sizes.landmarks)]
        gaps = many_gaps(landmarks, landmarks)
        spectra = [torch.linalg.eigh(prior.kernel(gaps, chart, term)) for chart, term in prior.fields()]
        ranked = torch.cat([values for values, _ in spectra]).sort(descending=True).values
        last = min(sizes.most_features, sizes.most_cells // r, len(ranked)) - 1
        least = max(ranked[last], sizes.least_information * prior.sigma2 * len(landmarks) / r, 1e-10 * ranked[0])
        groups = []
        for (chart, term), (values, vectors) in zip(prior.fields(), spectra, strict=True):
            kept = values >= least
            columns = slice(len(terms), len(terms) + int(kept.sum()))
            groups.append(Group(chart, term, vectors[:, kept] / values[kept].sqrt(), columns))
            terms += [term] * int(kept.sum())
        return cls(prior, landmarks, groups, torch.tensor(terms))

    @property
    def is_random(self) -> Annotated[Tensor, "R"]:
        """False for the constants."""
        return torch.arange(len(self.terms)) >= self.prior.variance.shape[1]

    def values(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "m R"]:
        """What a unit weight on each feature adds to the coefficient of its term."""
        values = sites.new_ones(len(sites), len(self.terms))
        if self.groups:
            gaps = many_gaps(sites, self.landmarks)
            for group in self.groups:
                values[:, group.columns] = self.prior.kernel(gaps, group.chart, group.term) @ group.axes
        return values

    def by_term(self, values: Annotated[Tensor, "m R"]) -> Annotated[Tensor, "m p R"]:
        """``phi``: the same with a row for each coefficient."""
        p = self.prior.variance.shape[1]
        return values[:, None] * (self.terms == torch.arange(p)[:, None])
