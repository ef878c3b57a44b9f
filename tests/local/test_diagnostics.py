import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from lhwr_torch.local.diagnostics import _f_tests, _null, _operators
from tests import examples, reference


def test_f_tests_equal_the_dense_formulas():
    x, y, z = (part.numpy() for part in examples.tensors(50))
    w = reference.weights(reference.distances(z, z), k=20)
    rest, slopes = np.eye(50) - reference.hat_matrix(x, w), reference.operators(x, w)[:, 1]
    r, c = rest.T @ rest, slopes.T @ (np.eye(50) - 1 / 50) @ slopes / 50
    ols = np.linalg.lstsq(x, y)[1][0]
    table = lh.fit(x, y, z, k=20).f_tests()
    assert table.loc["F1"].iloc[:3].tolist() == pytest.approx(
        [y @ r @ y / np.trace(r) / (ols / 48), np.trace(r) ** 2 / np.trace(r @ r), 48]
    )
    assert table.loc["F3 x1"].iloc[:2].tolist() == pytest.approx(
        [y @ c @ y / np.trace(c) / (y @ r @ y / np.trace(r)), np.trace(c) ** 2 / np.trace(c @ c)]
    )


def test_matrix_free_routes_agree_with_the_stored_ones(monkeypatch):
    X, y, z = examples.table(500)
    stored = lh.fit(X, y, z, k=20)
    tests, lisa = stored.f_tests(39), stored.lisa(39)
    monkeypatch.setattr(_operators, "_KEPT_ENTRIES", 0)
    monkeypatch.setattr(_null, "_CELLS_PER_BATCH", 10_000)
    monkeypatch.setattr(_f_tests, "EXACT_UP_TO", 0)
    free = lh.fit(X, y, z, k=20)
    assert_frame_equal(free.lisa(39), lisa)
    assert_frame_equal(free.f_tests(39), tests, rtol=0.07)
    assert "random probes" in free.f_tests(39).attrs["note"]


@pytest.mark.slow
def test_calibrated_tests_hold_their_level_where_the_permutation_test_fails():
    x, _, z = examples.tensors(100, radius=4.0)
    rng, rejections = np.random.default_rng(0), []
    for seed in range(150):
        fit = lh.fit(x, rng.standard_normal(100), z, k=25)
        moran, local = fit.moran(39, seed), fit.lisa(39, seed)["p_calibrated"]
        values = [moran.p, moran.p_calibrated, *fit.f_tests(39, seed)["p_calibrated"]]
        rejections.append([*(np.array(values) <= 0.05), (local <= 0.05).mean()])
    permuted, *calibrated = np.mean(rejections, 0)
    assert permuted > 0.4
    assert calibrated == pytest.approx([0.05] * 6, abs=3 * (0.05 * 0.95 / 150) ** 0.5)


def test_the_calibrated_f_test_allows_for_the_search():
    X, _, z = examples.table()
    responses = np.random.default_rng(0).standard_normal((20, 80))
    searched = min((lh.fit(X, y, z) for y in responses), key=lambda fit: fit.k)
    given = lh.fit(X, searched.fitted + searched.residuals, z, k=searched.k)
    assert searched.f_tests().loc["F2", "p_calibrated"] > given.f_tests().loc["F2", "p_calibrated"]


def test_p_is_one_when_every_permutation_gives_the_same_statistic():
    X, y, z = examples.table(12)
    assert lh.fit(X, y, z, radius=np.inf).moran().p == 1


def test_a_row_without_neighbours_is_isolated_and_never_significant():
    X, y, z = examples.table()
    z[0], y[0] = lh.geometry.from_polar(9.0, 0.0), 50
    with pytest.warns(UserWarning, match="singular"):
        fit = lh.fit(X, y, z, radius=2.0)
    for of in ("local", "ols"):
        assert fit.lisa(residuals=of).loc[0, ["cluster", "p", "p_calibrated"]].tolist() == ["isolated", 1, 1]
    assert fit.f_tests()["p_calibrated"].between(0, 1, inclusive="right").all()


@pytest.mark.parametrize("slope", [0, 2])
def test_zero_residuals_leave_the_tests_undefined_with_the_reason(slope):
    X, _, z = examples.table()
    fit = lh.fit(X, 3 + slope * X["a"], z, k=20)
    with pytest.warns(UserWarning, match="constant or zero"):
        moran, tests = fit.moran(), fit.f_tests()
    assert np.isnan([moran.p, moran.p_calibrated]).all()
    assert "constant or zero" in moran.reason
    assert tests.isna().all(axis=None)
    assert (fit.lisa()["cluster"] == "undefined").all()


def test_variance_inflation_equals_a_weighted_regression():
    X, y, z = examples.table()
    rng = np.random.default_rng(1)
    X = X.assign(b=X["a"] + rng.standard_normal(80), c=rng.standard_normal(80))
    w = reference.weights(reference.distances(z[:1], z), k=30)[0]
    unexplained = np.linalg.lstsq(np.column_stack([np.ones(80), X[["b", "c"]]]) * w[:, None] ** 0.5, X["a"] * w**0.5)[
        1
    ][0]
    total = w @ (X["a"] - np.average(X["a"], weights=w)) ** 2
    assert lh.fit(X, y, z, k=30).collinearity().loc[0, "vif_a"] == pytest.approx(total / unexplained)


def test_a_locally_constant_predictor_has_infinite_inflation():
    X, y, z = examples.table()
    table = lh.fit(X.assign(b=pd.Series(z[:, 1] > 2)), y, z, k=10, ridge=0.1).collinearity()
    weighted = lh.geometry.cdist(z).argsort(1)[:, :10]  # the row itself, and those short of the tenth neighbour
    is_constant = (z[:, 1] > 2)[weighted].double().std(1) == 0
    assert 0 < is_constant.sum() < len(z)
    assert np.isinf(table["vif_b"]).tolist() == is_constant.tolist()
    np.testing.assert_allclose(table["vif_a"][is_constant.numpy()], 1)
