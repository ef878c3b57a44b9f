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
