import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy.linalg import fractional_matrix_power
from scipy.spatial.distance import cdist

import lhwr_torch as lh
from lhwr_torch.field.solvers import _layout
from lhwr_torch.field.variances import _choosing
from tests import examples
from tests.field.dense import dense_field, unit
from tests.field.known import PRIOR, field_fit, module_with, repeated


def test_estimates_variances_and_statistics_equal_the_dense_law(known_prior):
    x, y, z, nodes = repeated()
    fit, dense = field_fit(x, y, z, nodes), dense_field(PRIOR, x, y, z[nodes].numpy(), nodes)
    table, hat = fit.intervals(), np.einsum("np,npm->nm", x, dense.operator)
    np.testing.assert_allclose(fit.coef, dense.coef, atol=1e-8)
    np.testing.assert_allclose(table["se_response"] ** 2, dense.response, rtol=1e-7)
    np.testing.assert_allclose(table["se_smoothing"] ** 2, dense.smoothing, rtol=1e-7)
    np.testing.assert_allclose([fit.stats.tr_s, fit.stats.tr_sts], [hat.trace(), (hat**2).sum()])
    np.testing.assert_allclose(fit.intervals(method="conditional")["se"], table["se_response"])


def test_new_rows_get_the_dense_prediction_and_its_variance(known_prior):
    (x, y, z, nodes), at = repeated(), lh.simulate.uniform_ball(4, 2.5, seed=1)
    dense = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes, at.numpy())
    table = field_fit(x, y, z, nodes).prediction_intervals(pd.DataFrame({"a": np.zeros(4)}), at)
    np.testing.assert_allclose(table["prediction"], dense.coef[:, 0], atol=1e-8)
    np.testing.assert_allclose(table["se"] ** 2, 0.1 + (dense.response + dense.smoothing)[::2], rtol=1e-7)


def test_left_out_errors_equal_kriging_without_the_node(known_prior):
    x, y, z, nodes = repeated()
    covariance, squares = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes).covariance + 1e7 * x @ x.T, 0
    for out in nodes == np.arange(25)[:, None]:
        predicted = covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], y[~out])
        squares += ((y[out] - predicted) ** 2).sum()
    assert field_fit(x, y, z, nodes).stats.cv == pytest.approx(squares, rel=1e-5)


@pytest.mark.parametrize("errors", ["robust", "cluster"])
def test_sandwich_errors_equal_the_dense_formula(known_prior, errors):
    x, y, z, nodes = repeated()
    if errors == "robust":
        z, nodes = lh.simulate.uniform_ball(len(y), 2.0, seed=0), np.arange(len(y))
    dense = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes)
    remainder, variance = np.eye(len(y)) - np.einsum("np,npm->nm", x, dense.operator), 0
    for own in nodes == np.unique(nodes)[:, None]:
        rescaled = fractional_matrix_power(remainder[own][:, own], -0.5).real @ (remainder @ y)[own]
        variance += (dense.operator[:, :, own] @ rescaled).ravel() ** 2
    table = field_fit(x, y, z, nodes).intervals(errors=errors)
    np.testing.assert_allclose(table["se_response"] ** 2, variance, rtol=1e-6)
    np.testing.assert_allclose(table["se_smoothing"] ** 2, dense.smoothing_of_fields, rtol=1e-6)


def test_few_clusters_give_few_degrees_of_freedom(known_prior):
    x, y, z, nodes = repeated(12)
    dense = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes)
    products = dense.operator * (dense.operator @ dense.noise)
    shares = products @ (nodes[:, None] == np.arange(12))
    result = field_fit(x, y, z, nodes).internal
    df = result.estimator.sampling_error(result.locations, "total", "cluster").df
    np.testing.assert_allclose(df, shares.sum(2) ** 2 / (shares**2).sum(2), rtol=1e-6)


def test_one_repeated_id_does_not_turn_uneven_noise_into_variation():
    rng, z = np.random.default_rng(0), lh.simulate.uniform_ball(200, 2.0, seed=0)
    x = np.column_stack([np.ones(200), rng.standard_normal(200)])
    y = x[:, 1] + np.sqrt(0.3 + x[:, 1] ** 2) * rng.standard_normal(200)
    table = field_fit(x, y, z, np.arange(200).clip(1)).intervals(errors="robust")
    assert table.xs("a", level="term")["se"].median() < 0.3


def test_the_module_equals_the_dense_law():
    x, y, z, nodes = repeated()
    dense, field = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes), module_with(PRIOR, unit(x, y))
    np.testing.assert_allclose(field(x, y, z[nodes], nodes=nodes).detach(), dense.coef, atol=1e-8)
    assert field.log_likelihood(x, y, z[nodes], nodes=nodes).item() == pytest.approx(dense.log_likelihood)


