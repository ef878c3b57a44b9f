"""The distance objective, against path lengths from networkx."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from experiments.benchmarks import trees
from lhwr_embeddings import LorentzEmbedder, read_tree
from lhwr_torch.support._ids import find_nodes_of_rows

EMBEDDER = LorentzEmbedder(dim=12, seed=0)


@pytest.fixture(scope="module")
def tree():
    return trees.simulated(60, is_coalescent=False, rng=np.random.default_rng(0))


@pytest.fixture(scope="module")
def embedding(tree):
    return LorentzEmbedder(dim="auto", seed=0).fit(tree)


def distances_and_paths(embedding, tree, weight="length"):
    paths = dict(nx.all_pairs_dijkstra_path_length(tree.to_undirected(), weight=weight))
    paths = np.array([[paths[a][b] for b in tree] for a in tree])
    z = embedding.z[embedding.nodes.get_indexer(list(tree))]
    distances = lh.geometry.dist(z[:, None], z[None]).numpy()
    pairs = np.triu_indices(len(paths), 1)
    return distances[pairs], paths[pairs]


def relative_error(embedding, tree, weight="length"):
    distances, paths = distances_and_paths(embedding, tree, weight)
    return np.sqrt(np.mean((np.log(np.cosh(distances)) / (embedding.info["branch_scale"] * paths) - 1) ** 2))


def test_a_dated_tree_keeps_its_path_lengths(embedding, tree):
    correlation = np.corrcoef(*distances_and_paths(embedding, tree))[0, 1]
    assert correlation > 0.995
    assert embedding.info["path_correlation"] == pytest.approx(correlation, abs=1e-3)
    assert relative_error(embedding, tree) < 0.02


def test_hidden_nodes_are_placed_at_their_path_lengths(tree, tmp_path):
    inner = [node for node in tree if node.startswith("mrca")]
    hidden = [f"t_{i}" for i in range(15)] + inner[:4]
    EMBEDDER.fit(tree, exclude=hidden).save(tmp_path / "saved")
    trained = lh.load(tmp_path / "saved")
    assert not set(hidden) & set(trained.nodes)
    placed = EMBEDDER.place(trained, tree)
    assert torch.equal(placed.z[placed.nodes.get_indexer(trained.nodes)], trained.z)
    assert placed.info["unplaced"] == placed.info["isolated"] == []
    assert relative_error(placed, tree) < 0.03


def test_a_hidden_tip_does_not_shape_the_embedding(tree):
    other = tree.copy()
    other.edges[next(iter(other.edges("t_0")))]["length"] = 50.0
    with torch.inference_mode():
        assert torch.equal(*(EMBEDDER.fit(source, exclude=["t_0"]).z for source in (tree, other)))


def test_a_larger_tree_may_split_branches_and_have_an_older_root(tmp_path):
    (tmp_path / "trees").write_text("((b:1,c:1):3,(d:2,e:2):2); (((a:2,(b:1,c:1):1):2,(d:2,e:2):2):1,f:5);")
    old, new = (read_tree(tmp_path / "trees", index) for index in (0, 1))
    assert relative_error(EMBEDDER.place(EMBEDDER.fit(old), new), new) < 0.02


def test_another_unit_of_length_is_pointed_out(embedding, tree):
    other = tree.copy()
    other.add_edge("new", next(iter(other["t_0"])), length=0.1)
    for *_, attributes in other.edges(data=True):
        attributes["length"] /= 2
    with pytest.warns(UserWarning, match="other depths"):
        EMBEDDER.place(embedding, other)


def test_weights_or_ones_serve_as_lengths_in_a_forest():
    forest = nx.disjoint_union(nx.balanced_tree(3, 3), nx.path_graph(4))
    assert LorentzEmbedder(dim="auto", seed=0).fit(forest).info["objective"] == "distance"
    tree = nx.balanced_tree(2, 4)
    nx.set_edge_attributes(tree, {edge: 1 + edge[1] % 3 for edge in tree.edges}, "weight")
    assert relative_error(LorentzEmbedder(12, "distance", seed=0).fit(tree), tree, "weight") < 0.02


def test_a_very_deep_ladder_is_embedded():
    ladder = pd.DataFrame({"child": np.arange(2, 3002), "parent": np.arange(3000) // 2 * 2})
    assert LorentzEmbedder(4, "distance", seed=0).fit(ladder).info["path_correlation"] > 0.98


def test_a_cycle_is_refused():
    with pytest.raises(ValueError, match="has a cycle"):
        LorentzEmbedder(objective="distance").fit(nx.cycle_graph(5))


def test_rows_with_spaces_meet_tips_with_underscores(embedding, tree):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=50)}, [f"t_{i}" for i in range(50)])
    y, spaced = rng.normal(size=50), X.set_axis(X.index.str.replace("_", " "))
    fit = lh.fit(X, y, embedding, k=30)
    np.testing.assert_array_equal(lh.fit(spaced, y, embedding, k=30).coef, fit.coef)
    np.testing.assert_array_equal(fit.predict(spaced, embedding), fit.predict(X, embedding))
    scores = [lh.cross_fit(rows, y, tree, EMBEDDER, folds=np.arange(50) % 2, k=20).scores for rows in (X, spaced)]
    assert scores[0] == scores[1]


def test_two_ids_never_meet_one_node_by_their_spaces():
    nodes = pd.Index(["a_b", "c_d_e", "f_g"])
    assert find_nodes_of_rows(nodes, ["a b", "a_b", "c d_e", "c_d e", "f g", "f g"]).tolist() == [-1, 0, -1, -1, 2, 2]
