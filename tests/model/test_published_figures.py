"""The figures of Yüzbaşı and Küçükarslan Yüzbaşı for the World Development Indicators of 2024, and mgwr."""

import numpy as np
import pytest

import lhwr_torch as lh
from tests import examples

GRID = range(20, 121, 10)


@pytest.fixture(scope="module")
def fit(wdi):
    return lh.fit(*wdi[1:], k=GRID)


def test_bandwidth_and_statistics(wdi, fit):
    assert (fit.k, lh.fit(*wdi[1:]).k) == (40, 36)
    stats = fit.stats
    assert (round(stats.aicc, 3), round(stats.rss, 3)) == (622.824, 456.092)
    assert [round(value, 4) for value in (stats.tr_s, stats.tr_sts, stats.sigma2)] == [22.5942, 15.1467, 4.1105]
    assert fit.coef.median().round(5).tolist() == [3.46849, -0.50958, -0.24509]
    assert round(lh.fit(*wdi[1:], k=30).stats.cv, 4) == 685.2671


def test_significance_counts(fit):
    counts = (fit.intervals(method="conditional")[["p", "q"]] < 0.05).groupby("term").sum()
    assert counts.loc[["unemployment", "internet_users"]].to_numpy().tolist() == [[48, 23], [15, 0]]


def test_f_tests(fit):
    table = fit.f_tests().round(4)
    assert table["statistic"].tolist() == [0.7079, 2.1986, 1.7640, 3.2640, 2.1798]
    assert table["p"].tolist() == [0.0263, 0.0004, 0.1234, 0.0060, 0.0551]


def test_collinearity(fit):
    table = fit.collinearity()
    assert table["condition_number"].agg(["median", "max"]).round(2).tolist() == [1.31, 2.02]
    assert 1.57 < table.iloc[:, 1:].max(axis=None) < 1.58


def test_residual_autocorrelation(fit):
    assert [round(fit.moran(residuals=of).statistic, 4) for of in ("local", "ols")] == [-0.0383, 0.0717]
    assert round(fit.lisa().loc["BOL", "statistic"], 4) == -0.6193
    assert fit.lisa().loc["BOL", "cluster"] == "low-high"


@pytest.mark.slow
def test_leave_one_out_comparison(wdi):
    """The paper's GWR has an MAE of 1.879 on the ellipsoid; on a sphere it is 1.881."""
    capitals = {"gwr": (wdi[0][["latitude", "longitude"]], "great_circle")}
    table = lh.compare(*wdi[1:], others=capitals, k=GRID).loc[
        ["ols", "gwr", "poincare_euclidean", "tangent", "lorentz"]
    ]
    assert table["mean_k"].iloc[1:].round().tolist() == [58, 49, 48, 41]
    assert table["rmse"].round(3).tolist() == [2.446, 2.519, 2.246, 2.236, 2.216]
    assert table["mae"].round(3).tolist() == [1.864, 1.881, 1.707, 1.703, 1.678]
    assert table.loc["gwr", ["delta_rmse_lower", "delta_rmse_upper"]].tolist() == pytest.approx(
        [0.040, 0.568], abs=0.03
    )


@pytest.mark.slow
def test_euclidean_fit_equals_mgwr():
    from mgwr.gwr import GWR

    X, y, z = examples.table(150)
    coordinates = z[:, 1:].numpy()
    theirs = GWR(
        coordinates, y.to_numpy()[:, None], X.to_numpy(), bw=31, sigma2_v1=False, hat_matrix=True, n_jobs=1
    ).fit()
    ours = lh.fit(X, y, coordinates, k=30, metric="euclidean")
    np.testing.assert_allclose(ours.coef, theirs.params, rtol=0, atol=1e-5)
    np.testing.assert_allclose(ours.intervals(method="conditional")["se"].to_numpy(), theirs.bse.ravel(), atol=1e-5)
    assert ours.stats.aicc == pytest.approx(theirs.aicc, abs=1e-3)
