"""What the embedders make of each kind of graph."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder, hierarchy_graph

KARATE = nx.Graph(nx.karate_club_graph().edges)


def test_an_acyclic_edge_table_is_still_a_network():
    embedding = LorentzEmbedder(seed=0).fit(nx.to_pandas_edgelist(KARATE))
    assert embedding.info["objective"] == "likelihood"
    expected = LorentzEmbedder(seed=0).fit(KARATE)
    order = expected.nodes.get_indexer(embedding.nodes)
    torch.testing.assert_close(embedding.covariance.blocks(), expected.covariance.blocks()[order])


def test_every_form_of_a_graph_gives_the_same_embedding():
    graph = nx.convert_node_labels_to_integers(KARATE)
    expected = LorentzEmbedder(seed=0).fit(graph).z
    noisy = nx.MultiDiGraph(graph)
    noisy.add_edges_from([(0, 0), (0, 1), (1, 0)])
    for source in (nx.to_scipy_sparse_array(graph), noisy):
        embedding = LorentzEmbedder(seed=0).fit(source)
        assert torch.equal(embedding.z, expected)
    assert embedding.info["notes"][:2] == ["1 self-loop(s) dropped.", "2 repeated edge(s) merged."]


def test_forests_and_closures_are_ranked():
    tree = nx.balanced_tree(2, 3, nx.DiGraph).reverse()
    for source in (tree, tree.to_undirected(), nx.transitive_closure(tree)):
        embedding = LorentzEmbedder(seed=0).fit(source)
        assert (embedding.info["objective"], embedding.covariance) == ("ranking", None)
        assert embedding.nodes[int(embedding.z[:, 0].argmin())] == 0


@pytest.mark.parametrize("objective", ["likelihood", "ranking"])
@pytest.mark.parametrize(
    "graph", [nx.complete_graph(8), nx.star_graph(8), nx.path_graph(2)], ids=["complete", "star", "edge"]
)
def test_graphs_without_negatives_keep_their_hub_central(graph, objective):
    embedding = PoincareEmbedder(objective=objective, seed=0).fit(graph)
    totals, degrees = lh.geometry.cdist(embedding.z).sum(1), dict(graph.degree)
    assert degrees[int(totals.argmin())] == max(degrees.values())
    assert embedding.z[:, 0].max() <= np.cosh(20.001)
    if objective == "likelihood":
        assert torch.linalg.eigvalsh(embedding.covariance.blocks()).min() > -1e-9


def test_components_and_isolated_nodes_are_embedded_in_order_and_reported():
    graph = nx.Graph()
    graph.add_nodes_from("fedgcba")
    graph.add_edges_from(["ab", "bc", "ca", "de", "ef", "fd"])
    embedding = LorentzEmbedder(seed=0).fit(graph)
    assert "".join(embedding.nodes) == "fedgcba"
    assert (embedding.info["components"], embedding.info["isolated"]) == (3, ["g"])
    distances = lh.geometry.cdist(embedding.z)
    first, second = [0, 1, 2], [4, 5, 6]
    assert max(distances[part][:, part].max() for part in (first, second)) < distances[first][:, second].min()


@pytest.mark.parametrize("embedder", [LorentzEmbedder, PoincareEmbedder])
def test_a_deep_tree_stays_finite_under_a_large_step(embedder, monkeypatch):
    monkeypatch.setattr("lhwr_embeddings.ranking._loss._RATE", 30.0)
    embedding = embedder(seed=0).fit(nx.transitive_closure(nx.balanced_tree(2, 8, nx.DiGraph).reverse()))
    radii = pd.Series(embedding.z[:, 0].acosh().numpy(), embedding.nodes)
    assert radii.max(skipna=False) == pytest.approx(20, abs=1e-3)
    assert radii[embedding.info["at_radius_limit"]].min() == pytest.approx(20, rel=0.02)
    assert any("radius limit" in note for note in embedding.info["notes"])


def test_a_dense_weighted_graph_keeps_the_heaviest_partners():
    ring = nx.complete_graph(25)
    nx.set_edge_attributes(ring, {(a, b): 1 / min(b - a, 25 - b + a) for a, b in ring.edges}, "weight")
    assert "75 of 300 linked pairs" in LorentzEmbedder(seed=0).fit(ring).info["notes"][0]


@pytest.mark.parametrize("weight", [-1.0, np.nan, "heavy"])
def test_bad_weights_are_refused(weight):
    with pytest.raises(ValueError, match="between 'b', 'c' has weight"):
        LorentzEmbedder().fit(pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "weight": [1.0, weight]}))


def test_one_name_under_two_parents_gives_two_nodes():
    table = pd.DataFrame({"family": ["A", "B", "B"], "genus": ["x", "x", None], "species": ["s", "t", "u"]})
    graph = hierarchy_graph(table, ["family", "genus", "species"])
    assert graph.graph["rows"] == ["s", "t", "u"]
    assert [next(graph.successors(node)) for node in "stu"] == ["A/x", "B/x", "B"]
    assert nx.is_tree(graph)


def test_repeated_edges_weigh_like_counts():
    counts = pd.DataFrame([(a, b, 1 + 12 // min(b - a, 25 - b + a)) for a, b in nx.complete_graph(25).edges])
    events = counts.loc[counts.index.repeat(counts[2]), [0, 1]]
    embeddings = [LorentzEmbedder(seed=0).fit(edges) for edges in (counts.rename(columns={2: "weight"}), events)]
    assert torch.equal(embeddings[0].z, embeddings[1].z)


def test_nodes_held_only_by_the_root_or_by_an_isolated_node_are_unplaced():
    embedder, tree = LorentzEmbedder(seed=0), nx.balanced_tree(3, 2, nx.DiGraph).reverse()
    assert embedder.place(embedder.fit(tree, exclude=[1, 4, 5, 6, 7]), tree).info["unplaced"] == [1, 4, 5, 6]
    graph = nx.Graph([*KARATE.edges, (100, 101)])
    assert embedder.place(embedder.fit(graph, exclude=[5, 101]), graph).info["unplaced"] == [101]


def test_reversed_levels_are_questioned():
    table = pd.DataFrame({"family": ["cats", "cats", "dogs"], "species": ["lion", "lynx", "wolf"]})
    assert "coarse to fine" in hierarchy_graph(table, ["species", "family"]).graph["lineage_notes"][-1]
    assert not hierarchy_graph(table, ["family", "species"]).graph["lineage_notes"]
