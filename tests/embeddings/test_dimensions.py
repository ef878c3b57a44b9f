import networkx as nx
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import lhwr_torch as lh
from experiments import hidden_links
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from lhwr_embeddings.likelihood._dimension import hide_links
from tests import examples

pytestmark = pytest.mark.slow


def automatic():
    return LorentzEmbedder(dim="auto", objective="likelihood", seed=0)


def test_a_graph_of_the_model_in_two_dimensions_gets_two():
    embedding = automatic().fit(examples.network()[2])
    assert embedding.info["dim"] == 2
    assert embedding.info["hidden_link_auc"][0]["auc"] > 0.85


def test_a_graph_of_many_dimensions_gets_more_and_places_new_nodes():
    graph = lh.simulate.latent_graph(lh.simulate.uniform_ball(200, 1.5, 5, seed=0), 1.5, 0.1, seed=0)
    known = automatic().fit(graph, exclude=range(5))
    assert known.info["dim"] > 2
    assert f"{known.info['dim']} dimensions" in known.info["description"]
    placed = automatic().place(known, graph)
    assert placed.z.shape == (200, known.info["dim"] + 1)
    distances = lh.geometry.cdist(placed.z)[:5].numpy()
    linked = nx.to_numpy_array(graph)[:5] > 0
    assert roc_auc_score(linked.ravel(), -distances.ravel()) > 0.95
    variances = placed.covariance.blocks().diagonal(0, 1, 2).sum(1)
    assert 0.2 < variances[:5].median() / variances[5:].median() < 5


def test_eight_dimensions_find_the_links_of_a_planar_graph():
    records = hidden_links.replicate(np.random.default_rng(0), "delaunay", 200, [2, 8])
    _, two, eight = (record["auc"] for record in records)
    assert eight > max(two - 0.01, 0.97)


@pytest.mark.parametrize("graph", [nx.path_graph(2), nx.complete_graph(30)], ids=["one link", "no non-link"])
def test_a_graph_with_too_little_to_hide_gets_two(graph):
    info = automatic().fit(graph).info
    assert (info["dim"], info["hidden_link_auc"]) == (2, [])


def test_a_note_says_when_the_links_leave_most_nodes_loose():
    sparse_graph, dense_graph = nx.barabasi_albert_graph(60, 2, seed=0), nx.gnp_random_graph(60, 0.4, seed=0)
    for graph, expected in ((sparse_graph, True), (dense_graph, False)):
        notes = LorentzEmbedder(dim=8 if expected else 4, seed=0).fit(graph).info["notes"]
        assert any("too few links" in note for note in notes) == expected


def test_hiding_links_cuts_no_node_loose():
    graph = nx.gnm_random_graph(300, 400, seed=0)
    links = nx.to_scipy_sparse_array(graph, dtype=float)
    seen, hidden, non_links = hide_links(links, np.random.default_rng(0))
    assert len(hidden) == 40
    assert {tuple(pair) for pair in np.argwhere(np.triu((links - seen).toarray()))} == set(map(tuple, hidden))
    assert np.array_equal(seen.sum(1) > 0, links.sum(1) > 0)
    assert not any(i == j or graph.has_edge(i, j) for i, j in non_links)


def test_supervision_keeps_the_chosen_dimension():
    X, y, _ = examples.table(121)
    embedding = SupervisedEmbedder(LorentzEmbedder(dim="auto", seed=0)).fit(nx.balanced_tree(3, 4), X, y)
    assert embedding.z.shape[1] - 1 == embedding.info["dim"] > 2


def test_another_word_for_the_dimension_is_refused():
    with pytest.raises(ValueError, match="whole number or 'auto'"):
        LorentzEmbedder(dim="best")
