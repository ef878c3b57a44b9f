import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from lhwr_torch.field.variation import _score_test as _constancy
from lhwr_torch.field.variation._clusters import ClusterContrasts
from tests import examples


def planted(seed, slope_sd, n=120):
    """The intercept jumps, the predictor is alike among neighbours, and the noise grows with it."""
    rng = np.random.default_rng(seed)
    z = lh.simulate.uniform_ball(n, 2.0, seed=rng)
    u, v = (z[:, 1:] / z[:, 1:].std()).numpy().T
    x = 0.7 * u + 0.7 * rng.standard_normal(n)
    noise = 0.3 * np.sqrt(0.5 + 0.5 * x**2) * rng.standard_t(5, n)
    return pd.DataFrame({"x": x}), 2.0 * (u > 0.5) + (1 + slope_sd * v) * x + noise, z


@pytest.mark.slow
def test_a_constant_slope_is_seldom_rejected_though_the_intercept_varies():
    p = pd.concat([lh.fit(*planted(seed, 0), estimator="field").variation()["p"] for seed in range(20)], axis=1)
    assert (p.loc["Intercept"] < 0.01).all()
    assert (p.loc["x"] <= 0.05).sum() <= 3


def test_contrasts_of_clusters_are_orthogonal_and_a_jump_touches_few():
    clade = torch.arange(64)
    gaps = torch.log2(1.0 + (clade[:, None] ^ clade)).ceil().double()
    constant = torch.tensor(np.random.default_rng(0).choice([-1.0, 0.0, 2.0], 64))
    contrasts, identity = ClusterContrasts(gaps, constant), torch.eye(64, dtype=torch.float64)
    matrix = contrasts.of(identity)
    np.testing.assert_allclose(matrix @ matrix.T, identity, atol=1e-12)
    np.testing.assert_allclose(contrasts.undone(identity), matrix.T, atol=1e-12)
    np.testing.assert_allclose(
        contrasts.of_covariance(gaps.tril()).tril(), (matrix @ gaps @ matrix.T).tril(), atol=1e-10
    )
    np.testing.assert_allclose((matrix @ constant)[:-1], 0, atol=1e-12)
    assert ((matrix @ (constant * (clade < 16))).abs() > 1e-12).sum() == 3


@pytest.mark.parametrize("estimator", ["local", "field"])
def test_a_varying_slope_is_found_and_sized(estimator):
    fit = lh.fit(*planted(0, 0.5), estimator=estimator)
    table = fit.variation()
    assert table.loc["x", "p"] < 0.01
    assert table.loc["x", "sd"] == pytest.approx(0.5, rel=0.3)
    assert_frame_equal(lh.fit(*planted(0, 0.5), estimator=estimator).variation(), table)


def test_the_intercept_is_tested_at_the_means_so_units_and_origins_change_nothing():
    X, _, z = examples.table(150)
    y = 1 + (X["a"] - X["a"].mean()) * z[:, 1].numpy() + 0.3 * np.random.default_rng(1).standard_normal(150)
    table = lh.fit(X, y, z, estimator="field").variation()
    assert table.loc["a", "p"] < 0.01 < table.loc["Intercept", "p"]
    assert_frame_equal(lh.fit(10 * X + 50, y, z, estimator="field").variation() * np.array([[1, 1], [10, 1]]), table)


def test_repeated_rows_and_a_sample_of_a_large_table(monkeypatch):
    X, y, z = planted(0, 0.5, 300)
    nodes = pd.Index(z[:, 1:].matmul(z[:60, 1:].T).sub(z[:, :1] * z[:60, 0]).argmax(1).numpy(), name="node")
    monkeypatch.setattr(_constancy, "MOST_ROWS", 90)
    assert lh.fit(X.set_axis(nodes), y, lh.Embedding(z[:60], range(60)), k=40).variation().loc["x", "p"] < 0.05


def test_what_cannot_be_tested_is_nan():
    X, y, z = examples.table(40)
    assert lh.fit(X, 1 + X["a"], z, k=20).variation()["p"].isna().all()
    table = lh.fit(X.assign(b=2 * X["a"]), y, z, k=20, ridge=1.0).variation()
    assert table["p"].isna().all()
    assert "collinear" in table.attrs["note"]
