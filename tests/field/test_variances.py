"""The likelihood of the variances, and its maximum."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

import lhwr_torch as lh
from lhwr_torch.field._components import unit_prior
from lhwr_torch.field.variances._likelihood import Likelihood
from lhwr_torch.field.variances._parameters import Parameters
from lhwr_torch.field.variances._responses import Responses
from tests import examples
from tests.field.dense import centered_fields
from tests.field.known import field_fit, repeated

pytestmark = pytest.mark.filterwarnings("ignore:The weights have the mean")


def fitted(kind, **options):
    x, y, z, nodes = repeated(15)
    rng = np.random.default_rng(1)
    groups, weights = rng.integers(5, size=len(y)), rng.integers(1, 5, len(y))
    y, of_kind = {
        "gaussian": (y, {"variances": rng.random(len(y)), "weights": weights}),
        "binary": (y > 0, {"family": "binomial"}),
        "shares": (rng.binomial(8, special.expit(y / 3)) / 8, {"family": "binomial", "weights": 8}),
        "counts": (rng.poisson(np.exp(y / 4)), {"family": "poisson"}),
        "frequent counts": (rng.poisson(np.exp(y / 4)), {"family": "poisson", "weights": weights}),
    }[kind]
    return field_fit(x, y, z, nodes, group_effects=nodes % 5 if kind == "counts" else groups, **of_kind, **options)


def likelihood_of(fit, restricted):
    field = fit.internal.estimator.field
    responses = Responses.of(field.data)
    parameters = Parameters.of(unit_prior(field.data, field.training), responses.unit, responses.has_noise)
    return parameters, Likelihood(parameters, field.data.x, field.training.rows, responses, restricted)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("kind", ["gaussian", "binary", "shares", "counts", "frequent counts"])
def test_the_gradient_matches_finite_differences(kind, restricted, monkeypatch):
    parameters, likelihood = likelihood_of(fitted(kind), restricted)
    monkeypatch.setattr("lhwr_torch.field.variances._likelihood._AT_MODE", 1e-9)
    values = parameters.start()
    point = likelihood.at(values)
    steps = 1e-6 * torch.eye(len(values), dtype=torch.float64)
    expected = [(likelihood.at(values + s, point).loss - likelihood.at(values - s, point).loss) / 2e-6 for s in steps]
    np.testing.assert_allclose(likelihood.derivatives(point).gradient, expected, atol=1e-4)


def test_a_general_optimiser_cannot_improve_on_the_chosen_variances():
    fit = fitted("gaussian")
    parameters, likelihood = likelihood_of(fit, restricted=True)
    penalty = parameters.penalty()

    def objective(logs):
        values = torch.from_numpy(logs).exp()
        point = likelihood.at(values)
        slope = values * likelihood.derivatives(point).gradient + penalty.rate * values.sqrt() / 2 - penalty.power
        return point.loss + penalty.of(values), slope.numpy()

    best = torch.from_numpy(optimize.minimize(objective, parameters.start().log(), jac=True, method="L-BFGS-B").x).exp()
    totals = parameters.totals() @ best
    np.testing.assert_allclose(fit.components()["share"], totals / totals.sum(), atol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_log_likelihood_equals_a_dense_one(family):
    X, y, z, _ = examples.responses(family, 60)
    fit = lh.fit(X, y, z, estimator="field", family=family)
    field, x = fit.internal.estimator.field, np.column_stack([np.ones(60), X])
    signal = (np.eye(60)[:, :, None] * x).reshape(60, -1)
    of_rows = sum(field.noise) - (family == "poisson") + (x @ field.node_covariance.numpy() * x).sum(1)
    covariance = signal @ centered_fields(field.prior.located, z.numpy()) @ signal.T + np.diag(of_rows)
    mean = x @ (fit.effects()["estimate"] - field.shift.numpy())
    expected = stats.multivariate_normal.logpdf(y, mean, covariance)
    if family == "poisson":
        inverse, linear = np.linalg.inv(covariance), mean.copy()
        for _ in range(30):
            linear += np.linalg.solve(inverse + np.diag(np.exp(linear)), y - np.exp(linear) - inverse @ (linear - mean))
        expected = stats.poisson.logpmf(y, np.exp(linear)).sum() - (linear - mean) @ inverse @ (linear - mean) / 2
        expected -= np.linalg.slogdet(np.eye(60) + covariance * np.exp(linear))[1] / 2
    assert fit.likelihood()["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    assert fit.stats.aic == pytest.approx(fit.likelihood()["aic"])


def test_the_aic_prefers_the_true_formula():
    X, y, z = examples.table(150)
    table = X.assign(y=y, **dict(zip("bcde", np.random.default_rng(1).standard_normal((4, 150)), strict=True)))
    aic = [lh.fit_formula(f"y ~ {terms}", table, z, estimator="field").stats.aic for terms in ("1", "a", "a+b+c+d+e")]
    assert aic[1] < aic[2] < aic[0]


def test_clades_among_the_predictors_leave_a_constant_slope_constant():
    rng = np.random.default_rng(0)
    clade = np.arange(150) % 5
    z = lh.geometry.from_polar(np.full(150, 6.0), 1.2 * clade + 1e-4 * rng.standard_normal(150))
    table = pd.DataFrame({"x": rng.standard_normal(150), "clade": clade})
    table["y"] = clade + table["x"] + 0.3 * rng.standard_normal(150)
    fit = lh.fit_formula("y ~ x + C(clade)", table, z, estimator="field")
    assert fit.stats.sigma2 == pytest.approx(0.09, rel=0.3)
    assert fit.coef["x"].std() < 0.3 / 30**0.5  # the error of a slope for each clade
    assert fit.variation().loc["x", "p"] > 0.05
