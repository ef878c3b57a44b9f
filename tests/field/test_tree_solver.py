"""The linear-time solver on trees, against dense algebra."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import lhwr_torch as lh
from lhwr_torch.field import _fitted
from lhwr_torch.field.solvers._tree_posterior import TreePosterior
from lhwr_torch.field.variances import _choosing, _likelihood
from lhwr_torch.field.variation._tree_contrasts import TreeContrasts
from lhwr_torch.geometry._branches import Branches
from tests.field import trees

SEEDS = given(st.integers(0, 10**6))
QUICK = settings(max_examples=12, deadline=None, derandomize=True)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def example(seed, n=60):
    """Rows on tips and inner nodes, often several on one."""
    rng = np.random.default_rng(seed)
    tree = trees.awkward_tree(rng)
    nodes, groups = rng.integers(5, 40, n), rng.integers(6, size=n)
    X = pd.DataFrame({"a": 3 + 2 * rng.standard_normal(n), "b": rng.standard_normal(n)}, pd.Index(nodes, name="node"))
    y = trees.brownian(rng, tree, nodes) * (1 + X["b"] / 2) + np.sin(groups) + rng.standard_normal(n)
    return tree, X, y.to_numpy(), groups, rng.uniform(0, 0.5, n)


@QUICK
@SEEDS
def test_the_solver_equals_dense_algebra_on_awkward_trees(seed):
    (tree, X, y, groups, known), n = example(seed), 50
    vary = [None, ["Intercept"], ["a"], ["Intercept", "b"]][seed % 4]
    labels = pd.Series(groups[:n], X.index[:n], name="g") if seed % 3 else None
    fit = lh.fit(X[:n], y[:n], tree, vary=vary, group_effects=labels, variances=known[:n], criterion="aicc")
    assert isinstance(fit.internal.estimator.field.posterior, TreePosterior)
    x, nodes = np.column_stack([np.ones(60), X]), np.append(X.index[:55], range(5))
    groups[57:] = 6 + np.arange(3)
    dense = trees.dense_field(fit, tree, x, y[:n], nodes, groups, known[:n] + fit.stats.sigma2)

    table = fit.intervals()
    close(fit.coef, dense.coef[:n])
    close(table["se_response"] ** 2, dense.response.diagonal()[: 3 * n])
    close(table["se_smoothing"] ** 2, dense.smoothing.diagonal()[: 3 * n])
    close(fit.effects()["estimate"], dense.effects)
    close(fit.effects()["se"] ** 2, dense.of_effects.diagonal())
    close(fit.stats.tr_s, dense.hat.trace())
    total, means = dense.response + dense.smoothing, np.kron(np.arange(60) < n, np.eye(3)) / n
    close(fit.averages()["se"] ** 2, (means @ total @ means.T).diagonal())

    new = X[n:].set_axis(pd.Index(nodes[n:], name="node"))
    found = fit.prediction_intervals(new, tree, group_effects=None if labels is None else groups[n:])
    along = (np.eye(60)[n:, :, None] * x[n:, None]).reshape(10, -1)
    close(found["prediction"], (x * dense.coef).sum(1)[n:])
    close(found["se"] ** 2, (along @ total @ along.T).diagonal() + fit.stats.sigma2)

    same_node = nodes[:n, None] == nodes[:n]
    left_out = np.linalg.solve(dense.projector * same_node, dense.projector @ y[:n])
    close(fit.internal.estimator.calibration.left_out, y[:n] - left_out)
    full = multivariate_normal.logpdf(y[:n], x[:n] @ dense.effects, dense.covariance)
    close(fit.likelihood()["log_likelihood"], full)


@pytest.mark.parametrize(
    ("family", "criterion"), [("gaussian", "ml"), ("gaussian", "reml"), ("binomial", "aicc"), ("poisson", "aicc")]
)
def test_the_search_and_the_sandwich_equal_those_of_the_general_solver(monkeypatch, family, criterion):
    tree, X, y, groups, _ = example(1, 120)
    y = {"gaussian": y, "binomial": y > np.median(y), "poisson": np.floor(np.exp(y.clip(max=4) / 2))}[family]
    options = {"family": family, "criterion": criterion, "group_effects": groups, "weights": 1.0 * (np.arange(120) > 3)}
    linear = lh.fit(X, y, tree, vary=["Intercept", "b"], **options)
    for module in (_fitted, _choosing, _likelihood):
        monkeypatch.setattr(module, "suits_tree_solver", lambda *_: False)
    dense = lh.fit(X, y, tree, vary=["Intercept", "b"], **options)
    assert not isinstance(dense.internal.estimator.field.posterior, TreePosterior)
    pd.testing.assert_series_equal(linear.likelihood(), dense.likelihood(), atol=1e-5)
    assert linear.stats.tr_sts == pytest.approx(dense.stats.tr_sts, rel=1e-4)
    for errors in ("iid", "robust", "cluster"):
        own, other = (fit.intervals(errors=errors) for fit in (linear, dense))
        pd.testing.assert_frame_equal(own.loc[:, :"se"], other.loc[:, :"se"], atol=1e-4)
        np.testing.assert_allclose(own["upper"] - own["lower"], other["upper"] - other["lower"], rtol=0.06)
    pd.testing.assert_frame_equal(*(fit.averages(X.index > 20) for fit in (linear, dense)), atol=1e-4)


def test_the_size_of_the_variation_is_its_posterior_expectation():
    (tree, X, y, *_), rng = example(2), np.random.default_rng(0)
    X = X[~X.index.duplicated()]
    fit = lh.fit(X, y[: len(X)] * (1 + rng.random(len(X))), tree, vary=["Intercept"])
    expected = fit.draws(20_000)[..., 0].var(1, correction=0).mean().sqrt()
    assert fit.variation().loc["Intercept", "sd"] == pytest.approx(float(expected), rel=0.01)


@QUICK
@SEEDS
def test_the_contrasts_are_white(seed):
    rng = np.random.default_rng(seed)
    tree, q = trees.awkward_tree(rng), seed % 4
    branches = Branches.of(np.array(tree.edges), np.array([length for *_, length in tree.edges(data="length")]), 0)
    nodes, z = rng.integers(40, size=50), rng.standard_normal((50, q)) * (rng.random((50, q)) > 0.2)
    steps, inside = rng.exponential(size=(40, q)) * (branches.lengths[:, None] > 0), trees.below(tree, nodes)
    covariance = np.eye(50) + np.einsum("iv,jv,vq,iq,jq->ij", inside, inside, steps[branches.place], z, z)
    contrasts = TreeContrasts(branches, *map(torch.from_numpy, (steps, branches.place[nodes], z)))
    whitening = contrasts.of(torch.eye(50, dtype=torch.float64)).numpy()
    close(whitening @ covariance @ whitening.T, np.eye(50))
    close(contrasts.transposed(torch.eye(50, dtype=torch.float64)), whitening.T)


@QUICK
@SEEDS
def test_distances_are_those_of_networkx_from_any_root(seed):
    tree = trees.awkward_tree(np.random.default_rng(seed))
    lengths = np.array([length for *_, length in tree.edges(data="length")])
    branches = Branches.of(np.array(tree.edges), lengths, seed % 40)
    paths = dict(nx.all_pairs_dijkstra_path_length(tree.to_undirected(), weight="length"))
    close(branches.distances(branches.place[:, None], branches.place), pd.DataFrame(paths).sort_index())


@pytest.mark.parametrize("shape", ["ladder", "polytomy"])
def test_neither_depth_nor_width_stops_a_pass(shape):
    rng, count = np.random.default_rng(0), 5000
    tree = trees.dated(np.arange(count) if shape == "ladder" else np.zeros(count), np.ones(count))
    X = pd.DataFrame({"x": rng.standard_normal(count)}, pd.RangeIndex(1, count + 1, name="node"))
    steps = 0.1 * rng.standard_normal(count)
    fit = lh.fit(X, 2 * X["x"] + (steps.cumsum() if shape == "ladder" else steps) + rng.standard_normal(count), tree)
    assert fit.averages().loc["x", "estimate"] == pytest.approx(2, abs=0.05)
    p = fit.variation().loc["Intercept", "p"]
    assert p < 0.01 if shape == "ladder" else np.isnan(p)  # no two tips of a star are related
