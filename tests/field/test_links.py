"""The field on a network's own links, against dense algebra and known truths."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.field import _components, _notes
from lhwr_torch.field.kernels import _similarities
from lhwr_torch.field.solvers import _layout
from tests import examples


def awkward_graph(n=40, seed=0):
    """Directed and weighted, with a parallel link, a self-loop, a second component, and a node without links."""
    rng, graph = np.random.default_rng(seed), nx.MultiDiGraph()
    graph.add_nodes_from(range(n))
    pairs = [*rng.integers(n - 3, size=(3 * n, 2)).tolist(), (0, 1), (0, 1), (5, 5), (n - 3, n - 2)]
    graph.add_weighted_edges_from((a, b, rng.uniform(1, 5)) for a, b in pairs)
    return graph


def table_on(nodes, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.standard_normal(len(nodes))}, pd.Index(nodes, name="node"))
    return X, np.sin(X.index / 5) + X["a"] + 0.3 * rng.standard_normal(len(X))


def dense_measures(arcs, unit):
    linked = arcs + arcs.T > 0
    degree = np.log1p(linked.sum(1))
    strengths = np.log1p([arcs.sum(0) / unit, arcs.sum(1) / unit])
    return np.array([degree, linked @ degree / linked.sum(1).clip(1), *strengths])


def dense_kernels(graph, trained):
    """From the methods page, over the sorted nodes. The degrees have the units of the ``trained`` ones."""
    arcs = nx.to_numpy_array(graph, sorted(graph))
    np.fill_diagonal(arcs, 0)

    def own(matrix):
        return matrix + np.diag(matrix.sum(1) == 0)

    def cosines(rows):
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return rows @ rows.T

    mutual = own(arcs + arcs.T)
    walk = (np.eye(len(arcs)) + mutual / mutual.sum(1, keepdims=True)) / 2
    partners = [cosines(rows) for rows in (mutual, own(arcs.T), own(arcs))]
    of_links = [cosines(np.linalg.matrix_power(walk, t)) for t in (1, 4, 16)] + partners + [k**8 for k in partners]
    old = arcs[np.ix_(trained, trained)]
    unit = np.median(old[old > 0])
    measures = dense_measures(arcs, unit) / dense_measures(old, unit).std(1)[:, None]
    gaps = ((measures[:, :, None] - measures[:, None]) ** 2).mean(0)
    return {"links": of_links, "degree": [np.exp(-0.3 * gaps), np.exp(-3 * gaps)]}


def dense_predictions(fit, graph, X, y, new):
    """Universal kriging of new responses at the fit's variances: the means and their standard errors."""
    trained = fit.internal.locations.links.nodes
    field, kernels, both = fit.internal.estimator.field, dense_kernels(graph, trained), pd.concat([X, new])
    x, nodes, n = np.column_stack([np.ones(len(both)), both]), both.index.to_numpy(), len(X)
    covariance = field.noise.dispersion * np.eye(len(both))
    for component in field.prior.components:
        columns = x @ component.basis.matrix.numpy()
        for kernel, variances in zip(
            kernels.get(component.name, [np.eye(len(graph))]), component.variances, strict=True
        ):
            covariance += kernel[np.ix_(nodes, nodes)] * (columns * variances.numpy() @ columns.T)
    system = np.block([[covariance[:n, :n], x[:n]], [x[:n].T, np.zeros((2, 2))]])
    right = np.vstack([covariance[:n, n:], x[n:].T])
    solved = np.linalg.solve(system, right)
    return y @ solved[:n], np.sqrt(covariance.diagonal()[n:] - (solved * right).sum(0))


