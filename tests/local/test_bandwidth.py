import re

import numpy as np
import pytest

import lhwr_torch as lh
from lhwr_torch.local.bandwidth import _sampled_search
from lhwr_torch.local.bandwidth import _search as _bandwidth
from lhwr_torch.local.bandwidth._candidates import Selection
from tests import examples, reference


@pytest.mark.parametrize("kernel", reference.KERNELS)
@pytest.mark.parametrize(("degree", "ridge"), [(0, 0.0), (1, 0.5)])
def test_every_score_equals_a_dense_fit(kernel, degree, ridge):
    x, y, z = (part.numpy() for part in examples.tensors(45))
    z[1:3] = z[0]
    options = {"ridge": ridge, "offsets": [reference.log_map(point, z) for point in z] if degree else None}
    fits = {c: lh.fit(x, y, z, criterion=c, kernel=kernel, degree=degree, ridge=ridge) for c in ("aicc", "cv")}
    for k in (12, 13, 25, 42):
        w = reference.weights(reference.distances(z, z), k=k, kernel=kernel)
        cv = ((y - reference.hat_matrix(x, w - np.diag(np.diag(w)), **options) @ y) ** 2).sum()
        assert fits["aicc"].profile.loc[k, "score"] == pytest.approx(
            reference.aicc(y, reference.hat_matrix(x, w, **options))
        )
        assert fits["cv"].profile.loc[k, "score"] == pytest.approx(cv)
    for criterion, fit in fits.items():
        assert getattr(fit.stats, criterion) == pytest.approx(fit.profile["score"].min())


def test_cross_validation_leaves_a_whole_node_out():
    X, y, z = examples.table(60)
    nodes = np.arange(60) // 2
    fit = lh.fit(X.set_axis(nodes), y.to_numpy(), lh.Embedding(z[:30], range(30)), criterion="cv")
    w = reference.weights(reference.distances(z[nodes], z[nodes]), k=fit.k) * (nodes[:, None] != nodes)
    expected = ((y - reference.hat_matrix(np.column_stack([np.ones(60), X]), w) @ y) ** 2).sum()
    assert fit.stats.cv == pytest.approx(expected)
    assert fit.profile["score"].min() == pytest.approx(expected)


def test_a_widening_search_finds_the_global_optimum(monkeypatch):
    X, y, z = examples.table(400)
    y = y + 2 * np.random.default_rng(1).standard_normal(400)
    exhaustive = lh.fit(X, y, z)
    monkeypatch.setattr(_bandwidth, "_EXHAUSTIVE_PAIRS", 0)
    monkeypatch.setattr(_bandwidth, "_FIRST_TOP", 20)
    monkeypatch.setattr(_bandwidth, "_PILOT_ROWS", 100)
    widened = lh.fit(X, y, z)
    assert widened.k == exhaustive.k > 40
    assert "tried every k up to" in widened.summary()


def test_a_remote_point_makes_small_radii_inadmissible():
    X, y, z = examples.table()
    z[0] = lh.geometry.from_polar(7.0, 0.0)
    fit = lh.fit(X, y, z, radius=[2.0, 7.0, 9.0])
    assert "singular" in fit.profile.loc[2.0, "reason"]
    assert fit.radius == 7.0


def test_the_automatic_radius_is_as_good_as_a_fine_grid():
    X, y, z = examples.table()
    assert lh.fit(X, y, z, radius="auto").stats.aicc < lh.fit(X, y, z, radius=np.arange(1, 4, 0.05)).stats.aicc + 0.05


def test_constant_coefficients_end_on_the_upper_bound():
    X, _, z = examples.table()
    y = 1 + 2 * X["a"] + np.random.default_rng(1).standard_normal(80)
    assert "upper bound" in lh.fit(X, y, z, k=[10, 20, 40]).summary()
    ols = np.polyfit(X["a"], y, 1)[::-1]
    np.testing.assert_allclose(lh.fit(X, y, z, radius=np.inf).coef, np.tile(ols, (80, 1)))


def test_aicc_is_infinite_when_the_fit_uses_up_the_rows():
    X, y, z = examples.table(8)
    fit = lh.fit(X, y, z, k=3)
    assert 8 - fit.stats.tr_s - 2 <= 0
    assert fit.stats.aicc == np.inf
    assert lh.fit(X, y, z).profile.loc[3, "reason"] == "n - tr S - 2 <= 0"


