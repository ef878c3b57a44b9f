import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