@pytest.mark.parametrize("are_new", [False, True])
def test_predictions_equal_dense_kriging_at_nodes_without_rows_and_at_new_ones(are_new):
    graph, (X, y) = awkward_graph(), table_on(range(40))
    known = X.index % 4 != 3
    fit = lh.fit(X[known], y[known], graph.subgraph(X.index[known]) if are_new else graph)
    assert fit.components().index.unique("component").tolist() == ["links", "degree", "node", "noise"]
    table = fit.prediction_intervals(X[~known], graph)
    mean, se = dense_predictions(fit, graph, X[known], y[known], X[~known])
    np.testing.assert_allclose(table["prediction"], mean, rtol=1e-7)
    np.testing.assert_allclose(table["se"], se, rtol=1e-7)
    if are_new:
        edges = nx.to_pandas_edgelist(graph)
        only_new = edges[(edges[["source", "target"]] % 4 == 3).any(axis=1)]
        only_new = lh.Network(pd.concat([only_new, pd.DataFrame({"source": [39], "target": 39, "weight": 1})]))
        np.testing.assert_allclose(fit.predict(X[~known], only_new), mean, rtol=1e-7)


def test_the_form_of_the_graph_the_unit_of_its_weights_and_its_names_change_nothing():
    graph, (X, y) = nx.les_miserables_graph(), table_on(range(77))
    names, numbered = pd.Index(graph, name="node"), nx.convert_node_labels_to_integers(graph)
    expected = lh.fit(X, y, numbered).coef
    edges = nx.to_pandas_edgelist(graph).sample(frac=1, random_state=0).eval("weight = 1000 * weight")
    for z in (graph, lh.Network(edges, directed=False)):
        np.testing.assert_allclose(lh.fit(X.set_axis(names), y.to_numpy(), z).coef, expected, atol=1e-6)
    np.testing.assert_allclose(lh.fit(X, y, lh.Network(nx.to_scipy_sparse_array(numbered))).coef, expected, atol=1e-6)
    table = X.assign(y=y).set_axis(names).reset_index()
    with pytest.warns(UserWarning, match="not in the graph: 'Nobody'"):
        fit = lh.fit_formula("y ~ a", pd.concat([table, table[:1].assign(node="Nobody")], ignore_index=True), graph)
    np.testing.assert_allclose(fit.coef, expected, atol=1e-6)


def test_direction_is_seen():
    rng, (X, _) = np.random.default_rng(0), table_on(range(150))
    level, ends = rng.uniform(-2, 2, 150), rng.integers(150, size=(1500, 2))
    edges = np.where((level[ends[:, 0]] < level[ends[:, 1]])[:, None], ends, ends[:, ::-1])
    directed, mutual = (lh.fit(X, level, lh.Network(edges, directed=each)).alternatives() for each in (True, False))
    assert directed.index.tolist() == ["ols", "links"]
    assert directed["rmse"]["links"] < 0.5 * mutual["rmse"]["links"]


@pytest.mark.filterwarnings("ignore:Many rows repeat")
def test_nodes_that_copy_their_links_and_response_do_not_spoil_the_others():
    rng, graph = np.random.default_rng(0), nx.gnp_random_graph(100, 0.08, seed=0, directed=True)
    graph.add_edges_from((100 + node, target) for node in range(100) for target in list(graph[node]))
    X, own = table_on(range(200))[0], rng.standard_normal(100)
    known = X.index % 100 < 70
    table = lh.fit(X[known], np.tile(own, 2)[known], graph).prediction_intervals(X[~known], graph)
    assert np.std(table["prediction"] - np.tile(own, 2)[~known]) < 1.1 * own[70:].std()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_links_beside_an_embedding_are_saved_drawn_and_propagated(tmp_path, family):
    X, y, z, _ = examples.responses(family, 70)
    graph, X = lh.simulate.latent_graph(z, 1.5, 0.3, seed=0), X.rename_axis("node")
    embedding = lh.Embedding(z, range(70), covariance=lh.LocationCovariance.from_blocks(examples.random_blocks(70)))
    known = lh.Embedding(z[:60], range(60))
    for places, links in ((embedding, graph), (graph, None)):
        fit = lh.fit(X, y, places, estimator="field", links=links, family=family)
        fit.save(tmp_path / "fit")
        table = fit.intervals()
        pd.testing.assert_frame_equal(lh.load(tmp_path / "fit").intervals(), table)
        assert float(fit.propagate(lambda coef: coef[3, 1]).se) == pytest.approx(table["se"][3, "a"], rel=0.02)
        np.testing.assert_allclose(fit.draws(4000).std(0).flatten(), table["se"], rtol=0.07)
    fit = lh.fit(X[:60], y[:60], known, estimator="field", links=graph.subgraph(range(60)), family=family)
    with pytest.raises(ValueError, match="not in the graph of links.*Pass links="):
        fit.predict(X[60:], embedding)
    at_points = lh.fit(X[:60], y[:60], z[:60], estimator="field", links=graph.subgraph(range(60)), family=family)
    np.testing.assert_allclose(
        fit.predict(X[60:], embedding, links=graph), at_points.predict(X[60:], z[60:], links=graph)
    )


