"""The routes for large graphs, forced on small ones and set against the exact routes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from lhwr_embeddings.likelihood import _laplace, _pairs
from lhwr_embeddings.likelihood._ascent import ascend
from lhwr_embeddings.likelihood._model import Likelihood, State
from lhwr_torch.geometry import lift, log
from tests import examples
from tests.embeddings.test_likelihood import log_likelihood

pytestmark = pytest.mark.slow


def both_likelihoods(graph, monkeypatch):
    links, likelihoods = nx.to_scipy_sparse_array(graph, dtype=float), []
    for limit in (10**9, 0):
        monkeypatch.setattr(_pairs, "ALL_PAIRS_UP_TO", limit)
        likelihoods.append(Likelihood(_pairs.PairSource(links), np.random.default_rng(0)))
    return likelihoods


@pytest.mark.parametrize(("radius", "r0", "T", "dim"), [(3.0, 1.0, 0.3, 2), (11.0, 10.0, 0.7, 2), (4.0, 3.0, 0.4, 3)])
@pytest.mark.parametrize("spare", [300, 20])
@pytest.mark.parametrize("scan_up_to", [0, 400], ids=["tree", "scan"])
def test_sampled_pairs_are_unbiased(monkeypatch, radius, r0, T, dim, spare, scan_up_to):
    monkeypatch.setattr(_pairs, "SCAN_UP_TO", scan_up_to)
    monkeypatch.setattr(_pairs, "_SPARE", spare)
    z = lh.simulate.uniform_ball(400, radius, dim, seed=0)
    exact, sampled = both_likelihoods(lh.simulate.latent_graph(z, r0, T, seed=0), monkeypatch)
    # With little to spare, a link model that is far too generous forces the rate down.
    state = State(log(lift([0.0] * dim), z), r0 / T + 3 * (spare < 300), 1 / T)
    values = [sampled.value(state) for _ in range(40)]
    assert np.mean(values) == pytest.approx(
        exact.value(state), abs=4 * np.std(values) / 40**0.5, rel=0.01 * (spare < 300)
    )


def test_the_tree_lists_each_pair_once(monkeypatch):
    monkeypatch.setattr(_pairs, "SCAN_UP_TO", 0)
    z = lh.simulate.uniform_ball(400, 8.0, seed=0)
    graph = lh.simulate.latent_graph(z, 7.0, 0.6, seed=0)
    pairs = both_likelihoods(graph, monkeypatch)[1].terms(State(log(lift([0.0, 0.0]), z), 7 / 0.6, 1 / 0.6)).pairs
    ends = np.sort(np.column_stack([pairs.owner, pairs.partner]), 1)
    assert len(np.unique(ends, axis=0)) == len(ends)
    assert sorted(map(tuple, ends[pairs.linked].tolist())) == sorted(map(tuple, map(sorted, graph.edges)))


def test_the_covariance_converges_on_a_real_graph_with_hubs(data):
    notes = " ".join(LorentzEmbedder(seed=0).fit(pd.read_csv(data / "twitch_ptbr" / "edges.csv")).info["notes"])
    assert "sampled non-links" in notes
    assert _laplace._STOPPED_EARLY not in notes


def test_matrix_free_standard_errors_are_within_a_tenth_of_the_dense_ones(monkeypatch):
    X, y, z = examples.table(500, radius=2.5)
    likelihoods = both_likelihoods(lh.simulate.latent_graph(z, 1.0, 0.3, seed=0), monkeypatch)
    state = ascend(likelihoods[0], State(log(lift([0.0, 0.0]), z), 1 / 0.3, 1 / 0.3), 40)
    points, x = lh.geometry.exp(lift([0.0, 0.0]), state.q), np.column_stack([np.ones(500), X])
    dense, free = (
        lh.representation_covariance(
            lh.LHWR(k=35), x, y.to_numpy(), points, _laplace.laplace_covariance(likelihood, state, 128)[0]
        )
        .diagonal(0, 1, 2)
        .sqrt()
        for likelihood in likelihoods
    )
    error = (free / dense - 1).square().mean().sqrt()
    print(f"relative rms difference {error:.3f}")
    assert error < 0.1


@pytest.mark.parametrize("scan_up_to", [0, 400], ids=["tree", "scan"])
def test_the_sampled_route_embeds_places_and_says_that_it_samples(monkeypatch, scan_up_to):
    monkeypatch.setattr(_pairs, "SCAN_UP_TO", scan_up_to)
    monkeypatch.setattr(_pairs, "ALL_PAIRS_UP_TO", 0)
    X, y, graph, z = examples.network()
    embedder = LorentzEmbedder(seed=0)
    placed = embedder.place(embedder.fit(graph, exclude=range(10)), graph)
    assert log_likelihood(placed.z, graph, placed.info["r0"], placed.info["T"]) > log_likelihood(z, graph, 1.3, 0.3)
    summary = " ".join(lh.fit(X, y, placed).summary().split())
    assert "sampled non-links" in summary
    assert "128 random draws" in summary
