"""The random coefficients that size a local fit's errors. The estimates never use them.

They are the field's, with the noise that ``errors`` asks for. See "The smoothing term" in docs/methods.md.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...design._data import Data
from ...field._basis import standardised
from ...field._components import geometric_components, is_constant, unit_component
from ...field._prior import Component, Prior, covariance_of_rows
from ...field._training import TrainingSites, one_row_a_node
from ...field.kernels._charts import Charts
from ...field.kernels._kernels import NODE, Geometric, SameLevel
from ...field.kernels._space import FieldSpace, gap_of, separations
from ...field.variances._choosing import Effort, choose_variances
from ...field.variances._responses import Responses
from ...glm._least_squares import global_least_squares
from ...glm._outcome import Dispersion
from ...glm._scoring import global_fit
from .._regression import Regression

# Up to this many rows the likelihood is exact; beyond, it is a sum over samples of rows.
EXACT_UP_TO = 700
_SAMPLE_SIZE, _MOST_SAMPLES = 250, 24
_FREE = 100.0  # the variance of each constant, as a multiple of the residuals': as good as free
_ROW = 1  # the column of the sites' levels that numbers the rows


@dataclass(frozen=True, eq=False)
class BiasModel:
    """Each factor ``L`` gives the covariance ``L L'`` of a vector of random coefficients."""

    charts: Charts
    space: FieldSpace
    typical: Annotated[Tensor, "t c F"]  # the sites over which each field has the mean zero
    mean: Annotated[Tensor, "p"]  # the global fit
    components: list[Component]  # the geometric ones
    field_variances: Annotated[Tensor, "fields"]  # for each standardised term, that of their sum over the rows
    sigma2: float  # at a precision of 1
    overdispersion: float  # a variance that each row has beside that
    row_noise: Annotated[Tensor, "p a"]  # random effects of a row, which let the noise vary with x
    node_noise: Annotated[Tensor, "p b"]  # random effects that the rows of a node share

    @cached_property
    def loadings(self) -> Annotated[Tensor, "fields p"]:
        """What each term's field, at a unit variance, adds to the coefficients."""
        if not self.components:
            return self.mean.new_zeros(0, len(self.mean))
        return (self.components[0].basis.matrix * self.field_variances.sqrt()).mT

    @property
    def is_clustered(self) -> bool:
        return bool(self.node_noise.numel())

    def correlations_less_one(
        self, a: Annotated[Tensor, "... m c F"], b: Annotated[Tensor, "... n c F"]
    ) -> Annotated[Tensor, "fields ... m n"]:
        """Minus the semivariance of each field, at a unit variance."""
        total = a.new_zeros(len(self.loadings), *a.shape[:-2], b.shape[-3])
        for component in self.components:
            kernels = component.kernels
            assert isinstance(kernels, Geometric)
            values = kernels.of_gaps(gap_of(kernels.chart, separations(a, b, kernels.chart)).flatten(0, -2))
            total.flatten(1).addmm_((component.variances / self.field_variances).mT, values.flatten(1).sub_(1))
        return total

    def mean_correlations_less_one(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "fields m"]:
        """The same between each site and the typical rows."""
        return torch.cat([self.correlations_less_one(part, self.typical).mean(2) for part in sites.split(1000)], 1)

    def noise_variance(self, x: Annotated[Tensor, "... p"], variances: Tensor | float) -> Annotated[Tensor, "..."]:
        """``variances`` are the inverses of the rows' precisions."""
        return self.row_variance(x, variances) + self.node_loadings(x).square().sum(-1)

    def row_variance(self, x: Annotated[Tensor, "... p"], variances: Tensor | float) -> Annotated[Tensor, "..."]:
        """That of the noise which a row shares with no other."""
        return self.sigma2 * variances + self.overdispersion + (x @ self.row_noise).square().sum(-1)

    def node_loadings(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "... b"]:
        """The noise of two rows of one node has the inner product of these as its covariance."""
        return x @ self.node_noise


class LikelihoodSample(NamedTuple):
    """Some sets of rows, the Cholesky factor of each one's covariance, and their whitened responses."""

    rows: Annotated[Tensor, "samples s"]
    root: Annotated[Tensor, "samples s s"]
    whitened: Annotated[Tensor, "samples s 1"]