@pytest.mark.parametrize("holdout", ["nodes", "responses"])
def test_cross_fitting_equals_fits_by_hand(holdout):
    graph, (X, y) = awkward_graph(), table_on(range(40))
    crossed, kept = lh.cross_fit(X, y, graph, folds=np.arange(40) % 2, holdout=holdout), X.index % 2 == 0
    fit = lh.fit(X[kept], y[kept], graph.subgraph(X.index[kept]) if holdout == "nodes" else graph)
    np.testing.assert_allclose(crossed.predictions[~kept], fit.predict(X[~kept], graph), rtol=1e-6)
    assert "fixed" not in repr(crossed)
    assert (crossed.intervals()["se"] > 0).all()


def test_the_alternatives_and_the_summary_say_how_much_the_locations_keep(tmp_path):
    X, y, graph, z = examples.network()
    X, scrambled = X.rename_axis("node"), z[torch.from_numpy(np.random.default_rng(0).permutation(len(z)))]
    fit = lh.fit(X, y, scrambled, estimator="field", links=graph)
    table = fit.alternatives()
    assert table.index.tolist() == ["ols", "lorentz", "tangent", "field", "links", "field+links"]
    for name, places in (("field", scrambled), ("links", graph)):
        assert table["rmse"][name] == pytest.approx(
            lh.fit(X, y, places, estimator="field").alternatives()["rmse"][name]
        )
    squares = table["rmse"] ** 2
    share = max(0, (squares["ols"] - squares["field"]) / (squares["ols"] - squares.min()))
    assert share < 0.1
    assert f"keep {share:.0%} of" in table.attrs["note"]
    assert f"keep {share:.0%} of" in fit.summary()
    lh.write_report(lh.fit(X, y, graph), tmp_path / "report.html")
    assert "on the links alone" in (tmp_path / "report.html").read_text()
    assert lh.compare(X, y, graph, folds=2).index.tolist() == ["links", "ols"]


def test_a_large_table_comes_near_the_exact_answer(monkeypatch):
    X, y, graph, _ = examples.network(300)
    exact = lh.fit(X.rename_axis("node"), y, graph).intervals()
    monkeypatch.setattr(_layout, "ON_LINKS", _layout.Approximation(100, 40, 140, 20, 60))
    large = lh.fit(X.rename_axis("node"), y, graph)
    table = large.intervals()
    assert "can be too narrow" in " ".join(large.internal.estimator.notes())
    assert ((table["estimate"] - exact["estimate"]) / exact["se"]).std() < 0.25
    assert (table["se"] / exact["se"]).median() == pytest.approx(1, abs=0.1)


def test_cosines_that_are_not_kept_give_the_same_fit(monkeypatch):
    graph, (X, y) = awkward_graph(), table_on(range(30))
    kept = lh.fit(X, y, graph).coef
    monkeypatch.setattr(_similarities, "_KEPT_UP_TO", 0)
    np.testing.assert_allclose(lh.fit(X, y, graph.copy()).coef, kept, rtol=1e-9)


