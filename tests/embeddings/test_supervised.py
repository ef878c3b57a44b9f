import networkx as nx
import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from tests import examples

pytestmark = pytest.mark.slow


def test_a_fit_on_the_embedders_own_responses_warns():
    X, y, graph, _ = examples.network(60)
    embedding = SupervisedEmbedder(LorentzEmbedder(seed=0)).fit(graph, X[:30], y[:30])
    with pytest.warns(UserWarning, match="responses of these rows were used.*cross_fit"):
        assert "cross_fit" in lh.fit(X, y, embedding).summary()
    assert (lh.fit(X[30:], y[30:], embedding).intervals()["se_representation"] > 0).all()


def test_placing_leaves_known_nodes_unmoved():
    X, y, graph, _ = examples.network(60)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0))
    known = embedder.fit(graph, X, y, exclude=range(10))
    assert known.info["supervised_nodes"] == list(range(10, 60))
    assert torch.equal(embedder.place(known, graph).z[10:], known.z)


def test_supervision_finds_the_links_that_matter():
    X, y, graph, _ = examples.network(240)
    graph = nx.compose(graph, lh.simulate.latent_graph(lh.simulate.uniform_ball(240, 2.0, seed=1), 1.6, 0.3, seed=1))
    base = LorentzEmbedder(uncertainty=None, seed=0)
    plain, tuned = (
        lh.cross_fit(X, y, graph, embedder, folds=3).scores.r2 for embedder in (base, SupervisedEmbedder(base))
    )
    assert tuned > plain + 0.1


def test_supervision_learns_which_features_matter():
    X, y, z = examples.table(300)
    features = np.column_stack([z[:, 1:], np.random.default_rng(1).standard_normal((300, 5))])
    plain, tuned = (
        lh.cross_fit(X, y, features, e, folds=3).scores.rmse
        for e in (lh.FeatureMap(), SupervisedEmbedder(lh.FeatureMap()))
    )
    assert tuned < 0.9 * plain


def distances_from_the_origin(embedding):
    return embedding.z[:, 0].acosh()


@pytest.mark.parametrize("density", [0.35, 0.8])
@pytest.mark.parametrize("seed", range(3))
def test_new_nodes_of_a_small_dense_graph_lie_about_as_far_out_as_known_ones(density, seed):
    X, y, _ = examples.table(60, seed=seed)
    graph = nx.gnp_random_graph(60, density, seed=seed)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0))
    known = embedder.fit(graph, X[30:45], y[30:45], exclude=range(30))
    placed = distances_from_the_origin(embedder.place(known, graph))[:30]
    assert 0.5 < placed.max() / distances_from_the_origin(known).max() < 1.5


def test_two_folds_of_a_small_dense_graph_predict_within_the_range_of_the_response():
    X, y, graph, _ = examples.network(60)
    result = lh.cross_fit(X, y, graph, SupervisedEmbedder(LorentzEmbedder(seed=0)), folds=2)
    assert result.scores.rmse < 1.5 * result.scores.ols_rmse
    errors = result.intervals()["se"]
    assert 0.1 * y.std() < errors.median(skipna=False) < 2 * y.std()


def test_the_default_k_allows_for_nodes_at_one_point():
    X, y, z = examples.table(15)
    features = z[:, 1:].numpy().copy()
    features[1:3] = features[0]
    default, explicit = (SupervisedEmbedder(lh.FeatureMap(), k).fit(features, X, y) for k in (None, 12))
    assert torch.equal(default.z, explicit.z)
