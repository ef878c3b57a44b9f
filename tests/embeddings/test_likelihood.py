import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder
from tests import examples, reference


def log_likelihood(z, graph, r0, T):
    odds = (r0 - reference.distances(z, z)) / T
    return np.triu(nx.to_numpy_array(graph) * odds - np.logaddexp(0, odds), 1).sum()


@pytest.fixture(scope="module")
def network():
    return examples.network()


@pytest.fixture(scope="module")
def embedding(network):
    return LorentzEmbedder(seed=0).fit(network[2])


@pytest.mark.parametrize("embedder", [LorentzEmbedder, PoincareEmbedder])
def test_a_cold_start_beats_the_true_positions(embedder, network):
    *_, graph, z = network
    found = embedder(seed=1).fit(graph)
    value = log_likelihood(found.z, graph, found.info["r0"], found.info["T"])
    assert found.info["log_likelihood"] == pytest.approx(value, rel=1e-4)
    assert value > log_likelihood(z, graph, 1.3, 0.3)
    assert np.corrcoef(lh.geometry.cdist(found.z).ravel(), lh.geometry.cdist(z).ravel())[0, 1] > 0.95


def test_curvature_only_sets_the_unit_of_length(network, embedding):
    small = LorentzEmbedder(curvature=-4.0, seed=0).fit(network[2])
    assert_close(2 * lh.geometry.cdist(small.z, curvature=-4.0), lh.geometry.cdist(embedding.z))
    assert_close(4 * small.covariance.blocks(), embedding.covariance.blocks())


def test_laplace_covariance_inverts_the_fisher_information(network, embedding):
    """Compared on distances, which the isometries leave alone. The weak prior explains the slack."""
    pairs = torch.triu_indices(120, 120, 1)
    jacobian = examples.finite_differences(lambda z: lh.geometry.dist(*z[pairs]), embedding.z)
    r0, T = embedding.info["r0"], embedding.info["T"]
    p = torch.sigmoid((r0 - lh.geometry.dist(*embedding.z[pairs])) / T)
    expected = torch.linalg.pinv(jacobian.T * (p * (1 - p) / T**2) @ jacobian, rtol=1e-8)
    variances = [(jacobian @ sigma * jacobian).sum(1) for sigma in (embedding.covariance.dense(), expected)]
    assert_close(*variances, rtol=0.03, atol=1e-4)


@pytest.mark.slow
def test_repeated_requests_for_the_covariance_equal_finite_differences(network, embedding):
    X, y, *_ = network
    x, y = torch.from_numpy(np.column_stack([np.ones(120), X])), torch.tensor(y.to_numpy())
    layer = lh.LHWR(k=30)
    jacobian = examples.finite_differences(lambda z: layer(x, y, z), embedding.z)
    expected = jacobian @ embedding.covariance.dense() @ jacobian.mT
    for _ in range(4):
        assert_close(lh.representation_covariance(layer, x, y, embedding.z, embedding.covariance), expected)


def test_placed_nodes_land_near_the_truth_and_known_ones_stay(network):
    *_, graph, z = network
    graph, embedder = graph.copy(), LorentzEmbedder(seed=0)
    graph.add_edge("far", "away")
    known = embedder.fit(graph, exclude=[*range(20), "far", "away"])
    placed = embedder.place(known, graph)
    assert placed.nodes.tolist() == list(graph)
    assert placed.info["unplaced"] == ["far", "away"]
    assert torch.equal(placed.z[20:120], known.z)
    assert_close(placed.covariance.blocks()[20:120], known.covariance.blocks())
    assert (placed.covariance.blocks()[:20].diagonal(0, 1, 2) > 0).all()
    distances = [lh.geometry.cdist(points[:20], points[20:120]).ravel() for points in (placed.z, z)]
    assert np.corrcoef(*distances)[0, 1] > 0.93
