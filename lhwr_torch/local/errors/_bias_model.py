"""Fit the bias model behind a local fit's smoothing term. The local estimates themselves never use it."""

import math
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...field._basis import standardising_basis
from ...field.kernels._charts import FLAT, GEODESIC, RADIAL, Charts
from ...field.kernels._space import FieldSpace, gaps
from ...glm._outcome import Dispersion
from ...glm._scoring import global_fit
from .._regression import Regression
from ._marginal_likelihood import MarginalLikelihood
from ._random_fields import BiasModel, Field

# Up to this many rows the likelihood is exact; beyond, it is a sum over samples of rows.
EXACT_UP_TO = 700
_SAMPLE_SIZE, _MOST_SAMPLES = 250, 24


class LikelihoodSample(NamedTuple):
    """The rows behind the likelihood, the Cholesky factor of their covariance, and their whitened responses."""

    rows: Annotated[Tensor, "samples s"]
    root: Annotated[Tensor, "samples s s"]
    whitened: Annotated[Tensor, "samples s 1"]


def fit_bias_model(regression: Regression, errors: str, dispersion: Dispersion) -> tuple[BiasModel, LikelihoodSample]:
    """Of a least-squares problem, whose weights are precisions. See "The bias model" in docs/methods.md."""
    x, y, precision = regression.x, regression.y, regression.outcome.row_weights
    metric, z = regression.smoother.metric, regression.z
    charts = Charts.of(metric, z, precision > 0, curved=metric.hyperbolic, per_unit=1.0 if metric.hyperbolic else None)
    space = FieldSpace(charts.sites(z))
    mean = global_fit(x, regression.outcome).coefficients
    residuals = y - x @ mean
    (counted,) = precision.nonzero(as_tuple=True)
    mean_precision = float(precision[counted].mean())
    pearson = float((precision * residuals.square())[counted].mean())
    unit = math.sqrt(max(pearson, dispersion.least) / mean_precision)
    divisor = unit if unit > 0 else 1.0
    basis = standardising_basis(x[counted], regression.constant)
    of_counted = FieldSpace(space.rows[counted])
    near, rows = of_counted.near_gaps(), counted[_samples(of_counted)]
    nodes, sites = regression.groups[rows], space.rows[rows, :RADIAL]
    clustered = errors == "cluster" and regression.shares_groups
    likelihood = MarginalLikelihood(
        x=(x @ basis)[rows],
        y=residuals[rows] / divisor,
        gaps=gaps(sites, sites) / near[:, None, None, None],
        same_node=nodes[:, None] == nodes[..., None] if clustered else None,
        # A random intercept of each row gives counts the variance of a negative binomial.
        noise_varies=errors != "iid" or (regression.constant != 0) & dispersion.allows_overdispersion,
        variances=mean_precision / precision[rows],
        dispersion=dispersion.times(1 / (mean_precision * divisor**2)),
    )
    found = likelihood.maximum()

    def factor(variances: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "... p p"]:
        return unit * basis * variances.sqrt()[..., None, :]

    model = BiasModel(
        charts=charts,
        space=space,
        mean=mean,
        fields=[
            Field(chart, float(found.decay[chart] / near[chart]), loadings)
            for chart in (GEODESIC, FLAT)
            for loadings in factor(found.fields[chart]).unbind(1)
        ],
        sigma2=unit**2 * mean_precision * float(found.sigma2),
        row_noise=factor(found.row_effects),
        node_noise=factor(found.node_effects),
        node_sigma2=unit**2 * float(found.node_sigma2),
    )
    root = divisor * torch.linalg.cholesky(likelihood.covariance(found, likelihood.correlations(found.decay)))
    return model, LikelihoodSample(rows, root, torch.linalg.solve_triangular(root, residuals[rows, None], upper=False))


def _samples(space: FieldSpace) -> Annotated[Tensor, "samples s"]:
    n = len(space.rows)
    if n <= EXACT_UP_TO:
        return torch.arange(n)[None]
    # Whole sets of the four spreads, which together hold about twice as many rows as the table.
    count = 4 * math.ceil(n / (2 * _SAMPLE_SIZE))
    return space.samples(min(count, _MOST_SAMPLES), _SAMPLE_SIZE)
