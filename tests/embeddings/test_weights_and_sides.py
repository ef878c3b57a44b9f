"""The link models with weights and with two sides, against their formulas and their own graphs."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import lhwr_torch as lh
from lhwr_embeddings import LinkModel, LorentzEmbedder
from lhwr_embeddings.likelihood import _pairs
from lhwr_embeddings.likelihood._model import State

Z = lh.simulate.uniform_ball(120, 2.5, seed=0)
TRUE = lh.geometry.dist(Z[:, None], Z).numpy()


def drawn(option):
    graph, rng = lh.simulate.latent_graph(Z, 2.0, 0.4, seed=0), np.random.default_rng(0)
    if option == "weighted":
        nx.set_edge_attributes(graph, {e: np.exp(rng.normal(3 - TRUE[e], 0.3)) for e in graph.edges}, "weight")
    else:
        graph.remove_edges_from([edge for edge in graph.edges if sum(edge) % 2 == 0])
        nx.set_node_attributes(graph, {node: node % 2 for node in graph}, "bipartite")
    return graph


def errors(embedding):
    """Those of the distances, but for the overall size, which the links fix only loosely."""
    z = embedding.z[embedding.nodes.get_indexer(range(120))]
    found = lh.geometry.dist(z[:, None], z).numpy()
    return found - TRUE * found.sum() / TRUE.sum()


@pytest.mark.parametrize("option", ["weighted", "bipartite"])
@pytest.mark.slow
def test_each_model_finds_the_distances_and_places_new_nodes(option, tmp_path):
    graph, embedder = drawn(option), LorentzEmbedder(seed=0, **{option: True})
    plain, embedding = LorentzEmbedder(seed=0).fit(graph), embedder.fit(graph, exclude=range(110, 120))
    assert f"pass {option}=True" in " ".join(plain.info["notes"])
    assert f"{option}=True" not in " ".join(embedding.info["notes"])
    embedding.save(tmp_path / "embedding")
    placed = embedder.place(lh.load(tmp_path / "embedding"), graph)
    assert errors(placed).std() < errors(plain).std() * (0.5 if option == "weighted" else 1.2)
    se = lh.propagate(lambda z: lh.geometry.dist(z[110:, None], z[:30]), placed).se.numpy()
    assert 0.5 < (errors(placed)[110:, :30] / se).std() < 2
    if option == "weighted":
        assert embedding.info["weight_law"] == pytest.approx({"intercept": 3, "slope": 1, "sd": 0.3}, rel=0.2)
    else:
        assert sorted(placed.info["second_side"]) == list(range(1, 120, 2))
        with pytest.raises(ValueError, match="do not all run across"):
            embedder.place(embedding, [("new", 0), ("new", 1)])


@pytest.mark.parametrize("option", ["weighted", "bipartite"])
def test_the_loss_is_the_formula_and_the_embedders_gradient_is_its_derivative(option):
    graph = drawn(option)
    model = LinkModel(graph, start=Z, **{option: True})
    other = lh.geometry.exp(Z, 0.1 * torch.from_numpy(np.random.default_rng(0).standard_normal((120, 2))))
    weights, r0, T = nx.to_numpy_array(graph), model.r0.item(), model.log_T.exp().item()
    counts = np.triu(
        np.add.outer(range(120), range(120)) % 2 == 1 if option == "bipartite" else np.ones((120, 120), bool), 1
    )

    def dense(z):
        lengths = lh.geometry.dist(z[:, None], z).numpy()
        loss = np.logaddexp(0, np.where(weights > 0, -1, 1) * (r0 - lengths) / T)[counts].sum()
        if option == "weighted":
            linked, sd = counts & (weights > 0), model._likelihood.weights.law.sd
            means = model.weight_intercept.item() - model.weight_slope.item() * lengths[linked]
            loss += (((np.log(weights[linked]) - means) / sd) ** 2).sum() / 2
        return loss + (z[:, 0].acosh() ** 2).sum().item() / (2 * (1.5 * np.log(122)) ** 2)

    assert (model.loss(other) - model.loss(Z)).item() == pytest.approx(dense(other) - dense(Z), rel=1e-4)
    likelihood, state = model._likelihood, State(model.position.detach().clone(), r0 / T, 1 / T)
    if option == "weighted":
        model.weight_intercept.data.fill_(likelihood.weights.law.intercept)
        model.weight_slope.data.fill_(likelihood.weights.law.slope)
    model.loss().backward()
    expected = torch.from_numpy(likelihood.derivatives(state.q, likelihood.score(state)).gradient)
    np.testing.assert_allclose(-model.position.grad, expected, atol=1e-2)  # the loss rounds off the distance at zero


def test_sampled_pairs_run_across_the_sides_and_estimate_the_likelihood(monkeypatch):
    exact = LinkModel(drawn("bipartite"), start=Z, bipartite=True)
    monkeypatch.setattr(_pairs, "ALL_PAIRS_UP_TO", 0)
    sampled = LinkModel(drawn("bipartite"), start=Z, bipartite=True)
    sampled.load_state_dict(exact.state_dict())
    assert np.mean([sampled.loss().item() for _ in range(20)]) == pytest.approx(exact.loss().item(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["weighted", "bipartite"])
def test_the_bootstrap_redraws_the_same_model_as_the_laplace_covariance(option):
    embedders = (
        LorentzEmbedder(seed=0, uncertainty=kind, draws=8, **{option: True}) for kind in ("laplace", "bootstrap")
    )
    sizes = [lh.propagate(lambda z: lh.geometry.dist(z[:60], z[60:]), each.fit(drawn(option))).se for each in embedders]
    assert np.median(sizes[1] / sizes[0]) == pytest.approx(1, abs=0.3)


def test_a_rectangular_matrix_links_its_rows_to_its_columns():
    matrix = (np.random.default_rng(0).random((7, 5)) < 0.5).astype(int)
    labelled = pd.DataFrame(matrix, list("abcdefg"), list("VWXYZ"))
    forms = [
        matrix,
        sparse.csr_array(matrix),
        torch.tensor(matrix),
        pd.DataFrame(matrix),
        labelled,
        labelled.reset_index(),
    ]
    for form in forms:
        edges = lh.Network(form, bipartite=True).internal
        np.testing.assert_array_equal(edges.arcs().toarray()[:7, 7:], matrix)
        assert edges.sides.tolist() == [False] * 7 + [True] * 5
    assert edges.nodes.tolist() == list("abcdefgVWXYZ")
    square = lh.Network(np.block([[np.zeros((7, 7)), matrix], [matrix.T, np.zeros((5, 5))]]), bipartite=True)
    assert len(square.nodes) == 12


def test_what_does_not_suit_a_model_is_refused():
    with pytest.raises(ValueError, match="all edges run across"):
        LorentzEmbedder(bipartite=True).fit(nx.cycle_graph(5))
    with pytest.raises(ValueError, match="all alike"):
        LorentzEmbedder(weighted=True).fit(nx.cycle_graph(5))
    with pytest.raises(ValueError, match="objective='likelihood'"):
        LorentzEmbedder(objective="ranking", weighted=True)


def test_a_table_of_edges_is_not_taken_for_a_matrix():
    edges = pd.DataFrame({"host": [1, 1, 2, 3, 3], "virus": [10, 11, 10, 11, 12], "count": [2, 1, 4, 1, 3]})
    named = edges.assign(host=list("aabcc"))
    for table in (edges, edges.iloc[::-1], named, named.assign(year=2000), edges.assign(weight=2).iloc[::-1]):
        assert repr(lh.Network(table, bipartite=True)) == "Network(6 nodes, 5 edges)"


def test_links_beside_a_bipartite_embedding_are_read_as_it_read_them():
    matrix = (np.random.default_rng(0).random((30, 12)) < 0.5).astype(int)
    embedding, (x, y) = (
        LorentzEmbedder(seed=0, bipartite=True).fit(matrix),
        np.random.default_rng(0).normal(size=(2, 30)),
    )
    X = pd.DataFrame({"x": x}, pd.RangeIndex(30, name="node"))
    plain, wrapped = (
        lh.fit(X, y, embedding, estimator="field", links=links)
        for links in (matrix, lh.Network(matrix, bipartite=True))
    )
    pd.testing.assert_frame_equal(plain.coef, wrapped.coef)


@pytest.mark.slow
def test_placing_keeps_the_sides_of_unlinked_nodes_and_needs_the_weights():
    embedder = LorentzEmbedder(seed=0, bipartite=True, uncertainty=None)
    placed = embedder.place(embedder.fit(drawn("bipartite")), [(1, "even"), ("odd", "also even")])
    assert [node for node in placed.info["second_side"] if isinstance(node, str)] == ["odd"]
    embedder = LorentzEmbedder(seed=0, weighted=True, uncertainty=None)
    with pytest.warns(UserWarning, match="Were theirs left out"):
        embedder.place(embedder.fit(drawn("weighted")), [("new", 0)])


@pytest.mark.slow
def test_a_link_models_embedding_has_the_line_of_its_own_points():
    law = LinkModel(drawn("weighted"), weighted=True).embedding(Z).info["weight_law"]
    assert (law["intercept"], law["slope"]) == pytest.approx((3, 1), rel=0.05)