def test_the_module_agrees_with_the_fit_and_its_parameters_have_no_unit():
    x, y, z, nodes = repeated(40)
    x, y, points = map(torch.as_tensor, (x, y, z[nodes]))
    field, scaled = (lh.CoefficientField(2).fit(x, factor * y, points, nodes=nodes) for factor in (1, 1e6))
    np.testing.assert_allclose(field(x, y, points, nodes=nodes).detach(), field_fit(x, y, z, nodes).coef, atol=1e-7)
    torch.testing.assert_close(scaled.state_dict(), field.state_dict(), atol=1e-5, rtol=0)
    gradients = [
        torch.autograd.grad(field.log_likelihood(x, factor * y, points), list(field.parameters()))
        for factor in (1, 1e-6)
    ]
    torch.testing.assert_close(*gradients)


@pytest.mark.slow
def test_the_module_passes_gradcheck_in_parameters_and_inputs():
    x, y, z = examples.tensors(8)
    field = lh.CoefficientField(2)
    names = [name for name, _ in field.named_parameters()]

    def coefficients(slope, y, spatial, at, *parameters):
        inputs = torch.stack([x[:, 0], slope], 1), y, lh.geometry.lift(spatial), lh.geometry.lift(at)
        return torch.func.functional_call(field, dict(zip(names, parameters, strict=True)), inputs)

    def log_likelihood(slope, y, spatial, *_):
        return field.log_likelihood(torch.stack([x[:, 0], slope], 1), y, lh.geometry.lift(spatial))

    inputs = [part.clone().requires_grad_() for part in (x[:, 1], y, z[:, 1:], z[:2, 1:])]
    assert torch.autograd.gradcheck(coefficients, [*inputs, *field.parameters()])
    assert torch.autograd.gradgradcheck(coefficients, [*inputs, *field.parameters()], fast_mode=True)
    assert torch.autograd.gradcheck(log_likelihood, [*inputs[:3], *field.parameters()])


@pytest.mark.parametrize("metric", ["lorentz", "tangent"])
def test_the_representation_term_equals_finite_differences_of_the_module(known_prior, metric):
    x, y, z, nodes = repeated(10)
    z = lh.geometry.lift(6 * z[:, 1:])  # so far apart that the first chart draws them in
    covariance = lh.LocationCovariance.from_draws(0.02 * np.random.default_rng(1).standard_normal((30, 10, 2)))
    fit, field = field_fit(x, y, z, nodes, covariance, metric=metric), module_with(PRIOR, metric=metric)
    field.per_unit.fill_(fit.internal.estimator.field.training.charts.per_unit)
    jacobian = examples.finite_differences(lambda z: field(x, y, z[nodes], nodes=nodes).detach(), z)
    expected = ((jacobian @ covariance.dense()) * jacobian).sum(2).flatten()
    np.testing.assert_allclose(fit.intervals()["se_representation"] ** 2, expected, rtol=1e-5)


def test_noise_is_still_found_where_every_node_is_far_from_all_others():
    rng = np.random.default_rng(0)
    cluster = rng.integers(30, size=400)
    direction = rng.standard_normal((30, 8))[cluster] + 0.3 * rng.standard_normal((400, 8))
    z = lh.geometry.lift(np.sinh(10) * direction / np.linalg.norm(direction, axis=1, keepdims=True))
    x, intercept = rng.standard_normal(400), rng.standard_normal(30)[cluster]
    fit = lh.fit(x, intercept + x + 0.5 * rng.standard_normal(400), z, estimator="field")
    assert fit.stats.sigma2 > 0.12
    table = fit.intervals().xs("Intercept", level="term")
    assert ((table["lower"] < intercept) & (intercept < table["upper"])).mean() > 0.9


def test_wild_errors_of_the_locations_are_cut_to_what_the_responses_allow():
    X, y, z = examples.table(150)
    wild = lh.LocationCovariance.from_blocks(1e6 * np.tile(np.eye(2), (150, 1, 1)))
    fit = lh.fit(X - X.mean(), y, lh.Embedding(z, X.index, covariance=wild), estimator="field")
    squares = (fit.intervals().filter(like="se_") ** 2).groupby("term").mean()
    variances, others = squares.pop("se_representation"), squares.sum(axis=1)
    assert (
        0.3 * fit.stats.sigma2 < variances["Intercept"] <= fit.stats.sigma2 + others["Intercept"] + 1e-15
    )  # the cap binds
    assert 0 < variances["a"] < fit.stats.sigma2 / 2


@pytest.mark.slow
def test_each_term_finds_its_own_scale():
    rng = np.random.default_rng(0)
    z, X = rng.random((400, 2)), pd.DataFrame(rng.standard_normal((400, 3)), columns=["constant", "slow", "fast"])
    truth = np.column_stack([np.ones(400), 2 * z[:, 0], np.sin(12 * z[:, 0]) * np.sin(12 * z[:, 1])])
    y = (X * truth).sum(axis=1) + 0.3 * rng.standard_normal(400)
    field, local = (lh.fit(X, y, z, metric="euclidean", estimator=name) for name in ("field", "local"))
    errors = [((fit.coef[X.columns] - truth) ** 2).mean() ** 0.5 for fit in (field, local)]
    assert (errors[0] < [0.3, 0.5, 0.8] * errors[1]).all()
    assert field.coef["constant"].std() < 0.02
    assert field.stats.sigma2 == pytest.approx(0.09, rel=0.25)