def test_past_the_stated_size_no_dense_matrix_is_made(monkeypatch):
    graph, (X, y) = awkward_graph(), table_on(range(30))
    fit = lh.fit(X, y, graph.subgraph(range(30)))
    monkeypatch.setattr(_similarities, "_MOST_NODES", 35)
    with pytest.raises(ValueError, match="too much memory. Fit again"):
        fit.predict(X, graph)
    for module in (_components, _notes):
        monkeypatch.setattr(module, "LONG_WALKS_UP_TO", 35)
    assert "more than 35 nodes" in lh.fit(X, y, graph).summary()


@pytest.mark.parametrize("graph", [nx.complete_graph(30), nx.cycle_graph(30), nx.star_graph(29)], ids=str)
def test_a_graph_that_explains_nothing_gives_about_least_squares(graph):
    X, _ = table_on(range(30))
    y = X["a"] + np.random.default_rng(1).standard_normal(30)
    effects = lh.fit(X, y, graph).effects()
    assert ((effects["estimate"] - np.polyfit(X["a"], y, 1)[::-1]).abs() < effects["se"]).all()


def test_bad_links_are_refused_with_a_remedy():
    graph, (X, y), z = awkward_graph(), table_on(range(40)), examples.table(40)[2]
    edges = nx.to_pandas_edgelist(graph)
    for weight in (-1, np.nan):
        with pytest.raises(ValueError, match="weights are strengths"):
            lh.fit(
                X, y, z, estimator="field", links=edges.assign(weight=edges["weight"].mask(edges.index == 3, weight))
            )
    refusals = {
        "links belongs to the field": (z, {"links": graph}),
        "Embed the graph first": (graph, {"estimator": "local"}),
        "Leave out links": (graph, {"links": graph}),
        r"lh\.Network": (edges, {"estimator": "field"}),
        "have no edges": (nx.empty_graph(40), {}),
        "not in the graph of links": (z, {"estimator": "field", "links": edges}),
    }
    for message, (places, options) in refusals.items():
        with pytest.raises(ValueError, match=message):
            lh.fit(X, y, places, **options)
    fit = lh.fit(X, y, graph)
    with pytest.raises(ValueError, match="z must be one too"):
        fit.predict(X, z)
    with pytest.warns(UserWarning, match="join nodes of training"):
        fit.predict(X, nx.compose(graph, nx.MultiDiGraph([(0, 39)])))


def test_an_undirected_list_may_name_a_link_once_or_twice():
    graph, (X, y) = nx.convert_node_labels_to_integers(nx.les_miserables_graph()), table_on(range(77))
    edges = nx.to_pandas_edgelist(graph)
    mixed = pd.concat([edges, edges[::3].rename(columns={"source": "target", "target": "source"})])
    np.testing.assert_allclose(
        lh.fit(X, y, lh.Network(mixed, directed=False)).coef, lh.fit(X, y, graph).coef, atol=1e-6
    )


def test_new_rows_at_bare_points_must_name_their_nodes():
    graph, (X, y), z = awkward_graph(), table_on(range(40)), examples.table(40)[2]
    fit = lh.fit(X, y, z, estimator="field", links=graph)
    with pytest.raises(ValueError, match="does not say which nodes"):
        fit.predict(X[30:].to_numpy(), z[30:])
    with pytest.warns(UserWarning, match="no node ids"):
        fit.predict(X[30:].reset_index(drop=True), z[30:])
    with pytest.raises(ValueError, match="Leave out links"):
        lh.fit(X, y, graph).predict(X, graph, links=graph)
    with pytest.raises(ValueError, match="differs from fit 0 in its estimator"):
        lh.pool([fit, lh.fit(X, y, z, estimator="field")])
    with pytest.raises(TypeError, match="by name"):
        fit.effects(0.95, "conditional")
