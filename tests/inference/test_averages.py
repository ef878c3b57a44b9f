import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy import stats

import lhwr_torch as lh
from lhwr_torch.field.errors import _unmodelled_groups
from lhwr_torch.field.solvers import _layout
from lhwr_torch.inference._sums import weighted_sums
from lhwr_torch.local.errors import _sums
from tests import examples, reference
from tests.field.dense import centered_fields, dense_field, unit
from tests.field.known import PRIOR, module_with, repeated

OPTIONS = {"local": {"k": 30}, "tangent": {"k": 30, "metric": "tangent"}, "field": {"estimator": "field"}}


def located(n=60, **options):
    X, y, z = examples.table(n)
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(n, size=0.01))
    return lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance), **options), z, covariance


@pytest.mark.parametrize("name", ["local", "field"])
def test_a_difference_of_means_has_the_dense_variances(known_prior, monkeypatch, name):
    monkeypatch.setattr(_unmodelled_groups, "_FEWEST_ROWS_PER_TERM", 100)
    x, y, z, nodes = repeated()
    X = pd.DataFrame({"a": x[:, 1]}, pd.Index(nodes, name="node"))
    fit, points = lh.fit(X, y, lh.Embedding(z, range(25)), **OPTIONS[name]), z[nodes].numpy()
    groups = np.where(points[:, 1] > 0, "east", np.where(points[:, 2] > 0, "north", ""))
    weights = (groups == "east") / (groups == "east").sum() - (groups == "north") / (groups == "north").sum()
    dense, share, sigma2 = dense_field(PRIOR, x, y, points, nodes), 1, 0.1
    operators = dense.operator
    if name == "local":
        operators = reference.operators(x, reference.weights(reference.distances(points, points), k=30))
        model, share = fit.internal.estimator.bias("iid").model, fit.internal.estimator.bias("iid").share.numpy()
        dense.coefficients, sigma2 = centered_fields(model.components, points), model.sigma2
    summed = np.einsum("m,mpn->pn", weights, operators)
    bias = summed @ dense.signal - np.kron(weights, np.eye(2))
    table = fit.averages(groups, reference="north")
    assert table.index.tolist() == [("east", "Intercept"), ("east", "a")]
    assert table.columns.equals(fit.intervals().columns)
    np.testing.assert_allclose(table["estimate"], summed @ y)
    np.testing.assert_allclose(table["se_response"] ** 2, sigma2 * (summed**2).sum(1))
    np.testing.assert_allclose(table["se_smoothing"] ** 2, share * np.diag(bias @ dense.coefficients @ bias.T))


@pytest.mark.parametrize("name", OPTIONS)
def test_the_representation_part_equals_finite_differences(known_prior, name):
    fit, z, covariance = located(40, **OPTIONS[name])
    x, y, _ = examples.tensors(40)
    groups = (z[:, 1] > 0).numpy()
    layer = module_with(PRIOR) if name == "field" else lh.LHWR(**OPTIONS[name])
    with torch.no_grad():
        jacobian = examples.finite_differences(lambda z: layer(x, y, z)[groups].mean(0), z)
    expected = ((jacobian @ covariance.dense()) * jacobian).sum(1)
    np.testing.assert_allclose(fit.averages(groups).loc[True, "se_representation"] ** 2, expected, rtol=1e-4)


@pytest.mark.parametrize("errors", ["iid", "robust"])
@pytest.mark.parametrize("name", ["local", "field"])
def test_a_group_of_one_row_has_that_rows_interval_by_either_route(known_prior, name, errors):
    fit = located(**OPTIONS[name])[0]
    rows, columns = fit.intervals(errors=errors), ["se_response", "se_smoothing", "se_representation"]
    np.testing.assert_allclose(fit.averages(np.arange(60), errors=errors), rows)
    general = weighted_sums(fit.internal, torch.eye(60).double()[:5, :, None].repeat(1, 1, 2), "total", errors)
    np.testing.assert_allclose(general.variances.flatten(1).T, rows[columns][:10] ** 2, rtol=1e-6)


@pytest.mark.parametrize("name", ["local", "field"])
def test_groups_that_the_locations_do_not_show_get_honest_intervals(name):
    X, _, z = examples.table(300)
    rng = np.random.default_rng(1)
    groups = rng.integers(2, size=300)
    fit = lh.fit(X, (1 + groups) * X["a"] + 0.3 * rng.standard_normal(300), z, **OPTIONS[name])
    difference = fit.averages(groups, reference=0).loc[(1, "a")]
    assert abs(difference["estimate"]) < 0.3
    assert difference["lower"] < 1 < difference["upper"] < 1.3
    assert "y ~ x * group" in fit.averages(groups).attrs["note"]
    assert not fit.averages(rng.integers(2, size=300)).attrs


