import re

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from tests import examples


def hubs(n=250):
    """The response follows the radius, and everybody's nearest neighbours are the few central nodes."""
    rng = np.random.default_rng(0)
    radius, direction = 12 - rng.exponential(1.5, n).clip(max=11), rng.standard_normal((n, 8))
    z = lh.geometry.lift(np.sinh(radius)[:, None] * direction / np.linalg.norm(direction, axis=1, keepdims=True))
    x = rng.standard_normal(n)
    return x, x - radius + 0.5 * rng.standard_normal(n), z


def test_each_row_is_the_leave_one_out_error_of_that_method():
    X, y, z = examples.table(60)
    nodes = pd.Index(np.arange(60) % 41, name="node")
    X, y, embedding = X.set_axis(nodes), y.to_numpy(), lh.Embedding(z[:41], range(41))
    table = lh.fit(X, y, embedding).alternatives()
    assert table.index.tolist() == ["ols", "lorentz", "tangent", "field"]
    assert table["this_fit"].tolist() == [False, True, False, False]
    errors = [
        np.polyval(np.polyfit(X["a"][~out], y[~out], 1), X["a"][out]) - y[out]
        for out in (nodes == k for k in range(41))
    ]
    assert table.loc["ols", "rmse"] == pytest.approx(np.mean(np.concatenate(errors) ** 2) ** 0.5)
    for name, options in (("lorentz", {}), ("tangent", {"metric": "tangent"}), ("field", {"estimator": "field"})):
        assert table.loc[name, "rmse"] == pytest.approx((lh.fit(X, y, embedding, **options).stats.cv / 60) ** 0.5)


def test_coordinates_allow_their_own_metric_and_the_field():
    X, y, z = examples.table(40)
    table = lh.fit(X, y, z[:, 1:], metric="euclidean", estimator="field").alternatives()
    assert table.index.tolist() == ["ols", "euclidean", "field"]


def test_a_fit_that_loses_to_ols_says_so_first_and_claims_no_constancy(tmp_path):
    fit = lh.fit(*hubs(), k=[200, 249])
    text = " ".join(fit.summary().split())
    assert text.index("worse than OLS") < text.index("estimator='field'") < text.index("Rows")
    assert "may be constant" not in text
    assert fit.alternatives().loc["field", "clearly_better"]
    lh.write_report(fit, tmp_path / "report.html")
    assert "--estimator field" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("options", [{"k": [20, 79]}, {"estimator": "field"}])
def test_constant_coefficients_are_called_so(options):
    X, _, z = examples.table()
    assert "may be constant" in " ".join(
        lh.fit(X, X["a"] + np.random.default_rng(1).standard_normal(80), z, **options).summary().split()
    )


def test_a_good_field_gives_its_scales_and_no_warning(tmp_path):
    fit = lh.fit(*examples.table(), estimator="field")
    assert "(OLS)?\n  Yes." in fit.summary()
    assert "What could change" not in fit.summary()
    sd = float(re.search(r"\n  a +sd (\S+) by location", fit.summary())[1])
    assert sd == pytest.approx(fit.coef["a"].std(), rel=0.6)
    lh.write_report(fit, tmp_path / "report.html")
    assert "by location" in (tmp_path / "report.html").read_text("utf-8")


def test_the_only_row_of_a_category_does_not_spoil_the_comparison():
    X, y, z = examples.table(50)
    fit = lh.fit(X.assign(rare=np.arange(50) == 3), y, z, estimator="field")
    assert fit.alternatives().loc["field", "rmse"] < fit.alternatives().loc["ols", "rmse"] < np.inf


def test_the_field_works_through_cross_fit_compare_and_scikit_learn():
    X, y, z = examples.table()
    folds, features = np.arange(80) % 4, z[:, 1:].numpy()
    held, training = folds == 0, lh.FeatureMap().fit(features[folds != 0])
    expected = lh.fit(X[~held].to_numpy(), y[~held].to_numpy(), training.z, estimator="field")
    at = lh.FeatureMap().place(training, features[held]).z
    crossed = lh.cross_fit(X, y, features, lh.FeatureMap(), folds=folds, estimator="field")
    np.testing.assert_allclose(crossed.predictions[held], expected.predict(X[held].to_numpy(), at))
    assert crossed.intervals()["se"].between(0.01, 0.5).all()
    model = lh.LHWRegressor(["u", "v"], "features", estimator="field")
    table = X.assign(u=features[:, 0], v=features[:, 1])
    np.testing.assert_allclose(model.fit(table[~held], y[~held]).predict(table[held]), crossed.predictions[held])
    compared = lh.compare(X, y, z, folds=folds, estimator="field")["rmse"]
    assert compared.drop("ols").nunique() == 3
    assert compared.drop("ols").max() < 0.6 * compared["ols"]
