"""A field that was fitted to a table: its variances, its working rows, and the posterior that follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..design._data import Data
from ..glm._least_squares import constant_column, global_least_squares
from ..glm._outcome import Outcome
from ..inference._damping import detection_limit
from ._components import is_constant, unit_prior
from ._prior import Component, Prior
from ._training import TrainingSites
from .kernels._charts import Charts
from .kernels._kernels import SameLevel, Sites, first_rows, levels_of
from .solvers._condensed import Cells, Condensed
from .solvers._layout import Approximation, Layout, approximation_for
from .solvers._posterior import Posterior
from .solvers._residuals import Residuals
from .solvers._solver import Solver
from .solvers._tree_posterior import TreePosterior, suits_tree_solver
from .variances._choosing import Effort, Precision, choose_variances, field_effort
from .variances._jumps import Shift, find_jumps
from .variances._responses import Mode, Responses, WorkingRows

_AT_MODE = 1e-3  # on the link scale
_NEAR_ONE = 1e-4  # wide enough for a check of the derivatives by finite differences


class Noise(NamedTuple):
    """On the link scale, a row's variance is ``dispersion / precision + row_variance``, by its family's precision."""

    dispersion: float
    row_variance: float


@dataclass(eq=False)
class FittedField:
    data: Data
    training: TrainingSites
    prior: Prior
    noise: Noise
    working: WorkingRows
    approximation: Approximation
    shift: Annotated[Tensor, "p"]  # what the constants gain, so that expected counts add up to the observed ones
    precision: Precision | None  # None where no variances were chosen, or an earlier release chose them
    loss_of_rows: float  # as in Responses
    jumps: tuple[Shift, ...] = ()

    @classmethod
    def of(cls, data: Data, charts: Charts, effort: Effort, criterion: str = "penalised") -> "FittedField":
        """Rows without weight have no say in anything that is chosen."""
        training, counted = TrainingSites.of(data, charts), data.outcome.counted
        sizes = approximation_for(data.network is not None)
        own, own_sites = (data, training) if counted.all() else (data.subset(counted), training.only_counted())
        prior, of_own = unit_prior(own, own_sites), Responses.of(own)
        jumps = find_jumps(own.x, of_own, own_sites.rows, prior) if data.jumps else None
        prior = prior if jumps is None else prior.with_components([*prior.components, jumps.component])
        prior, noise, precision, linear = choose_variances(own.x, of_own, own_sites.rows, prior, effort, criterion)
        if jumps is not None and precision is not None:
            precision = precision._replace(parameters=precision.parameters + jumps.parameters)
        responses, posterior = Responses.of(data), None
        if data.outcome.is_gaussian:
            mode, of_rows = responses.gaussian_mode(noise), Noise(noise * float(own.outcome.row_weights.mean()), 0.0)
        else:
            start = responses.start if linear is None else responses.start.masked_scatter(counted, linear)
            mode, posterior = _mode(data, training, prior, responses, noise, start, sizes)
            of_rows = Noise(1.0, noise)
        if precision is not None:
            precision = precision._replace(has_converged=precision.has_converged and mode.has_converged)
        no_shift, loss = torch.zeros_like(data.x[0]), float(responses.loss_of_rows(noise, mode))
        fitted = cls(data, training, prior, of_rows, mode.working, sizes, no_shift, precision, loss)
        fitted.jumps = () if jumps is None else jumps.shifts
        if posterior is not None:
            fitted.rows, fitted.posterior = posterior.rows, posterior
        if data.outcome.family.name == "poisson":
            fitted.shift = smearing(data.x, data.outcome, (data.x * fitted.row_estimates).sum(1))
        return fitted

    @cached_property
    def rows(self) -> Condensed:
        return Condensed(Cells.of(self.training.rows, self.prior.terms), self.data.x, *self.working)

    @cached_property
    def posterior(self) -> Solver:
        return _solver(self.data, self.rows.cells, self.prior, self.approximation)(self.rows)

    @property
    def in_blocks(self) -> Posterior:
        """The solver of a field on locations, whose derivatives in them go block by block."""
        assert isinstance(self.posterior, Posterior)
        return self.posterior

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.posterior)

    def estimates(self, sites: Sites) -> Annotated[Tensor, "m p"]:
        return self._posterior_mean(sites) + self.shift

    @property
    def row_estimates(self) -> Annotated[Tensor, "n p"]:
        return self._row_means + self.shift

    @cached_property
    def _row_means(self) -> Annotated[Tensor, "n p"]:
        return self._posterior_mean(self.training.rows)

    def _posterior_mean(self, sites: Sites) -> Annotated[Tensor, "m p"]:
        first, position = distinct(sites)
        return self.posterior.mean(sites[first])[position]

    @cached_property
    def mean_variances(self) -> list[Annotated[Tensor, "q"]]:
        """For each component, that of each standardised coefficient over the rows."""
        return [self.training.mean_variances(each.kernels) @ each.variances for each in self.prior.components]

    @cached_property
    def located_variances(self) -> Annotated[Tensor, "q"]:
        """The same, summed over the components that follow the nodes' places."""
        pairs = zip(self.prior.components, self.mean_variances, strict=True)
        return torch.stack([variances for component, variances in pairs if component in self.prior.located]).sum(0)

    def groups_of(self, component: Component) -> Annotated[Tensor, "counted"]:
        """Each counted row's group, numbered from zero."""
        assert isinstance(component.kernels, SameLevel)
        return self.training.rows.levels[self.training.counted, component.kernels.column].unique(return_inverse=True)[1]

    def node_effects_are_noise(self, errors: str) -> bool:
        """Without repeated rows, a slope of each node's own cannot be told from noise that grows with the predictor."""
        is_uneven = errors == "robust" or self.data.outcome.dispersion.allows_overdispersion
        return errors == "cluster" or (is_uneven and not self.data.is_replicated)

    def coefficient_components(
        self, errors: str, own_nodes: Component | None
    ) -> tuple[list[Component], list[Component]]:
        """Those that are part of the true coefficients, and those that only disturb the estimates but are no noise.

        ``own_nodes`` is as much of the node effects as belongs to the former.
        """
        of_nodes = self.prior.of_nodes
        if of_nodes is None or own_nodes is None or self.node_effects_are_noise(errors):
            return self.prior.estimated, []
        rest = replace(of_nodes, variances=of_nodes.variances - own_nodes.variances)
        return [*self.prior.estimated, own_nodes], [rest] if rest.variances.any() else []

    def covariance_of(self, of_nodes: Component | None) -> Annotated[Tensor, "p p"]:
        """That of a node's own effects on the coefficients."""
        if of_nodes is None:
            return self.data.x.new_zeros(self.prior.terms, self.prior.terms)
        return of_nodes.basis.matrix * of_nodes.variances @ of_nodes.basis.matrix.mT

    @cached_property
    def node_covariance(self) -> Annotated[Tensor, "p p"]:
        return self.covariance_of(self.prior.of_nodes)

    @cached_property
    def variance_cap(self) -> Annotated[Tensor, "p"]:
        """The largest variance of each coefficient from node to node that the responses allow."""
        if not self.prior.located:
            return self.node_covariance.diagonal()
        basis, counted = self.prior.located[0].basis, self.data.outcome.counted
        x, noise = self.data.x[counted], 1 / self.working.precision[counted].mean()
        rows = min(len(x), field_effort().most_rows)
        hidden = noise * detection_limit(x @ basis.matrix, torch.tensor(is_constant(x, basis)), rows)
        # A wrong location cannot bring more than the fields hold.
        return self.node_covariance.diagonal() + basis.matrix.square() @ hidden.minimum(self.located_variances)


