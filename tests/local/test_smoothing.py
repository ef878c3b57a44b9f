import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist

import lhwr_torch as lh
from lhwr_torch.local.errors import _bias_model as _fitting
from lhwr_torch.local.errors import _contrasts, _smoothing
from tests import examples, reference
from tests.field.dense import centered_fields


def dense_bias(fit, x, y, z, operators):
    """The prior and the posterior second moment of each target's bias, from the joint normal law."""
    model, (n, p) = fit.internal.estimator.bias("iid").model, x.shape
    fields = centered_fields(model.components, z)
    signal = (np.eye(n)[:, :, None] * x).reshape(n, n * p)
    bias = operators.reshape(n * p, n) @ signal - np.eye(n * p)
    responses = signal @ fields @ signal.T + model.sigma2 * np.eye(n) + 1e5 * x @ x.T
    gain = np.linalg.solve(responses, signal @ fields @ bias.T)
    prior = np.diag(bias @ fields @ bias.T)
    posterior = prior - np.diag(bias @ fields @ signal.T @ gain) + (y @ gain) ** 2
    return prior.reshape(n, p), posterior.reshape(n, p), model.sigma2 * (operators**2).sum(2)


@pytest.mark.parametrize(("n", "k"), [(60, 20), (300, 6)])
def test_smoothing_term_equals_the_dense_normal_law(n, k, monkeypatch):
    monkeypatch.setattr(_smoothing, "_WEIGHTS_PER_CHUNK", 1 << 16)
    monkeypatch.setattr(_contrasts, "_PAIRS_PER_CHUNK", 1 << 13)
    x, y, z = (part.numpy() for part in examples.tensors(n))
    fit = lh.fit(x, y, z, k=k)
    prior, posterior, response = dense_bias(
        fit, x, y, z, reference.operators(x, reference.weights(reference.distances(z, z), k=k))
    )
    share = (posterior / (prior + response)).sum(0) / (prior / (prior + response)).sum(0)
    table = fit.intervals()
    np.testing.assert_allclose(table["se_smoothing"] ** 2, (share * prior).ravel(), rtol=2e-3)
    np.testing.assert_allclose(table["se_response"] ** 2, response.ravel())


def test_under_a_ridge_the_bias_equals_the_dense_normal_law():
    x, y, z = (part.numpy() for part in examples.tensors(50))
    fit = lh.fit(x, y, z, k=20, ridge=5.0)
    bias = fit.internal.estimator.bias("iid")
    bias.share = torch.ones(2, dtype=torch.float64)
    weights = reference.weights(reference.distances(z, z), k=20)
    operators = np.stack([np.linalg.solve(x.T * w @ x + np.diag([0, 5]), x.T * w) for w in weights])
    shrunk = (operators @ x - np.eye(2)) @ bias.model.mean.numpy()
    expected = dense_bias(fit, x, y, z, operators)[0] + shrunk**2
    np.testing.assert_allclose(fit.intervals()["se_smoothing"] ** 2, expected.ravel(), rtol=1e-6)


@pytest.mark.slow
def test_samples_and_landmarks_stay_close_to_the_exact_term(monkeypatch):
    def size():
        return (lh.fit(*examples.table(600), k=150).intervals()["se_smoothing"] ** 2).groupby("term").mean() ** 0.5

    exact = size()
    monkeypatch.setattr(_fitting, "EXACT_UP_TO", 100)
    monkeypatch.setattr(_smoothing, "WIDEST", 100)
    np.testing.assert_allclose(size(), exact, rtol=0.15)


def test_units_of_x_and_y_only_rescale_the_errors():
    X, y, z = examples.table()
    plain, scaled = (
        fit.intervals().xs("a", level="term") for fit in (lh.fit(X, y, z), lh.fit(1e3 * X + 7, 1e-4 * y + 1, z))
    )
    np.testing.assert_allclose(1e7 * scaled["se"], plain["se"], rtol=1e-3)


def test_precomputed_distances_give_the_intervals_of_their_coordinates():
    X, y, z = examples.table()
    flat = z[:, 1:].numpy()
    expected = lh.fit(X, y, flat, metric="euclidean").intervals()
    assert_frame_equal(lh.fit(X, y, cdist(flat, flat), metric="precomputed").intervals(), expected, rtol=1e-3)


def test_a_ridge_adds_its_shrinkage_to_the_bias():
    X, _, z = examples.table()
    with pytest.warns(UserWarning, match="no noise"):
        table = lh.fit(X, 1 + 2 * X["a"], z, k=30, ridge=10.0).intervals().xs("a", level="term")
    np.testing.assert_allclose(table["se_smoothing"], 2 - table["estimate"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["robust", "cluster"])
def test_at_an_infinite_radius_sandwich_errors_match_the_true_spread(errors):
    rng, z = np.random.default_rng(0), lh.simulate.uniform_ball(200, 2.0, seed=0)
    nodes = np.arange(600) // 3
    x = rng.standard_normal(200)[nodes]
    shared = (nodes[:, None] == nodes) * (errors == "cluster")
    covariance = np.diag(0.1 + x**2) + shared * np.outer(x, x)
    solver, root = np.linalg.pinv(np.column_stack([np.ones(600), x])), np.linalg.cholesky(covariance)
    fits = [
        lh.fit(
            pd.DataFrame({"x": x}, nodes), root @ rng.standard_normal(600), lh.Embedding(z, range(200)), radius=np.inf
        )
        for _ in range(3)
    ]
    variance = np.mean([fit.intervals(method="conditional", errors=errors)["se"].iloc[:2] ** 2 for fit in fits], 0)
    np.testing.assert_allclose(variance**0.5, np.diag(solver @ covariance @ solver.T) ** 0.5, rtol=0.15)
    assert fits[0].intervals(method="conditional")["se"].iloc[1] < 0.75 * variance[1] ** 0.5


def test_prediction_intervals_cover_new_rows():
    X, y, z = examples.table(1300)
    table = lh.fit(X[:300], y[:300], z[:300]).prediction_intervals(X[300:], z[300:], level=0.9)
    assert y[300:].between(table["lower"], table["upper"]).mean() == pytest.approx(0.9, abs=0.04)
    assert table["se_noise"].iloc[0] == pytest.approx(0.3, rel=0.15)


def test_rho_is_the_largest_distance_error_over_the_radius():
    X, y, z = examples.table()

    def fit_with(size):
        covariance = lh.LocationCovariance.from_blocks(np.tile(size**2 * np.eye(2), (80, 1, 1)))
        return lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance), k=20)

    d, rng = reference.distances(z, z), np.random.default_rng(1)
    moved = [lh.geometry.exp(z, 0.01 * rng.standard_normal((80, 2))) for _ in range(30)]
    largest = np.mean(
        [(np.abs(reference.distances(m, m) - d) * (reference.weights(d, k=20) > 0)).max(1) for m in moved], 0
    )
    assert fit_with(0.01).linearity().mean() == pytest.approx((largest / np.sort(d)[:, 20]).mean(), rel=0.05)
    assert "rho" not in fit_with(0.01).summary()
    assert "rho" in fit_with(0.5).summary()


def test_the_table_says_when_its_error_is_nearly_all_smoothing():
    X, y, z = examples.table()
    signal = (lh.simulate.bump_field(z, k=10, seed=0).numpy() * X.assign(one=1.0)).sum(axis=1)
    fit = lh.fit(X, signal, z, k=40)
    assert "nearly all smoothing error" in fit.intervals().attrs["note"]
    assert not fit.intervals(method="conditional").attrs
    assert not lh.fit(X, y, z).intervals().attrs
