"""Flat embeddings with a covariance."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ortho_group

import lhwr_torch as lh

ESTIMATORS = [{"k": 30}, {"estimator": "field"}]


def problem(n=60, sd=0.01):
    rng = np.random.default_rng(0)
    z, x = torch.tensor(rng.uniform(-1, 1, (n, 3))), rng.standard_normal(n)
    covariance = lh.LocationCovariance.from_factor(sd * rng.standard_normal((n, 3, 2)))
    y = np.sin(2 * z[:, 0].numpy()) * x + 0.2 * rng.standard_normal(n)
    return pd.DataFrame({"x": x}, pd.RangeIndex(n, name="node")), y, lh.Embedding(z, range(n), 0, covariance)


def test_the_local_representation_error_agrees_with_finite_differences():
    X, y, embedding = problem()
    found = lh.fit(X, y, embedding, k=30).intervals()["se_representation"]
    steps = 1e-4 * embedding.covariance.internal.factor.permute(2, 0, 1)
    at = [
        [lh.fit(X, y, embedding.z + sign * step, k=30, metric="euclidean").coef for sign in (1, -1)] for step in steps
    ]
    np.testing.assert_allclose(found, sum(((a - b) / 2e-4) ** 2 for a, b in at).stack() ** 0.5, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("options", ESTIMATORS)
def test_a_flat_fit_ignores_the_unit_and_is_saved_and_reported(options, tmp_path):
    X, y, embedding = problem(sd=0.05)
    fit = lh.fit(X, y, embedding, **options)
    larger = lh.LocationCovariance.from_factor(100 * embedding.covariance.internal.factor)
    other = lh.fit(X, y, lh.Embedding(100 * embedding.z + 7, embedding.nodes, 0, larger), **options)
    assert (fit.intervals()["se_representation"] > 0).all()
    pd.testing.assert_frame_equal(other.intervals(), fit.intervals(), rtol=1e-3, atol=1e-5)
    fit.save(tmp_path / "fit.lhwr")
    pd.testing.assert_series_equal(lh.load(tmp_path / "fit.lhwr").predict(X, embedding), fit.predict(X, embedding))
    lh.write_report(fit, tmp_path / "report.html")
    assert "euclidean" in (tmp_path / "report.html").read_text("utf-8").lower()


@pytest.mark.parametrize("options", ESTIMATORS)
def test_cross_fit_carries_a_flat_embedders_error(options):
    X, y, whole = problem()

    class Given:
        def fit(self, source, X=None, y=None, *, exclude=()):
            kept = ~whole.nodes.isin(exclude)
            covariance = lh.LocationCovariance.from_factor(whole.covariance.internal.factor[kept])
            return lh.Embedding(whole.z[kept], whole.nodes[kept], 0, covariance)

        def place(self, embedding, source):
            return whole

    assert (lh.cross_fit(X, y, None, Given(), folds=3, **options).intervals()["se_representation"] > 0).all()


def test_drawn_points_are_aligned_whatever_their_orientation():
    rng, z = np.random.default_rng(0), problem(20)[2].z.numpy()
    draws = z + 0.01 * rng.standard_normal((400, 20, 3))
    turned = draws @ ortho_group.rvs(3, 400, random_state=0) + rng.standard_normal((400, 1, 3))
    embedding = lh.Embedding(z, range(20), 0, lh.LocationCovariance.from_draws(turned, z, curvature=0))
    found = lh.propagate(lambda z: (z[1:] - z[0]).norm(dim=1), embedding).se
    np.testing.assert_allclose(found, np.linalg.norm(draws[:, 1:] - draws[:, :1], axis=2).std(0, ddof=1), rtol=0.01)
    np.testing.assert_allclose(embedding.draws(4000).var(0), embedding.covariance.blocks().diagonal(0, 1, 2), rtol=0.1)


def test_a_models_weights_give_distances_the_errors_of_least_squares():
    truth = problem(8)[2].z
    z = truth.clone().requires_grad_()

    def distances(z):
        return torch.cat([(z[i + 1 :] - z[i]).norm(dim=1) for i in range(7)])

    def loss():
        return (distances(z) - distances(truth)).square().sum() / (2 * 0.01**2)

    embedding = lh.Embedding(truth, range(8), 0, lh.LocationCovariance.from_model(lambda: z * 1, loss, z, curvature=0))
    design = torch.func.jacrev(distances)(truth).flatten(1)
    hat = design @ torch.linalg.pinv(design, rtol=1e-9)
    np.testing.assert_allclose(lh.propagate(distances, embedding).covariance, 0.01**2 * hat, atol=1e-9)


def test_compare_takes_the_euclidean_metric():
    assert "euclidean" in lh.compare(*problem(), folds=3, k=30).index


def test_what_needs_hyperbolic_points_refuses_flat_ones():
    X, y, embedding = problem()
    with pytest.raises(ValueError, match="flat"):
        lh.fit(X, y, embedding, metric="tangent")
    with pytest.raises(ValueError, match="not finite"):
        lh.Embedding(embedding.z * torch.nan, embedding.nodes, 0)
    with pytest.raises(ValueError, match="dimensions"):
        lh.Embedding(embedding.z[:, :2], embedding.nodes, 0, embedding.covariance)
