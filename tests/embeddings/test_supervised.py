import networkx as nx
import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from tests import examples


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