@pytest.mark.slow
def test_the_route_for_large_tables_stays_close_to_the_exact_one(known_prior, monkeypatch):
    x, y, z, nodes = repeated(500)
    covariance = lh.LocationCovariance.from_draws(0.1 * np.random.default_rng(1).standard_normal((8, 500, 2)))
    exact = field_fit(x, y, z, nodes, covariance)
    expected = [exact.intervals(errors=errors) for errors in ("iid", "cluster")]
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(100, 60, 250, landmarks=100))
    monkeypatch.setattr("lhwr_torch.geometry._neighbors.TREE_FROM", 100)
    large = field_fit(x, y, z, nodes, covariance)
    assert len(large.internal.estimator.field.posterior.layout.blocks) > 10
    for errors, wanted in zip(("iid", "cluster"), expected, strict=True):
        table = large.intervals(errors=errors)
        assert (((table["estimate"] - wanted["estimate"]) / wanted["se"]) ** 2).mean() ** 0.5 < 0.2
        for part in ("se_response", "se_smoothing", "se_representation"):
            assert ((table[part] / wanted[part] - 1) ** 2).mean() ** 0.5 < 0.1, part
    assert large.stats.cv == pytest.approx(exact.stats.cv, rel=0.02)
    assert "The table is large" in large.summary()


def test_scales_from_samples_give_nearly_the_same_fit(monkeypatch):
    exact = lh.fit(*examples.table(600), estimator="field")
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(exact_up_to=100))
    monkeypatch.setattr(_choosing, "FIELD_SAMPLE", 200)
    assert lh.fit(*examples.table(600), estimator="field").stats.cv == pytest.approx(exact.stats.cv, rel=0.02)


def test_units_order_and_isometries_change_nothing():
    X, y, z = examples.table()
    plain, order = lh.fit(X, y, z, estimator="field").intervals(), np.random.default_rng(0).permutation(80)
    other = lh.fit(1e3 * X.iloc[order] + 7, 1e-4 * y[order] + 1, examples.moved_rigidly(z)[order], estimator="field")
    columns = ["estimate", "se"]
    expected = plain.xs("a", level="term")[columns]
    assert_frame_equal(1e7 * other.intervals().xs("a", level="term")[columns].sort_index(), expected, rtol=1e-5)


def test_precomputed_distances_give_the_fit_of_their_coordinates():
    X, y, z = examples.table()
    flat = z[:, 1:].numpy()
    given = lh.fit(X, y, cdist(flat, flat), metric="precomputed", estimator="field")
    assert_frame_equal(given.intervals(), lh.fit(X, y, flat, metric="euclidean", estimator="field").intervals())
    np.testing.assert_allclose(given.predict(X[:5], cdist(flat[:5], flat)), given.fitted[:5])


@pytest.mark.parametrize("metric", ["lorentz", "poincare_euclidean", "great_circle"])
def test_a_saved_or_pickled_field_gives_the_same_results(metric, tmp_path):
    X, y, z = examples.table()
    z = 10 * z[:, 1:] if metric == "great_circle" else z
    fit = lh.fit(X, y, z, estimator="field", metric=metric)
    fit.save(tmp_path / "field.lhwr")
    assert fit.stats.r2 > 0.8
    for again in (lh.load(tmp_path / "field.lhwr"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.intervals(), fit.intervals())
        assert again.summary() == fit.summary()


def test_without_residuals_or_without_distances_the_field_is_ols():
    X, y, z = examples.table(30)
    np.testing.assert_allclose(lh.fit(X, 1 + 2 * X["a"], z, estimator="field").coef, np.tile([1, 2], (30, 1)))
    at_one_place = lh.fit(X, y, z[:1].expand(30, 3), estimator="field")
    np.testing.assert_allclose(at_one_place.coef, np.tile(np.polyfit(X["a"], y, 1)[::-1], (30, 1)))
    assert at_one_place.predict(X[:0], z[:0]).empty


def test_what_belongs_to_kernels_says_so():
    X, y, z = examples.table(30)
    for option in ({"k": 10}, {"k": [5, 9]}, {"radius": "auto"}, {"ridge": 1.0}, {"degree": 1}, {"kernel": "boxcar"}):
        with pytest.raises(ValueError, match="belongs to the local estimator"):
            lh.fit(X, y, z, estimator="field", **option)
    fit = lh.fit(X, y, z, estimator="field")
    assert (fit.k, fit.radius) == (None, None)
    for member in ("profile", "local", "linearity", "f_tests", "moran", "lisa", "collinearity"):
        with pytest.raises(ValueError, match="estimator='local'"):
            getattr(fit, member)()
