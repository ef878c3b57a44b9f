import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, link_influence
from lhwr_torch.field import _fitted
from lhwr_torch.field.solvers import _layout
from lhwr_torch.internal import mean_estimate_gradient, stretch_matrix, to_normal
from tests import examples
from tests.field.known import PRIOR, module_with, repeated

OPTIONS = {"local": {"k": 30}, "tangent": {"k": 30, "metric": "tangent"}, "field": {"estimator": "field"}}


@pytest.fixture(scope="module")
def trained():
    X, y, graph, z = examples.network(100)
    return X, y, graph, LorentzEmbedder(uncertainty=None, seed=0).fit(graph), lh.geometry.knn(z, 10)[1][0]


@pytest.mark.parametrize("name", OPTIONS)
def test_the_gradient_of_a_mean_estimate_equals_finite_differences(known_prior, name):
    x, y, z, nodes = repeated()
    fit = lh.fit(pd.DataFrame({"a": x[:, 1]}, pd.Index(nodes)), y, lh.Embedding(z, range(25)), **OPTIONS[name])
    layer, extra = (module_with(PRIOR), {"nodes": nodes}) if name == "field" else (lh.LHWR(**OPTIONS[name]), {})
    with torch.no_grad():
        expected = examples.finite_differences(lambda z: layer(x, y, z[nodes], **extra)[nodes < 6, 0].mean(), z)
    np.testing.assert_allclose(
        mean_estimate_gradient(fit, "Intercept", range(6), torch.zeros(25, 2, 2).double()).flatten(),
        expected,
        atol=1e-6,
    )


@pytest.mark.parametrize("name", ["local", "field"])
def test_far_twins_give_the_gradient_no_spike_and_a_rotation_still_changes_nothing(known_prior, name):
    X, y, z = examples.table(40)
    z[:2] = lh.geometry.from_polar([8.0, 8.0], [1.0, 1.001])
    fit, q = lh.fit(X, y, z, **OPTIONS[name]), to_normal(z[:, 1:])
    steps = 0.3 * stretch_matrix(q)
    plain, damped = (mean_estimate_gradient(fit, "a", None, size * steps) for size in (0, 1))
    assert (damped[0] @ steps[0]).norm() < 0.1 * (plain[0] @ steps[0]).norm()
    turning = (damped * torch.stack([-z[:, 2], z[:, 1]], 1)).sum(1)
    assert turning.sum().abs() < 1e-6 * turning.abs().sum()


def test_a_large_tables_gradient_stays_close_to_the_exact_one(known_prior, monkeypatch):
    X, y, z = examples.table(700)
    steps = torch.zeros(700, 2, 2).double()
    exact = mean_estimate_gradient(lh.fit(X, y, z, estimator="field"), "a", z[:, 1] > 1, steps)
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(exact_up_to=100))
    found = mean_estimate_gradient(lh.fit(X, y, z, estimator="field"), "a", z[:, 1] > 1, steps)
    assert (found - exact).norm() < 0.1 * exact.norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["local", "field"])
def test_influences_predict_really_removing_a_link_at_the_same_settings(trained, monkeypatch, name):
    X, y, graph, embedding, rows = trained
    fit = lh.fit(X, y, embedding, **OPTIONS[name])
    if name == "field":
        field = fit.internal.estimator.field
        monkeypatch.setattr(_fitted, "choose_variances", lambda *_: (field.prior, field.noise.dispersion, None, None))
    influence, changes = link_influence(fit, graph, "a", rows), []
    assert {frozenset(link) for link in influence.index} == {frozenset(link) for link in graph.edges}
    assert influence.abs().is_monotonic_decreasing
    chosen = pd.concat([influence.iloc[:7], influence.iloc[-2:]])
    for link in chosen.index:
        thinner = nx.restricted_view(graph, [], [link])
        refit = lh.fit(X, y, LorentzEmbedder(uncertainty=None, seed=0).fit(thinner, start=embedding), **OPTIONS[name])
        changes.append((refit.coef["a"] - fit.coef["a"])[rows.numpy()].mean())
    assert np.corrcoef(chosen, changes)[0, 1] > 0.9
    assert np.polyfit(chosen, changes, 1)[0] == pytest.approx(1, abs=0.4)