def fit_bias_model(regression: Regression, errors: str, dispersion: Dispersion) -> tuple[BiasModel, LikelihoodSample]:
    """Of a least-squares problem, whose weights are precisions."""
    metric, outcome, n = regression.smoother.metric, regression.outcome, len(regression.y)
    data = Data.plain(regression.x, outcome, regression.z, regression.groups, metric)
    data = replace(data, groups=torch.arange(n)[:, None])
    charts = Charts.of(metric, data.z, one_row_a_node(data.nodes, outcome.counted), curved=metric.hyperbolic)
    everywhere, mean = TrainingSites.of(data, charts), global_fit(data.x, outcome).coefficients
    data, training = data.subset(outcome.counted), everywhere.only_counted()
    precision, responses = data.outcome.row_weights, Responses.of(data)
    if dispersion.least:  # the family sets each row's variance, and any noise is overdispersion
        known, is_free = dispersion.least / precision, dispersion.allows_overdispersion
        unit = max(responses.unit, dispersion.least / float(precision.mean()))
        responses = replace(
            responses, known_variances=known, noise_shape=torch.ones_like(known), has_noise=is_free, unit=unit
        )
    unit_prior = _unit_prior(data, training, errors)
    prior, noise, *_ = choose_variances(
        data.x, responses, training.rows, unit_prior, Effort(EXACT_UP_TO, _SAMPLE_SIZE), ""
    )

    def factor(name: str) -> Annotated[Tensor, "p q"]:
        found = [each.basis.matrix * each.variances.sqrt() for each in prior.components if each.name == name]
        return found[0] if found else mean.new_zeros(len(mean), 0)

    of_fields = [training.mean_variances(each.kernels) @ each.variances for each in prior.located]
    model = BiasModel(
        charts=charts,
        space=FieldSpace(everywhere.rows.charts),
        typical=training.typical.charts,
        mean=mean,
        components=prior.located,
        field_variances=torch.stack(of_fields).sum(0) if of_fields else mean[:0],
        sigma2=dispersion.least or noise * float(precision.mean()),
        overdispersion=noise if dispersion.least else 0.0,
        row_noise=factor("row"),
        node_noise=factor("node"),
    )
    samples, roots = _samples(FieldSpace(training.rows.charts)), []
    constants = data.x @ standardised(data.x, _independent(data.x), torch.ones_like(precision)).matrix
    for rows in samples:
        sites, x, free = training.rows[rows], data.x[rows], constants[rows]
        covariance = covariance_of_rows(prior.components, sites, x) + _FREE * responses.unit * free @ free.mT
        of_noise = 1 / responses.gaussian_mode(noise).working.precision[rows]
        roots.append(torch.linalg.cholesky(covariance + torch.diag(of_noise)))
    root, residuals = torch.stack(roots), (data.outcome.y - data.x @ mean)[samples, None]
    whitened = torch.linalg.solve_triangular(root, residuals, upper=False)
    return model, LikelihoodSample(outcome.counted.nonzero()[samples, 0], root, whitened)


def _unit_prior(data: Data, training: TrainingSites, errors: str) -> Prior:
    basis = standardised(data.x, _independent(data.x), torch.ones_like(data.outcome.y))
    components = geometric_components(basis, training)
    slopes = [column for column, is_intercept in enumerate(is_constant(data.x, basis)) if not is_intercept]
    if errors != "iid" and slopes:
        components.append(unit_component("row", SameLevel(_ROW), basis.of_columns(slopes), training))
    if errors == "cluster" and data.repeats:
        components.append(unit_component("node", SameLevel(NODE), basis, training))
    return Prior(components, data.x.shape[1])


def _independent(x: Annotated[Tensor, "n p"]) -> list[int]:
    """A ridge lets a local fit take collinear terms. These are the ones that earlier terms do not explain."""
    if not global_least_squares(x).singular.any():
        return list(range(x.shape[1]))
    kept: list[int] = []
    for term in range(x.shape[1]):
        if not global_least_squares(x[:, [*kept, term]]).singular.any():
            kept.append(term)
    return kept


def _samples(space: FieldSpace) -> Annotated[Tensor, "samples s"]:
    n = len(space.rows)
    if n <= EXACT_UP_TO:
        return torch.arange(n)[None]
    # Whole sets of the four spreads, which together hold about twice as many rows as the table.
    count = 4 * math.ceil(n / (2 * _SAMPLE_SIZE))
    return space.samples(min(count, _MOST_SAMPLES), _SAMPLE_SIZE)