@pytest.mark.parametrize("k", [2, 80, 150, [90, 100]])
def test_k_out_of_range_is_refused_with_the_allowed_range(k):
    with pytest.raises(ValueError, match="3 <= k <= 79"):
        lh.fit(*examples.table(), k=k)


@pytest.mark.parametrize("options", [{}, {"k": 10}, {"radius": "auto"}])
def test_identical_locations_are_refused(options):
    X, y, z = examples.table()
    with pytest.raises(ValueError, match="k <= 0.*all locations are identical"):
        lh.fit(X, y, z[[0] * 80], **options)


@pytest.fixture
def wave(monkeypatch):
    """A table that counts as large, and its true coefficients."""
    monkeypatch.setattr(_bandwidth, "_SAMPLED_PAST", 1000)
    monkeypatch.setattr(_sampled_search, "_FEWEST_FITS", 600)
    rng = np.random.default_rng(0)
    z, x = rng.random((4000, 2)), rng.standard_normal(4000)
    beta = np.column_stack([z[:, 0], np.sin(2 * np.pi * z[:, 1])])
    return x, beta[:, 0] + beta[:, 1] * x + rng.standard_normal(4000), z, beta


@pytest.mark.slow
@pytest.mark.parametrize(("criterion", "family"), [("aicc", "gaussian"), ("cv", "gaussian"), ("aicc", "binomial")])
def test_a_sampled_search_comes_near_the_exact_one_and_says_that_it_estimates(wave, criterion, family):
    x, y, z, _ = wave
    options = {"metric": "euclidean", "criterion": criterion, "family": family}
    y = y if family == "gaussian" else y > 0.5
    sampled, exact = (lh.fit(x, y, z, k=k, **options) for k in (None, [100, 150, 220, 330, 500, 750]))
    assert 2 / 3 < sampled.k / exact.k < 3 / 2
    assert "are estimates" in " ".join(sampled.internal.estimator.notes())
    assert "are estimates" not in " ".join(exact.internal.estimator.notes())


@pytest.mark.slow
def test_a_k_that_time_holds_back_comes_with_the_best_one(wave, monkeypatch, tmp_path):
    monkeypatch.setattr(_sampled_search, "_LONGEST_FIT", 4000 * 40)
    fit = lh.fit(*wave[:3], metric="euclidean")
    fit.save(tmp_path / "fit.lhwr")
    advised = int(re.search(r"Pass k=(\d+)", " ".join(fit.summary().split()))[1])
    assert fit.k == 40
    errors = [
        ((each.coef - wave[3]) ** 2).mean(axis=None) for each in (fit, lh.fit(*wave[:3], metric="euclidean", k=advised))
    ]
    assert errors[1] < errors[0] / 2
    assert lh.load(tmp_path / "fit.lhwr").summary() == fit.summary()


@pytest.mark.slow
def test_singular_fits_outside_the_sample_bring_back_the_exact_search(wave, monkeypatch):
    x, y, z, _ = wave
    x, z = x.copy(), z.copy()
    x[:60], z[:60] = 1, 10 + z[:60]  # an island whose predictor does not vary
    missed = Selection(30, [], ["k and its scores are estimates"], is_estimate=True)
    monkeypatch.setattr(_bandwidth, "estimate_k", lambda *arguments: missed)
    fit = lh.fit(x, y, z, metric="euclidean")
    assert not fit.local["singular"].any()
    assert "are estimates" not in fit.summary()


@pytest.mark.parametrize("bandwidth", [{"k": 10}, {"radius": 100.0}])
def test_long_blocks_stay_within_their_budget_where_neighbourhoods_widen(monkeypatch, bandwidth):
    monkeypatch.setattr("lhwr_torch.local._neighborhoods._PAIRS_PER_BLOCK", 500)
    monkeypatch.setattr("lhwr_torch.local._neighborhoods._PAIRS_PER_LONG_BLOCK", 50_000)
    z = lh.simulate.uniform_ball(600, 2.0, seed=0)
    z[300:] = z[0]
    x, y = np.random.default_rng(0).standard_normal((2, 600))
    regression = lh.fit(x, y, z, ridge=0.1, **bandwidth).internal.estimator.regression
    sizes = regression.in_long_blocks().map_blocks(lambda near: near.index.numel(), regression.targets(), "")
    assert max(sizes) <= 50_000
