import joblib
import networkx as nx
import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples

pytestmark = pytest.mark.slow


def representation_error(X, y, embedding):
    return np.sqrt((lh.fit(X, y, embedding, k=30).intervals()["se_representation"] ** 2).mean())


def test_bootstrap_agrees_with_laplace():
    X, y, graph, _ = examples.network()
    sizes = [
        representation_error(X, y, LorentzEmbedder(uncertainty=u, draws=20, seed=0).fit(graph))
        for u in ("laplace", "bootstrap")
    ]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.25)


@pytest.mark.parametrize("graph", [nx.balanced_tree(3, 3), nx.karate_club_graph()], ids=["tree", "network"])
def test_ranking_has_a_bootstrap_that_reaches_placed_nodes(graph):
    embedder = LorentzEmbedder(objective="ranking", uncertainty="bootstrap", draws=4, seed=0)
    known = embedder.fit(graph, exclude=[20, 30])
    placed = embedder.place(known, graph)
    blocks = placed.covariance.blocks()
    np.testing.assert_allclose(blocks[known.nodes.tolist()], known.covariance.blocks())
    # Far out, the frame stretches sideways errors by sinh(r) / r.
    radii = placed.z[:, 0].acosh()
    spreads = blocks.diagonal(0, 1, 2).sum(1).sqrt()
    assert (spreads[[20, 30]] > spreads[known.nodes.tolist()].min()).all()
    assert (spreads * radii / radii.sinh() < 2 * radii.max()).all()


def test_the_bootstrap_does_not_depend_on_n_jobs():
    with joblib.parallel_config(backend="threading"):  # the test of cross_fit starts processes
        embeddings = [
            LorentzEmbedder(uncertainty="bootstrap", draws=4, seed=0, n_jobs=n).fit(nx.karate_club_graph())
            for n in (1, 2)
        ]
    torch.testing.assert_close(*(embedding.covariance.dense() for embedding in embeddings))


def test_restarts_report_rivals_only_where_the_graph_leaves_the_layout_open():
    clear = LorentzEmbedder(restarts=2, seed=0).fit(examples.network()[2])
    open_ = LorentzEmbedder(restarts=4, seed=0).fit(nx.gnp_random_graph(60, 0.12, seed=0))
    assert len(clear.info["runs"]) == 4
    assert clear.info["log_likelihood"] == max(run["log_likelihood"] for run in clear.info["runs"])
    assert not any("different embedding" in note for note in clear.info["notes"])
    assert any("different embedding" in note for note in open_.info["notes"])