@pytest.mark.parametrize("estimated", [3, 2])
def test_group_effects_add_the_error_of_the_dense_law(known_prior, monkeypatch, estimated):
    x, y, z, nodes = repeated()
    X, groups = pd.DataFrame({"a": x[:, 1]}, pd.Index(nodes, name="node")), np.digitize(nodes, [11, 19])
    fit = lh.fit(X, y, lh.Embedding(z, range(25)), estimator="field")
    monkeypatch.setattr(_unmodelled_groups, "_FEWEST_ROWS_PER_TERM", 100)
    without = fit.averages(groups, reference=0).loc[2]
    monkeypatch.setattr(_unmodelled_groups, "_FEWEST_ROWS_PER_TERM", 1)
    monkeypatch.setattr(_unmodelled_groups, "_MOST_ESTIMATED", estimated)
    monkeypatch.setattr(_unmodelled_groups, "_standard_deviations", lambda *_: torch.tensor([0.3, 0.2]).double())
    table = fit.averages(groups, reference=0, level=0.9).loc[2]

    dense, members = dense_field(PRIOR, x, y, z[nodes].numpy(), nodes), np.eye(3)[groups]
    basis = np.array([[1, -x[:, 1].mean() / x[:, 1].std()], [0, 1 / x[:, 1].std()]])
    loadings = np.kron(members, basis * [0.3, 0.2] * unit(x, y) ** 0.5)
    weights = members[:, 2] / members[:, 2].sum() - members[:, 0] / members[:, 0].sum()
    missed = (np.einsum("m,mpn->pn", weights, dense.operator) @ dense.signal - np.kron(weights, np.eye(2))) @ loadings
    seen = dense.signal @ loadings * (np.arange(6) < 2 * estimated)
    gain = np.linalg.solve(dense.covariance + seen @ seen.T + 1e7 * x @ x.T, seen).T
    bias, variance = missed @ gain @ y, np.diag(missed @ (np.eye(6) - gain @ seen) @ missed.T)
    np.testing.assert_allclose(table["se"] ** 2 - without["se"] ** 2, bias**2 + variance, rtol=1e-4)
    error = stats.t(len(y) - 2, bias, np.sqrt(without["se"] ** 2 + variance))
    half_width, size = table["upper"] - table["estimate"], table["estimate"].abs()
    np.testing.assert_allclose(error.cdf(half_width) - error.cdf(-half_width), 0.9, rtol=1e-4)
    np.testing.assert_allclose(error.sf(size) + error.cdf(-size), table["p"], rtol=1e-3)
    np.testing.assert_allclose(2 * stats.t(len(y) - 2).sf(table["t"].abs()), table["p"], rtol=1e-6)


def test_groups_that_are_predictors_get_no_further_effects(monkeypatch):
    X, y, z = examples.table(200)
    group = np.arange(200) % 2
    fit = lh.fit(X.assign(group=group, both=group * X["a"]), y + group * X["a"], z, estimator="field")
    table = fit.averages(group)
    monkeypatch.setattr(_unmodelled_groups, "_FEWEST_ROWS_PER_TERM", 1000)
    assert_frame_equal(table, fit.averages(group))


def test_the_size_of_group_effects_is_found():
    rng = np.random.default_rng(0)
    effects = rng.standard_normal((80, 2)) * [0.5, 0.0]
    score = torch.tensor(100 * effects + 10 * rng.standard_normal((80, 2))).flatten()
    sd = _unmodelled_groups._standard_deviations(100 * torch.eye(160, dtype=torch.float64), score, 2)
    np.testing.assert_allclose(sd, effects.std(0), atol=0.04)


def test_group_effects_in_a_large_table_stay_close_to_the_exact_ones(known_prior, monkeypatch):
    X, y, z = examples.table(700)
    groups = (z[:, 1] > 0).numpy()
    exact = lh.fit(X, y + groups * X["a"], z, estimator="field").averages(groups)
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(exact_up_to=100))
    np.testing.assert_allclose(
        lh.fit(X, y + groups * X["a"], z, estimator="field").averages(groups)["se"], exact["se"], rtol=0.05
    )


def test_landmarks_stay_close_to_the_exact_variance(known_prior, monkeypatch):
    fit, z, _ = located(500, k=60)
    groups = np.where(np.arange(500) < 3, 2, z[:, 1] > 0)
    exact = fit.averages(groups)
    monkeypatch.setattr(_sums, "EXACT_UP_TO", 400)
    np.testing.assert_allclose(fit.averages(groups)["se"], exact["se"], rtol=0.1)


def test_labels_are_paired_by_index_and_empty_ones_leave_rows_out():
    X, y, z = examples.table(40)
    X.index = y.index = pd.Index([f"n{i}" for i in range(40)])
    fit, labels = lh.fit(X, y, z, k=20), pd.Series(["b", "a", None, " "] * 10, X.index)
    table = fit.averages(labels)
    np.testing.assert_allclose(table["estimate"], np.concatenate([fit.coef[1::4].mean(), fit.coef[::4].mean()]))
    assert_frame_equal(fit.averages(labels[::-1]), table)
    assert_frame_equal(fit.averages(labels.astype("category")), table)
    for arguments, message in (
        ((labels, "c"), "none of the groups"),
        (([1, 2],), "one label for each of the 40"),
        (("order",), "Pass the column"),
        (([None] * 40,), "is empty"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.averages(*arguments)
