"""Joint errors: against the table of intervals, dense algebra, and simulation."""

import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.field.solvers import _layout

PARTS = ["se_response", "se_smoothing", "se_representation"]


def located(nodes=90, seed=0):
    rng = np.random.default_rng(seed)
    z = lh.simulate.uniform_ball(nodes, 2.0, seed=rng)
    factor = rng.standard_normal((nodes, 2, 30)) * rng.choice([0.03, 0.5], (nodes, 1, 1), p=[0.9, 0.1])
    return lh.Embedding(z, range(nodes), covariance=lh.LocationCovariance.from_factor(factor))


def fitted(estimator, family="gaussian", repeats=1, nodes=90, **options):
    rng, embedding = np.random.default_rng(1), located(nodes)
    X = pd.DataFrame({"x": 1 + rng.standard_normal(nodes * repeats)}, pd.Index([*range(nodes)] * repeats, name="node"))
    z = embedding.z.numpy()[X.index]
    linear = np.sin(z[:, 2]) / 2 + (0.3 + z[:, 1] / 6) * X["x"].to_numpy()
    y = {
        "gaussian": lambda: rng.normal(linear, 0.3),
        "binomial": lambda: rng.random(len(X)) < 1 / (1 + np.exp(-linear)),
        "poisson": lambda: rng.poisson(np.exp(linear)),
    }[family]()
    bandwidth = {"k": 50 * repeats} if estimator == "local" else {}
    return lh.fit(X, y, embedding, estimator=estimator, family=family, **bandwidth, **options)


@pytest.mark.parametrize("estimator", ["local", "field"])
@pytest.mark.parametrize(
    ("family", "repeats", "options"),
    [
        ("gaussian", 1, {}),
        ("gaussian", 1, {"errors": "robust"}),
        ("gaussian", 1, {"method": "conditional"}),
        ("gaussian", 3, {}),
        ("gaussian", 3, {"errors": "cluster"}),
        ("binomial", 2, {}),
        ("poisson", 1, {}),
    ],
)
def test_sums_and_draws_give_each_row_its_tabled_interval(estimator, family, repeats, options):
    fit = fitted(estimator, family, repeats)
    table, found = fit.intervals(**options), fit.propagate(lambda coef: coef, **options)
    assert not found.note
    for column in ["estimate", *PARTS, "se", "lower", "upper"]:
        np.testing.assert_allclose((found[column].flatten().numpy() - table[column]) / table["se"], 0, atol=0.02)
    draws = fit.draws(6000, **options).flatten(1)
    np.testing.assert_allclose(draws.std(0), table["se"], rtol=0.05)
    np.testing.assert_allclose(
        (draws.mT.cov() - found.covariance).numpy() / np.outer(table["se"], table["se"]), 0, atol=0.09
    )


def test_draws_hold_for_group_effects_and_for_a_ridge():
    for fit in (fitted("field", repeats=2, group_effects=np.arange(180) % 7), fitted("local", ridge=2.0)):
        np.testing.assert_allclose(fit.draws(6000).std(0).flatten(), fit.intervals()["se"], rtol=0.05)


@pytest.mark.slow
def test_draws_hold_on_the_route_for_large_tables(monkeypatch):
    sizes = _layout.Approximation(exact_up_to=100, block_rows=40, neighborhood_rows=150, landmarks=60)
    monkeypatch.setattr(_layout, "APPROXIMATION", sizes)
    fit = fitted("field", nodes=400)
    draws, mean = fit.draws(4000), fit.propagate(lambda coef: coef.mean(0))
    assert np.abs(draws.std(0).flatten().numpy() / fit.intervals()["se"] - 1).mean() < 0.03
    np.testing.assert_allclose(draws.mean(1).std(0), mean.se, rtol=0.06)


def test_a_ratio_agrees_with_the_dense_delta_method_of_weighted_least_squares():
    rng, z = np.random.default_rng(0), located().z
    x = torch.tensor(np.column_stack([np.ones(90), rng.standard_normal(90)]))
    y = x @ torch.tensor([2.0, 1.0]).double() + 0.1 * torch.tensor(rng.standard_normal(90))
    fit = lh.fit(x[:, 1], y, z, radius=1.5, kernel="gaussian")

    def ratio(coef):
        return coef[:30, 1].mean() / (x * coef)[30:].sum(1).mean()

    weights = (-((lh.geometry.cdist(z, z) / 1.5) ** 2) / 2).exp()
    operators = torch.linalg.solve(x.mT * weights[:, None] @ x, x.mT * weights[:, None])
    gradient = torch.func.grad(lambda y: ratio(operators @ y))(y)
    found = fit.propagate(ratio, method="conditional")
    assert float(found.estimate) == pytest.approx(float(ratio(operators @ y)))
    assert float(found.se) == pytest.approx(float(gradient.norm()) * fit.stats.sigma2**0.5)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda coef: (coef[:, 1] > 0.3).double().mean(), "no derivative"),
        (lambda coef: np.median(coef.numpy()[:, 1]), "no derivative"),
        (lambda coef: coef[:, 1].round().mean(), "far from linear"),
        (lambda coef: (20 * coef[0, 1]).exp(), "far from linear"),
    ],
)
def test_a_function_that_is_not_linear_is_answered_from_draws(function, reason):
    fit = fitted("field")
    found, values = fit.propagate(function), np.array([float(function(draw)) for draw in fit.draws(2000, seed=1)])
    assert reason in found.note and reason in repr(found)
    assert (values < float(found.lower)).mean() < 0.04 and (values <= float(found.upper)).mean() > 0.96
    assert (values <= float(found.lower)).mean() > 0.01 and (values >= float(found.upper)).mean() > 0.01
    assert float(sum(found[part] ** 2 for part in PARTS)) == pytest.approx(float(found.covariance))


