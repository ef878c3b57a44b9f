"""Choose the variances from the rows. See "Choosing the variances" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._kernels import Sites, first_rows
from ..kernels._space import FieldSpace
from ..solvers import _layout
from ..solvers._condensed import Cells
from ..solvers._tree_posterior import suits_tree_solver
from ._likelihood import Likelihood, cells_of
from ._parameters import Parameters, Penalty
from ._responses import Responses
from ._search import optimum

_SAMPLES, FIELD_SAMPLE = 8, 1200
_OF_WHOLE_GROUPS = (1, 2, 5, 6)  # half of the samples, of all spreads
# Small samples find the way cheaply, so that few steps need all rows, or for a large table the large samples.
_PILOT_FROM, _PILOT_SIZE = 400, 250
# Gains in log-likelihood that are not worth another step. Steps on many rows are dear, and they gain less.
_EXACT_TOLERANCE, SMALL_TOLERANCE, _TOLERANCE_PER_ROW, _SMALL_TABLE = 1e-8, 1e-3, 5e-4, 700


class Effort(NamedTuple):
    """The likelihood is exact up to some number of rows, and beyond it a sum over eight samples."""

    exact_up_to: int
    sample_size: int

    @property
    def most_rows(self) -> int:
        return _SAMPLES * self.sample_size


# A test needs the variances less precisely than an estimate does.
TESTING_EFFORT = Effort(exact_up_to=700, sample_size=500)


def field_effort(on_links: bool = False) -> Effort:
    return Effort(_layout.approximation_for(on_links).exact_up_to, FIELD_SAMPLE)


class Precision(NamedTuple):
    """How well the rows determine the variances."""

    covariance: Annotated[Tensor, "T T"]  # of the totals of each component and block, and last of any noise
    parameters: float  # how many were free, in effect
    has_converged: bool


class Choice(NamedTuple):
    prior: Prior
    noise: float
    precision: Precision | None  # None where there was nothing to choose
    linear: Annotated[Tensor, "n"] | None  # the mode, if all rows entered the likelihood


def choose_variances(
    x: Annotated[Tensor, "n p"], responses: Responses, sites: Sites, unit_prior: Prior, effort: Effort, criterion: str
) -> Choice:
    """All rows have a positive weight. ``criterion`` is ``"ml"``, ``"reml"``, or any other for the penalised one."""
    unit = responses.unit
    if responses.are_exact:
        return Choice(unit_prior.with_components([]), max(unit, 1e-100), None, None)
    parameters = Parameters.of(unit_prior, unit, responses.has_noise)
    if not len(parameters):
        return Choice(unit_prior, 0.0, Precision(x.new_zeros(0, 0), 0.0, True), None)
    is_penalised, restricted = criterion not in ("ml", "reml"), criterion != "ml"
    penalty = parameters.penalty()
    cells, values = cells_of(unit_prior, sites), parameters.start()

    def of_samples(size: int) -> tuple[list[Likelihood], float]:
        samples = [
            Likelihood(parameters, x[rows], sites[rows], responses.of_sample(rows), restricted)
            for rows in _samples(cells, size)
        ]
        # Where samples overlap, their rows must not count twice.
        return samples, min(1.0, len(cells) / sum(len(sample.cells) for sample in samples))

    is_linear = suits_tree_solver(unit_prior, sites)
    if len(cells) > _PILOT_FROM and not is_linear:
        size = min(_PILOT_SIZE, len(cells) // 5)
        values = optimum(*of_samples(size), penalty, values, _TOLERANCE_PER_ROW * _SAMPLES * size).values
    is_exact = is_linear or len(cells) <= effort.exact_up_to
    samples, weight = (
        ([Likelihood(parameters, x, sites, responses, restricted)], 1.0)
        if is_exact
        else of_samples(min(effort.sample_size, len(cells)))
    )
    size = len(samples[0].cells)
    tolerance = SMALL_TOLERANCE if is_linear or (is_exact and size <= _SMALL_TABLE) else _TOLERANCE_PER_ROW * size
    if not is_penalised:
        penalty, tolerance = parameters.barrier(), _EXACT_TOLERANCE if is_exact else tolerance
    found = optimum(samples, weight, penalty, values, tolerance)
    covariance, effective = _posterior_of_logs(found.information, penalty, found.values)
    to_totals = unit * parameters.totals() * found.values
    precision = Precision(
        to_totals @ covariance @ to_totals.mT, effective if is_penalised else len(parameters), found.has_converged
    )
    return Choice(*parameters.model(found.values), precision, found.points[0].mode.linear if is_exact else None)


def _posterior_of_logs(
    information: Annotated[Tensor, "K K"], penalty: Penalty, values: Annotated[Tensor, "K"]
) -> tuple[Annotated[Tensor, "K K"], float]:
    """The covariance of the log variances, and the effective number of parameters."""
    covariance = torch.linalg.inv(information + torch.diag(penalty.power + penalty.rate * values.sqrt() / 4))
    return covariance, float((covariance * information).sum())


def _samples(cells: Cells, size: int) -> list[Annotated[Tensor, "m"]]:
    """The table's rows in each sample of about ``size`` condensed ones.

    A sample by place would cut small groups apart, so some take whole groups of a grouping.
    """
    groupings, samples = cells.sites.levels[:, 1:], []
    for number, rows in enumerate(FieldSpace(cells.sites.charts).samples(_SAMPLES, size)):
        if groupings.shape[1] and number in _OF_WHOLE_GROUPS:
            groups = groupings[:, number // 2 % groupings.shape[1]]
            first = first_rows(groups[rows])
            rank = torch.full((int(groups.max()) + 1,), size).index_put_((groups[rows[first]],), first)
            rows = rank[groups].argsort(stable=True)[:size]
        samples.append(torch.isin(cells.of_table, cells.of_table[cells.source[rows]]).nonzero()[:, 0])
    return samples
