"""Effects net of the predictors' own patterns, where the truth is known."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh

GRAPH = nx.planted_partition_graph(20, 20, 0.5, 0.002, seed=0)


def confounded(strength):
    rng = np.random.default_rng(0)
    hidden, other = rng.standard_normal((2, 20)).repeat(20, 1)
    X = pd.DataFrame({"x": hidden + rng.standard_normal(400)}, pd.RangeIndex(400, name="node"))
    return X, 0.5 * X["x"] + strength * hidden + 0.1 * other + rng.standard_normal(400), hidden


def test_a_hidden_signal_in_both_is_named_and_removed():
    X, y, hidden = confounded(1)
    fit = lh.fit(X, y, GRAPH)
    knowing = np.linalg.lstsq(np.column_stack([X, hidden, np.ones(400)]), y)[0][0]
    plain, adjusted = fit.effects().loc["x"], fit.effects(adjusted=True).loc["x"]
    assert abs(adjusted["estimate"] - knowing) < abs(plain["estimate"] - knowing) / 2
    assert adjusted["lower"] < 0.5 < adjusted["upper"]
    assert f"that of x is {adjusted['estimate']:.3g}, and not {plain['estimate']:.3g}" in " ".join(
        fit.summary().split()
    )
    moved = lh.fit(10 * X + 5, y, GRAPH).effects(adjusted=True).loc["x"]
    np.testing.assert_allclose(10 * moved[["estimate", "se"]], adjusted[["estimate", "se"]], rtol=1e-4)


def test_a_pattern_in_the_predictor_alone_draws_no_caveat():
    X, y, _ = confounded(0)
    assert "adjusted" not in lh.fit(X, y, GRAPH).summary()


def test_a_predictor_that_is_all_pattern_has_no_adjusted_effect():
    X, y, _ = confounded(0)
    fit = lh.fit(X.assign(degree=np.log([GRAPH.degree[node] for node in X.index])), y, GRAPH, vary=["Intercept"])
    with pytest.warns(UserWarning, match="'degree' almost wholly"):
        table = fit.effects(adjusted=True)
    assert table["se"].isna().tolist() == [False, False, True]


def test_a_local_fit_and_a_pool_take_theirs_from_the_field():
    X, y, _ = confounded(1)
    X, y, z = X[:80], y[:80], lh.simulate.uniform_ball(80, 2.0, seed=0)
    field = lh.fit(X, y, z, estimator="field")
    pd.testing.assert_frame_equal(lh.fit(X, y, z, k=40).effects(adjusted=True), field.effects(adjusted=True))
    np.testing.assert_allclose(lh.pool([field, field]).effects(adjusted=True)["se"], field.effects(adjusted=True)["se"])


@pytest.mark.slow
def test_repeating_the_rows_of_a_node_does_not_narrow_the_interval_of_its_predictor():
    X, y, _ = confounded(1)
    once = lh.fit(X, y, GRAPH).effects(adjusted=True).loc["x"]
    noise = 0.1 * np.random.default_rng(1).standard_normal(1200)
    thrice = lh.fit(pd.concat([X] * 3), np.tile(y, 3) + noise, GRAPH).effects(adjusted=True).loc["x"]
    assert thrice["se"] == pytest.approx(once["se"], rel=0.15)
    assert thrice["estimate"] == pytest.approx(once["estimate"], abs=once["se"] / 2)