@pytest.mark.parametrize("estimator", ["local", "field"])
def test_a_band_holds_its_share_of_fresh_draws(estimator):
    fit = fitted(estimator)
    band, draws = fit.intervals(0.9, simultaneous=True), fit.draws(3000, seed=5).flatten(1).numpy()
    inside = ((band["lower"].to_numpy() <= draws) & (draws <= band["upper"].to_numpy())).reshape(3000, -1, 2)
    np.testing.assert_allclose(inside.all(1).mean(0), 0.915, atol=0.025)  # a t quantile is a little wider
    pd.testing.assert_frame_equal(*(each.drop(columns=["lower", "upper"]) for each in (band, fit.intervals(0.9))))


def test_a_node_without_links_spoils_only_the_values_that_use_it():
    rng, known = np.random.default_rng(0), located()
    embedding = lh.Embedding(known.z, known.nodes, covariance=known.covariance, info={"isolated": [0]})
    with pytest.warns(UserWarning, match="without links"):
        fit = lh.fit(rng.standard_normal(90), rng.standard_normal(90), embedding, estimator="field")
    with pytest.warns(UserWarning, match="1 value"):
        found = fit.propagate(lambda coef: [coef[:, 1].mean(), coef[1:, 1].mean()])
    assert found.se.isnan().tolist() == [True, False]
    with pytest.warns(UserWarning, match="1 value"):
        assert fit.propagate(lambda coef: (coef[:, 1] > 0).double().mean()).lower.isnan()
    assert fit.draws(3).isnan().any(2).nonzero()[:, 1].tolist() == [0, 0, 0]


def test_the_points_draws_have_their_covariance_and_give_a_distance_its_error():
    known = located(20)
    covariance = lh.LocationCovariance.from_factor(known.covariance.internal.factor / 20)
    embedding = lh.Embedding(known.z * 2, known.nodes, -0.25, covariance)
    draws, dense = embedding.draws(20_000), covariance.dense()
    errors = lh.geometry.log(embedding.z, draws, -0.25).flatten(1)
    np.testing.assert_allclose((errors.mT.cov() - dense) / dense.diag().outer(dense.diag()).sqrt(), 0, atol=0.04)
    found = lh.propagate(lambda z: lh.geometry.dist(z[0], z[1:], -0.25), embedding)
    np.testing.assert_allclose(found.se, lh.geometry.dist(draws[:, :1], draws[:, 1:], -0.25).std(0), rtol=0.03)
    assert torch.equal(found.se, found.se_representation)


def test_propagation_works_without_gradients_and_leaves_the_fit_alone():
    fit = fitted("local")
    coef, expected = fit.coef, fit.propagate(lambda coef: 2 * coef[0]).se
    with torch.inference_mode():
        assert torch.equal(fit.propagate(lambda coef: coef.mul_(2)[0]).se, expected)
    pd.testing.assert_frame_equal(fit.coef, coef)


def test_bad_functions_and_exact_points_are_refused():
    fit = fitted("local")
    with pytest.raises(TypeError, match="must return a number"):
        fit.propagate(lambda coef: {"a": coef})
    with pytest.raises(ValueError, match="fixed mask"):
        fit.propagate(lambda coef: coef[coef[:, 1] > 0.3, 1])
    with pytest.raises(ValueError, match="count"):
        fit.draws(0)
    with pytest.raises(ValueError, match="no covariance"):
        lh.Embedding(located().z, range(90)).draws(2)


def test_a_kink_beside_the_estimate_is_found():
    fit = fitted("local")
    mean = fit.propagate(lambda coef: coef[:, 1].mean())
    found = fit.propagate(lambda coef: (coef[:, 1].mean() - mean.estimate - mean.se / 2).clamp(min=0))
    assert float(found.upper) == pytest.approx(float(mean.upper - mean.estimate - mean.se / 2), rel=0.15)


def test_limits_from_draws_allow_for_few_clusters():
    fit, options = fitted("local", repeats=5, nodes=60), {"errors": "cluster", "method": "conditional"}
    exact, drawn = (fit.propagate(f, **options) for f in (lambda coef: coef[:5], lambda coef: coef.numpy()[:5]))
    assert ((exact.upper - exact.estimate) / exact.se).min() > 2.1
    np.testing.assert_allclose(drawn.upper - drawn.lower, exact.upper - exact.lower, rtol=0.1)


@pytest.mark.slow
def test_a_value_that_follows_the_size_of_an_embedded_graph_says_so():
    known = located()
    embedding = lh.Embedding(known.z, known.nodes, covariance=known.covariance, info={"objective": "likelihood"})
    assert "overall size" in lh.propagate(lambda z: lh.geometry.dist(z[:40], z[40:80]).mean(), embedding).note
    assert "overall size" not in lh.propagate(lambda z: z[0, 1].atan2(z[0, 2]), embedding).note


@pytest.mark.slow
def test_a_far_point_whose_direction_is_vague_keeps_its_radius():
    z = lh.geometry.from_polar(torch.tensor([9.0, 0.0]).double(), torch.tensor([0.7, 0.0]).double())
    sideways = 5000 * torch.stack([-z[0, 2], z[0, 1]]) / z[0, 1:].norm()
    factor = torch.stack([sideways, 0 * sideways])[..., None]
    embedding = lh.Embedding(z, range(2), covariance=lh.LocationCovariance.from_factor(factor))
    assert 9 <= lh.propagate(lambda z: lh.geometry.dist(z[0], z[1]), embedding).lower < 9.1
