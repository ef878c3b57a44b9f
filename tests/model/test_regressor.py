import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import lhwr_torch as lh
from tests import examples


@pytest.fixture
def table():
    X, y, z = examples.table(120)
    return X.assign(u=z[:, 1].numpy(), v=z[:, 2].numpy(), t=z[:, 0].numpy()), y, z


def test_it_equals_the_plain_fit_with_names_or_positions(table):
    X, y, z = table
    expected = lh.fit(X[["a"]], y, z).fitted
    np.testing.assert_allclose(lh.LHWRegressor(["t", "u", "v"]).fit(X, y).predict(X.iloc[:, ::-1]), expected)
    np.testing.assert_allclose(lh.LHWRegressor([3, 1, 2]).fit(X.to_numpy(), y).predict(X.to_numpy()), expected)


def test_it_works_in_a_pipeline_and_a_grid_search(table):
    X, y, _ = table
    scale = ColumnTransformer(
        [("a", StandardScaler(), ["a"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), lh.LHWRegressor(["t", "u", "v"]))
    search = GridSearchCV(pipeline, {"lhwregressor__k": [15, 70]}, cv=3).fit(X, y)
    assert search.best_params_ == {"lhwregressor__k": 15}
    assert clone(search.best_estimator_)[-1].k == 15


def test_cross_val_score_with_features_equals_cross_fit(table):
    X, y, _ = table
    scores = cross_val_score(
        lh.LHWRegressor(["u", "v"], "features"), X[["a", "u", "v"]], y, cv=KFold(3), scoring="neg_mean_absolute_error"
    )
    crossed = lh.cross_fit(X[["a"]], y, X[["u", "v"]], lh.FeatureMap(), folds=np.arange(120) // 40)
    assert -scores.mean() == pytest.approx(crossed.scores.mae)


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' tiny tables make singular local fits
def test_it_keeps_scikit_learns_contract():
    declared = {"check_fit1d": "A vector X is the one location column of a local mean."}
    results = check_estimator(lh.LHWRegressor([0], "features"), expected_failed_checks=declared, on_fail=None)
    failures = {result["check_name"]: result for result in results if result["status"] in ("failed", "xfail")}
    assert failures.keys() == declared.keys(), failures


def test_a_vector_is_one_location_column(table):
    X, y, _ = table
    regressor = lh.LHWRegressor([0], metric="euclidean", k=20)
    expected = clone(regressor).fit(X[["u"]].to_numpy(), y).predict(X[["u"]].to_numpy())
    np.testing.assert_allclose(regressor.fit(X["u"].to_numpy(), y).predict(X["u"].to_numpy()), expected)


@pytest.mark.parametrize("foreign", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("locations", [["t", "u", "v"], [3, 1, 2]])
def test_polars_and_arrow_tables_are_read_by_name(table, foreign, locations):
    X, y, z = table
    regressor = lh.LHWRegressor(locations, k=30).fit(foreign(X.to_dict("list")), pl.Series(np.asarray(y)))
    reversed_columns = foreign(X.iloc[:, ::-1].to_dict("list"))
    np.testing.assert_allclose(regressor.predict(reversed_columns), lh.fit(X[["a"]], y, z, k=30).fitted)
    assert regressor.feature_names_in_.tolist() == ["a", "u", "v", "t"]


def test_a_new_fit_to_an_array_forgets_the_column_names(table):
    X, y, _ = table
    regressor = lh.LHWRegressor(["t", "u", "v"], k=30).fit(X, y)
    assert not hasattr(regressor.set_params(locations=[3, 1, 2]).fit(X.to_numpy(), y), "feature_names_in_")


def test_a_response_in_another_order_is_warned_of(table):
    X, y, _ = table
    with pytest.warns(UserWarning, match="paired by position"):
        lh.LHWRegressor(["t", "u", "v"], k=30).fit(X, pd.Series(y, X.index).iloc[::-1])


@pytest.mark.parametrize("labels", [[False, True], ["no", "yes"], pd.Categorical([0, 1]), pd.Categorical([1, 2])])
def test_every_spelling_of_a_binary_response_gets_one_score(table, labels):
    X = table[0]
    ones = examples.responses("binomial", 120)[1].to_numpy()
    y = pd.Series(labels)[ones].reset_index(drop=True)
    regressor = lh.LHWRegressor(["t", "u", "v"], k=80, family="binomial").fit(X, y)
    expected = r2_score(ones, regressor.predict(X))
    for spelt in (y, y.to_frame(), y.astype(object), ones, ones * 1.0, ones == 1):
        assert regressor.score(X, spelt) == pytest.approx(expected)
    with pytest.raises(ValueError, match="y holds 'maybe', but in training"):
        regressor.score(X, ["maybe", *y[1:]])


def test_a_fit_that_raises_leaves_no_model(table):
    X, y, _ = table
    regressor = lh.LHWRegressor(["u", "v"], "features", k=30)
    expected = regressor.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="rows"):
        regressor.fit(5 * X[:10], y[:10])
    with pytest.raises(NotFittedError):
        regressor.predict(X)
    np.testing.assert_allclose(regressor.fit(X, y).predict(X), expected)


def test_metadata_routing_hands_sample_weight_to_the_fit(table):
    X, y, z = table
    weights = np.linspace(0.5, 2, 120)
    with config_context(enable_metadata_routing=True):
        regressor = lh.LHWRegressor(["t", "u", "v"], k=30).set_fit_request(sample_weight=True)
        predictions = clone(make_pipeline(regressor)).fit(X, y, sample_weight=weights).predict(X)
    np.testing.assert_allclose(predictions, lh.fit(X[["a"]], y, z, k=30, weights=weights).fitted)
