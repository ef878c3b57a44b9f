"""The field of a binary or count response, and what overdispersion and weights do to the intervals."""

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from tests import examples

ESTIMATORS = ["local", "field"]


def covered(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_field_recovers_the_truth_and_solves_the_score_equations(family):
    X, y, z, beta = examples.responses(family, 400)
    fit = lh.fit(X, y, z, family=family, estimator="field")
    assert ((fit.coef - beta) ** 2).mean(axis=None) < 0.6 * beta.var(0).mean()
    assert covered(fit.intervals(), beta.ravel()) > 0.85
    # The constants have no penalty, so at the mode their scores vanish.
    if family == "binomial":
        assert [fit.residuals.sum(), fit.residuals @ X["a"]] == pytest.approx([0, 0], abs=0.01)
    assert fit.variation().loc["a", "p"] < 0.05


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_total_intervals_widen_with_overdispersion(estimator):
    X, _, z = examples.table(400)
    rng, mean = np.random.default_rng(0), np.exp(1.5 + 0.3 * X["a"])
    options = {"family": "poisson", **({"k": 200} if estimator == "local" else {"estimator": "field"})}
    plain, wild = (lh.fit(X, rng.poisson(mean * frailty), z, **options) for frailty in (1, rng.gamma(1, 1, 400)))
    assert plain.stats.sigma2 < 1.3 < 3 < wild.stats.sigma2
    global_poisson_se = mean.sum() ** -0.5
    assert wild.intervals()["se_response"].median() > 1.8 * global_poisson_se
    if estimator == "field":
        assert wild.residuals.sum() == pytest.approx(0, abs=1e-6)
    assert covered(wild.intervals(), np.tile([1.5, 0.3], 400)) > 0.85
    assert "overdispersed" in wild.summary()
    assert "overdispersed" not in plain.summary()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_rows_of_weight_zero_leave_the_field_alone(family):
    X, y, z, _ = examples.responses(family, 150)
    weights = 1.0 * (np.arange(150) % 5 > 0)
    fits = [
        lh.fit(X, response, z, family=family, weights=weights, estimator="field")
        for response in (y, y.where(weights > 0, 1))
    ]
    pd.testing.assert_frame_equal(fits[0].intervals(), fits[1].intervals(), atol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_only_the_ratios_of_gaussian_weights_matter(estimator):
    X, _, z, beta = examples.responses("gaussian", 200)
    rng = np.random.default_rng(0)
    weights = np.exp(rng.uniform(-3, 3, 200))
    y = beta[:, 0] + beta[:, 1] * X["a"] + 0.3 * rng.standard_normal(200) / weights**0.5
    plain, weighted, scaled = (lh.fit(X, y, z, weights=w, estimator=estimator) for w in (None, weights, 1e3 * weights))
    pd.testing.assert_frame_equal(weighted.intervals(), scaled.intervals(), atol=1e-4)
    assert ((weighted.coef - beta) ** 2).mean(axis=None) < 0.7 * ((plain.coef - beta) ** 2).mean(axis=None)
    assert covered(weighted.intervals(), beta.ravel()) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_predictions_are_means_and_averages_are_on_the_link_scale(family, estimator):
    X, y, z, beta = examples.responses(family, 400)
    fit = lh.fit(X[:300], y[:300], z[:300], family=family, estimator=estimator)
    linear = fit.coef["Intercept"] + fit.coef["a"] * X["a"][:300]
    np.testing.assert_allclose(fit.fitted, np.exp(linear) / (1 + np.exp(linear) * (family == "binomial")))
    np.testing.assert_allclose(fit.predict(X[:300], z[:300]), fit.fitted, rtol=1e-6)

    table, linear = fit.prediction_intervals(X[300:], z[300:]), (beta[:, 0] + beta[:, 1] * X["a"])[300:]
    truth = np.exp(linear) / (1 + np.exp(linear) * (family == "binomial"))
    assert covered(table, y[300:]) > 0.93
    assert truth.between(table["mean_lower"], table["mean_upper"]).mean() > 0.85
    assert (table["lower"] >= 0).all()

    side = z[:300, 2].numpy() > 0
    averages, truth = fit.averages(side), pd.DataFrame(beta[:300]).groupby(side).mean().to_numpy().ravel()
    np.testing.assert_allclose(averages["estimate"], fit.coef.groupby(side).mean().to_numpy().ravel())
    assert (abs(averages["estimate"] - truth) < 3 * averages["se"]).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("errors", ["iid", "robust", "cluster"])
def test_total_intervals_on_a_graph_have_all_three_parts(estimator, errors):
    X, y, z, _ = examples.responses("poisson", 120)
    nodes = np.arange(120) // 2 * 2
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(120))
    embedding = lh.Embedding(z, list(range(120)), covariance=covariance)
    fit = lh.fit(X.set_axis(nodes), y.to_numpy(), embedding, family="poisson", estimator=estimator)
    table = fit.intervals(errors=errors)
    parts = table[["se_response", "se_smoothing", "se_representation"]]
    assert (parts.median() > 0).all()
    np.testing.assert_allclose((parts**2).sum(axis=1), table["se"] ** 2)