def _solver(data: Data, cells: Cells, prior: Prior, sizes: Approximation) -> Callable[[Condensed], Solver]:
    if data.is_layout and suits_tree_solver(prior, cells.sites):
        return partial(TreePosterior, prior=prior)
    return partial(Posterior, prior=prior, layout=Layout(cells.sites, sizes), sizes=sizes)


def _mode(
    data: Data,
    training: TrainingSites,
    prior: Prior,
    responses: Responses,
    noise: float,
    start: Annotated[Tensor, "n"],
    sizes: Approximation,
) -> tuple[Mode, Solver]:
    cells = Cells.of(training.rows, prior.terms)
    solver = _solver(data, cells, prior, sizes)

    def solve(working: WorkingRows) -> tuple[Tensor, Solver]:
        posterior = solver(Condensed(cells, data.x, *working))
        return posterior.rows.table_weights(posterior.all_row_weights()), posterior

    return responses.mode(noise, solve, start, _AT_MODE)


def smearing(
    x: Annotated[Tensor, "n p"], outcome: Outcome, linear: Annotated[Tensor, "... n"]
) -> Annotated[Tensor, "... p"]:
    """On the log scale, effects that are not estimated raise the mean count. Duan's (1983) factor allows for that."""
    ones, constant = torch.ones_like(outcome.y), constant_column(x)
    intercept = torch.where(constant.any(), constant, global_least_squares(x).solve(ones[None])[0])
    has_intercept = (x @ intercept - 1).abs().max() < _NEAR_ONE
    observed, expected = (outcome.weighted(part).sum(-1, keepdim=True) for part in (outcome.y, outcome.mean(linear)))
    return (observed / expected).log() * intercept * has_intercept


def distinct(sites: Sites) -> tuple[Annotated[Tensor, "u"], Annotated[Tensor, "m"]]:
    """The first of each set of targets that share their node and groups, and each target's set."""
    position = levels_of(sites.levels)
    return first_rows(position), position
