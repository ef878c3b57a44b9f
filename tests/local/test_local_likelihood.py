"""Local logistic and Poisson fits, against GWR4, scikit-learn and finite differences."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import lhwr_torch as lh
from lhwr_torch.glm._family import as_family
from lhwr_torch.glm._outcome import Outcome
from lhwr_torch.glm._scoring import Problem, iterated, solution
from tests import examples, reference

FAMILIES = ["binomial", "poisson"]
GWR4 = {
    "tokyo_mortality": (
        "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP",
        ["X_CENTROID", "Y_CENTROID"],
        {"family": "poisson", "offset": "log(eb2564)", "k": 99},
        (311.245301, 25.145091, 367.110273),
    ),
    "clearwater_landslides": (
        "Landslid ~ Elev + Slope + SinAspct + CosAspct + AbsSouth + DistStrm",
        ["X", "Y"],
        {"family": "binomial", "k": 157},
        (221.595520, 24.971219, 277.626646),
    ),
}


@pytest.mark.parametrize("name", GWR4)
def test_fit_equals_gwr4(data, name):
    formula, coordinates, options, statistics = GWR4[name]
    table, theirs = pd.read_csv(data / name / "nodes.csv"), pd.read_csv(data / name / "gwr4.csv", skipinitialspace=True)
    fit = lh.fit_formula(formula, table, table[coordinates].to_numpy(), metric="euclidean", **options)
    errors = fit.intervals(method="conditional")["se"].to_numpy().reshape(fit.coef.shape)
    np.testing.assert_allclose(fit.coef, theirs["est_" + fit.coef.columns], rtol=0, atol=1e-5)
    np.testing.assert_allclose(errors, theirs["se_" + fit.coef.columns], rtol=0, atol=1e-4)
    assert (fit.stats.deviance, fit.stats.tr_s, fit.stats.aicc) == pytest.approx(statistics, abs=1e-3)


def weighted_glm(family, X, y, weights):
    options = {"solver": "newton-cholesky", "tol": 1e-12}
    model = LogisticRegression(C=1e14, **options) if family == "binomial" else PoissonRegressor(alpha=0, **options)
    model.fit(X, y, sample_weight=weights)
    return np.append(model.intercept_, model.coef_)


@pytest.mark.parametrize("kernel", ["bisquare", "gaussian"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_fit_maximises_its_weighted_likelihood(family, kernel):
    X, y, z, _ = examples.responses(family, 90)
    fit = lh.fit(X, y, z, family=family, k=60, kernel=kernel)
    weights = reference.weights(reference.distances(z, z), k=60, kernel=kernel)
    np.testing.assert_allclose(fit.coef[:8], [weighted_glm(family, X, y, row) for row in weights[:8]], atol=1e-6)


def test_an_offset_is_a_rate_weighted_by_its_exposure():
    X, y, z, _ = examples.responses("poisson", 90)
    exposure = np.random.default_rng(0).uniform(0.5, 3, 90)
    with_offset = lh.fit(X, y, z, family="poisson", offset=np.log(exposure), k=50)
    as_rate = lh.fit(X, y / exposure, z, family="poisson", weights=exposure, k=50)
    np.testing.assert_allclose(with_offset.coef, as_rate.coef, atol=1e-7)
    np.testing.assert_allclose(with_offset.fitted, exposure * as_rate.fitted, rtol=1e-7)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
def test_a_whole_weight_equals_repeating_the_row(family, degree):
    X, y, z, _ = examples.responses(family, 120)
    weights = np.random.default_rng(1).integers(0, 4, 120)
    repeated, options = np.repeat(np.arange(120), weights), {"family": family, "radius": 4.0, "degree": degree}
    weighted = lh.fit(X, y, z, weights=weights, **options)
    with pytest.warns(UserWarning, match="keep one of each"):
        long = lh.fit(X.to_numpy()[repeated], y.to_numpy()[repeated], z[repeated], **options)
    np.testing.assert_allclose(weighted.coef.iloc[repeated], long.coef, atol=1e-7)


@pytest.mark.parametrize("criterion", ["aicc", "cv"])
@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
def test_the_search_scores_equal_those_of_single_fits(family, criterion):
    X, y, z, _ = examples.responses(family, 90)
    rng, grid = np.random.default_rng(2), [50, 65, 80]
    options = {"family": family, "offset": rng.normal(0, 0.2, 90), "weights": rng.integers(0, 3, 90)}
    scores = lh.fit(X, y, z, k=grid, criterion=criterion, **options).profile
    single = [getattr(lh.fit(X, y, z, k=k, **options).stats, criterion) for k in grid]
    np.testing.assert_allclose(scores["score"], single, rtol=1e-6)


def test_left_out_deviance_is_that_of_fits_without_the_row():
    X, y, z, _ = examples.responses("poisson", 40)
    weights = reference.weights(reference.distances(z, z), k=30) * (1 - np.eye(40))
    coefficients = np.array([weighted_glm("poisson", X, y, row) for row in weights])
    means = np.exp(coefficients[:, 0] + coefficients[:, 1] * X["a"])
    deviance = 2 * (y * np.log(np.maximum(y, 1) / means) - y + means).sum()
    assert lh.fit(X, y, z, family="poisson", k=30).stats.cv == pytest.approx(deviance)


def test_the_search_of_a_large_table_comes_near_the_best_of_every_k():
    X, y, z, _ = examples.responses("binomial", 400)
    climbed, every = (lh.fit(X, y, z, family="binomial", k=k) for k in (None, range(60, 400, 4)))
    assert len(climbed.profile) < 25
    assert climbed.stats.aicc < every.stats.aicc + 0.5


def layer_inputs(family, n=22):
    X, y, z, _ = examples.responses(family, n, seed=3)
    rng = np.random.default_rng(0)
    parts = X["a"], y.astype(float), z[:, 1:], rng.normal(0, 0.2, n), rng.uniform(0.5, 2, n)
    return [torch.tensor(np.asarray(part)).requires_grad_() for part in parts]


def through_layer(family, **options):
    def coefficients(a, y, spatial, offset, weights):
        x, z = (
            torch.stack([torch.ones_like(a), a], 1),
            torch.cat([(1 + spatial.square().sum(1, True)).sqrt(), spatial], 1),
        )
        return lh.LHWR(family=family, **options)(x, y, z, rows=torch.arange(3), offset=offset, weights=weights)

    return coefficients


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"k": 19}, {"radius": 2.0, "kernel": "gaussian", "degree": 1, "ridge": 0.5}])
@pytest.mark.parametrize("family", FAMILIES)
def test_first_and_second_derivatives(family, options):
    function, inputs = through_layer(family, **options), layer_inputs(family)
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*no stable maximum")
@pytest.mark.parametrize("family", FAMILIES)
def test_derivatives_of_stabilised_fits(family):
    a, y, spatial, offset, weights = layer_inputs(family)
    y = (spatial[:, 0] * spatial[0, 0] < -0.5).to(y).detach().requires_grad_()
    function = through_layer(family, k=5)
    with pytest.warns(UserWarning, match="no stable maximum"):
        function(a, y, spatial, offset, weights)
    assert torch.autograd.gradcheck(function, [a, y, spatial, offset, weights], fast_mode=True)
    assert torch.autograd.gradgradcheck(function, [a, y, spatial, offset, weights], fast_mode=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_torch_func_agrees_with_autograd(family):
    a, y, *others = (part.detach() for part in layer_inputs(family))

    def loss(a):
        return through_layer(family, k=19)(a, y, *others).square().sum()

    torch.testing.assert_close(torch.func.jacfwd(loss)(a), torch.autograd.functional.jacobian(loss, a))
    torch.testing.assert_close(torch.func.hessian(loss)(a), torch.autograd.functional.hessian(loss, a))
    batch = torch.stack([a, 2 * a + 1])
    torch.testing.assert_close(torch.func.vmap(loss)(batch), torch.stack([loss(each) for each in batch]))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_compiled_iterations_equal_their_definition(family):
    rng = np.random.default_rng(0)
    design = torch.from_numpy(np.dstack([np.ones((200, 12)), rng.standard_normal((200, 12, 2))]))
    y, kernel = torch.from_numpy(1.0 * (rng.random((200, 12)) < 0.25)), torch.from_numpy(rng.random((200, 12)))
    outcome = Outcome(y, as_family(family), anchor=torch.full_like(y, -1))
    problem = Problem(design, kernel, outcome, torch.tensor([1.0, 0, 0]).to(y), 0.0)
    found, defined = solution(problem), iterated(problem)
    assert 20 < defined.stabilised.sum() < 180
    assert torch.equal(found.stabilised, defined.stabilised)
    torch.testing.assert_close(found.linear, defined.linear, rtol=0, atol=1e-5)


@pytest.mark.parametrize("trouble", ["one class", "zeros", "separation"])
def test_a_neighbourhood_without_a_maximum_is_stabilised_and_counted(trouble):
    rng = np.random.default_rng(0)
    where, x, family = np.linspace(0, 1, 200), rng.standard_normal(200), "poisson" if trouble == "zeros" else "binomial"
    y = np.where(where < 0.5, (x > 0) if trouble == "separation" else 0, rng.random(200) < 0.5)
    with pytest.warns(UserWarning, match="no stable maximum") as caught:
        fit = lh.fit(x, y, where[:, None], metric="euclidean", family=family, k=40)
    marked = fit.local["stabilised"]
    assert marked[:70].all()
    assert not marked[120:].any()
    assert str(caught[0].message).startswith(f"{marked.sum()} of 200 local fits")
    assert f"{marked.sum()} of 200 local fits" in " ".join(fit.summary().split())
    assert fit.coef.abs().max(axis=None) < 10
    table = fit.intervals()
    assert (table["lower"].lt(table["estimate"]) & table["estimate"].lt(table["upper"]) & table["se"].lt(100)).all()


@pytest.mark.filterwarnings("ignore:.*local fits have no stable maximum")
@pytest.mark.parametrize("estimator", ["local", "field"])
def test_separation_of_the_whole_table_is_said_and_stops_no_search(estimator):
    X, _, z = examples.table(80)
    with pytest.warns(UserWarning, match="Even the global fit"):
        fit = lh.fit(X, X["a"] > 0, z, family="binomial", estimator=estimator)
    assert fit.coef.abs().max(axis=None) < 20