def test_the_form_of_the_graph_and_the_curvature_change_nothing(trained):
    X, y, graph, embedding, rows = trained
    expected = link_influence(lh.fit(X, y, embedding, k=30), graph, "a", rows)
    edges = nx.to_pandas_edgelist(graph)[::-1].set_axis(["target", "source"], axis=1)
    curved = LorentzEmbedder(curvature=-4.0, uncertainty=None, seed=0).fit(edges)
    found = link_influence(lh.fit(X.rename_axis("node"), y, curved, k=30), edges, "a", X.index.isin(rows.numpy()))
    assert found.index.names == ["source", "target"]
    np.testing.assert_allclose(found.swaplevel()[expected.index], expected, atol=0.01 * expected.abs().max())


def test_what_cannot_be_traced_is_refused(trained):
    X, y, graph, embedding, _ = trained
    fit = lh.fit(X, y, embedding, k=30)
    for arguments, message in (
        ((lh.fit(X, y, embedding.z, k=30), graph, "a"), "objective='likelihood'"),
        ((fit, nx.path_graph(100), "a"), "Pass the graph that was embedded"),
        ((fit, nx.relabel_nodes(graph, lambda node: 99 - node), "a"), "other links"),
        ((fit, graph, "a", np.arange(100) % 2), "convert it to booleans"),
        ((fit, graph, "b"), "none of the fit's terms"),
        ((fit, graph, "a", [3, 100]), "rows holds 100"),
        ((fit, graph, "a", []), "names no row"),
        ((fit, graph, "a", [True]), "each of the 100 rows"),
    ):
        with pytest.raises(ValueError, match=message):
            link_influence(*arguments)


@pytest.mark.slow
def test_the_command_line_shows_and_writes_the_influences(trained, lhwr, tmp_path):
    X, y, graph, embedding, _ = trained
    X.assign(y=y).to_csv(tmp_path / "nodes.csv", index_label="node")
    nx.to_pandas_edgelist(graph).to_csv(tmp_path / "edges.csv", index=False)
    job = "fit", tmp_path / "nodes.csv", "--formula", "y ~ a", "--id", "node", "--k", 30, "--out", tmp_path / "out"
    assert "would change without one link" in lhwr(*job, "--edges", tmp_path / "edges.csv", "--influence", "a")
    written = pd.read_csv(tmp_path / "out" / "influence.csv", index_col=["source", "target"])["influence"]
    expected = link_influence(lh.fit(X, y, embedding, k=30), graph, "a")
    np.testing.assert_allclose(written, expected[written.index], atol=0.01 * expected.abs().max())
    assert "none of the model's terms" in lhwr(*job, "--edges", tmp_path / "edges.csv", "--influence", "b", code=1)
    assert "needs --edges" in lhwr(*job, "--features", "a + y", "--influence", "a", code=1)


def test_a_mask_of_numbers_is_not_taken_for_the_ids_0_and_1(trained):
    X, y, graph, embedding, _ = trained
    fit, mask = lh.fit(X[:80], y[:80], embedding, k=30), np.arange(100) % 3 // 2
    for given in (mask, mask[:80], torch.tensor(mask).byte(), pd.Series(mask * 1.0), [0] * 80 + [1] * 20):
        for call in (
            lambda given: link_influence(fit, graph, "a", given),
            lambda given: LorentzEmbedder().fit(graph, exclude=given),
            lambda given: lh.FeatureMap().fit(X, exclude=given),
        ):
            with pytest.raises(ValueError, match="all 0 or 1. If it is a mask"):
                call(given)
    with pytest.raises(TypeError, match=r"Pass \['12'\]"):
        lh.FeatureMap().fit(X, exclude="12")
    for ids in ([1, 0], pd.Index([0, 0, 1])):
        assert lh.FeatureMap().fit(X, exclude=ids).nodes.tolist() == list(range(2, 100))
