import copy
import pickle

import geoopt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2

import lhwr_torch as lh
from experiments.coverage import log_likelihood
from lhwr_embeddings import LinkModel, LorentzEmbedder, PoincareEmbedder, SupervisedEmbedder
from lhwr_embeddings.likelihood import _pairs
from tests import examples


@pytest.fixture(scope="module")
def trained():
    X, y, graph, _ = examples.network(100)
    return X, y, graph, LorentzEmbedder(seed=0).fit(graph)


def blurred(z, size):
    return lh.geometry.exp(z, size * torch.tensor(np.random.default_rng(0).standard_normal(z[:, 1:].shape)))


def test_the_loss_is_the_embedders_objective(trained):
    *_, graph, embedding = trained
    model = LinkModel(graph, start=embedding)
    r0, T = model.r0.item(), model.log_T.exp().item()
    assert [r0, T] == pytest.approx([embedding.info["r0"], embedding.info["T"]], rel=2e-3)
    radii = embedding.z[:, 0].acosh()
    prior = (radii**2).sum() / (2 * (1.5 * np.log(102)) ** 2) + (r0 / T / 30) ** 2 / 2 + (1 / T - 2) ** 2 / 8
    assert model.loss().item() == pytest.approx(float(prior) - log_likelihood(graph, embedding.z, r0, T), abs=0.02)
    assert model.loss().item() == pytest.approx(float(prior) - embedding.info["log_likelihood"], abs=0.02)
    slopes = [
        torch.autograd.grad(m.loss(), m.position)[0].norm()
        for m in (model, LinkModel(graph, start=blurred(embedding.z, 0.1)))
    ]
    assert slopes[0] < 0.01 * slopes[1]


def test_the_loss_passes_gradcheck_and_gradgradcheck_also_where_points_coincide():
    model = LinkModel(nx.petersen_graph(), curvature=-2.0)
    z = lh.simulate.uniform_ball(10, 2.0, curvature=-2.0, seed=0)

    def loss(z, r0, log_T):
        return torch.func.functional_call(model, {"r0": r0, "log_T": log_T}, (z,))

    inputs = [value.detach().clone().requires_grad_() for value in (z, model.r0, model.log_T)]
    assert torch.autograd.gradcheck(loss, inputs)
    assert torch.autograd.gradgradcheck(loss, inputs)
    z[1] = z[0] = lh.geometry.lift([0.0, 0.0], -2.0)
    direction = torch.zeros_like(z).index_fill(0, torch.tensor([0, 1]), 1.0)[:, 1:]  # the twins move together

    def along(step):
        return model.loss(lh.geometry.lift(z[:, 1:] + step * direction, -2.0))

    zero, step = z.new_zeros(()), 1e-4
    expected = (along(zero + step) - 2 * along(zero) + along(zero - step)) / step**2
    assert torch.func.hessian(along)(zero).item() == pytest.approx(expected.item(), rel=1e-4)


def test_riemannian_adam_closes_the_gap_to_the_embedders_optimum(trained):
    *_, graph, embedding = trained
    best, model = LinkModel(graph, start=embedding).loss().item(), LinkModel(graph, start=blurred(embedding.z, 0.3))
    assert isinstance(model.position, geoopt.ManifoldParameter)
    optimizer, first = geoopt.optim.RiemannianAdam(model.parameters(), lr=0.03), model.loss().item()
    for _ in range(100):
        optimizer.zero_grad()
        model.loss().backward()
        optimizer.step()
    assert model.loss().item() - best < 0.02 * (first - best)
    assert model.embedding().info["shortfall"] < 0.02 * (first - best)


@pytest.mark.slow
@pytest.mark.parametrize("scan_up_to", [1000, 10])
def test_sampled_pairs_give_the_loss_on_average(trained, monkeypatch, scan_up_to):
    *_, graph, embedding = trained
    exact = LinkModel(graph, start=embedding)
    monkeypatch.setattr(_pairs, "ALL_PAIRS_UP_TO", 0)
    monkeypatch.setattr(_pairs, "SCAN_UP_TO", scan_up_to)
    sampled = LinkModel(graph, start=embedding)
    sampled.load_state_dict(exact.state_dict())
    values = np.array([sampled.loss().item() for _ in range(100)])
    assert 0 < abs(values.mean() - exact.loss().item()) < 0.4 * values.std()


def test_curvature_dtype_and_copies_change_no_loss(trained):
    *_, graph, embedding = trained
    model = LinkModel(graph, start=embedding)
    curved = LinkModel(graph, start=embedding, curvature=-4.0)
    np.testing.assert_allclose(curved.points().detach(), embedding.z / 2)
    assert curved.embedding().info["r0"] == pytest.approx(model.r0.item() / 2)
    values = [
        curved.loss(),
        model.loss(embedding.z.float()),
        copy.deepcopy(model)(),
        pickle.loads(pickle.dumps(model))(),
    ]
    assert [value.item() for value in values] == pytest.approx([model.loss().item()] * 4, rel=1e-5)
    assert values[1].dtype == torch.float32


def test_the_embedding_has_the_embedders_covariance_and_so_has_from_model(trained):
    X, y, graph, embedding = trained
    model = LinkModel(graph, start=embedding)
    covariance = lh.LocationCovariance.from_model(model.points, model.loss, model.parameters())
    others = model.embedding(), lh.Embedding(model.points(), model.nodes, covariance=covariance)
    ours, same, by_hessian = (
        lh.fit(X, y, each, k=30).intervals()["se_representation"] for each in (embedding, *others)
    )
    np.testing.assert_allclose(same, ours, rtol=0.01)
    assert np.linalg.norm(by_hessian - ours) < 0.1 * np.linalg.norm(ours)


@pytest.mark.slow
def test_poor_points_draw_a_warning_that_reaches_the_summary_and_refining_mends_them(trained):
    X, y, graph, embedding = trained
    z = blurred(embedding.z, 0.4)
    with pytest.warns(UserWarning, match="worse than refined ones.*leave out that error.*start=embedding"):
        poor = LinkModel(graph).embedding(z)
    np.testing.assert_allclose(poor.z, z)
    assert poor.info["shortfall"] == pytest.approx(
        embedding.info["log_likelihood"] - poor.info["log_likelihood"], abs=3
    )
    assert "worse than refined" in " ".join(lh.fit(X, y, poor, k=30).summary().split())
    refined = PoincareEmbedder(seed=0).fit(graph, start=poor)
    assert refined.info["start_shortfall"] == pytest.approx(poor.info["shortfall"], abs=3)
    assert (lh.geometry.cdist(refined.z) - lh.geometry.cdist(embedding.z)).abs().median() < 0.03


@pytest.mark.slow
def test_the_true_positions_fall_short_by_what_wilks_theorem_says_and_draw_no_warning():
    shortfalls = []
    for seed in range(3):
        *_, graph, truth = examples.network(40, seed)
        shortfalls.append(LinkModel(graph, start=truth).embedding(truth).info["shortfall"])
    law = chi2(3 * (40 * 2 - 3))
    assert law.ppf(0.01) < 2 * sum(shortfalls) < law.ppf(0.99)


def test_a_start_at_the_optimum_stays_whatever_its_order_and_curvature(trained):
    *_, graph, embedding = trained
    start = lh.Embedding(embedding.z.flip(0) / 2, embedding.nodes[::-1], -4.0)
    refined = LorentzEmbedder(dim="auto", uncertainty=None, seed=1).fit(graph, start=start)
    assert lh.geometry.dist(refined.z, embedding.z).max() < 0.05
    assert [run["start"] for run in refined.info["runs"]] == ["given"]


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_a_useless_start_does_not_spoil_the_result(trained, size):
    *_, graph, embedding = trained
    start = lh.geometry.lift(size * np.random.default_rng(0).standard_normal((100, 2)))
    refined = LorentzEmbedder(uncertainty=None, seed=0).fit(graph, start=start)
    assert refined.info["log_likelihood"] > embedding.info["log_likelihood"] - 15


def test_nodes_without_a_point_start_among_their_neighbours(trained):
    X, y, graph, embedding = trained
    start = pd.DataFrame(embedding.z.numpy(), embedding.nodes)[10:]
    refined = SupervisedEmbedder(LorentzEmbedder(seed=0)).fit(graph, X, y, start=start).info["supervision"]["base"]
    assert lh.geometry.dist(refined.z, embedding.z).median() < 0.1
    assert any(note.startswith("10 node(s) had no point") for note in refined.info["notes"])


def test_a_table_of_points_meets_the_nodes_by_id_even_if_its_index_counts_up(trained):
    *_, graph, embedding = trained
    table, shuffled = pd.DataFrame(embedding.z.numpy()), nx.to_pandas_edgelist(graph)[::-1]
    model, expected = LinkModel(shuffled, start=table), LinkModel(graph, start=embedding).loss().item()
    assert [model.loss(z).item() for z in (None, table, table[::-1], embedding)] == pytest.approx([expected] * 4)
    model.position.data[0] = torch.nan
    with pytest.raises(ValueError, match="diverged"):
        model.shortfall()


def test_points_meet_an_edge_index_by_number_and_its_transpose_draws_a_warning():
    *_, graph, z = examples.network(30)
    pairs, expected = torch.tensor(list(graph.edges)).flip(0), LinkModel(graph, start=z).loss(z).item()
    for index in (pairs.T, pairs.T.float()):
        assert LinkModel(index, start=z).loss(z).item() == pytest.approx(expected)
    with pytest.warns(UserWarning, match="order of model.nodes.*as an edge_index") as caught:
        LinkModel(pairs, start=z).loss(z)
    assert len(caught) == 2


def test_ranking_keeps_the_orientation_of_its_start():
    tree = nx.balanced_tree(2, 3)
    first = LorentzEmbedder(seed=0).fit(tree)
    mirrored = first.z * torch.tensor([1, -1, -1])
    directions = torch.cosine_similarity(LorentzEmbedder(seed=0).fit(tree, start=mirrored).z[:, 1:], mirrored[:, 1:])
    assert directions.median() > 0.9


def test_bad_starts_and_points_are_refused(trained):
    *_, graph, embedding = trained
    for call, message in (
        (lambda: LorentzEmbedder(dim=3).fit(graph, start=embedding), "Pass dim=2"),
        (lambda: LorentzEmbedder().fit(graph, start=embedding.z[:5]), "each of the graph's 100 nodes"),
        (lambda: LorentzEmbedder().fit(graph, start=lh.geometry.to_poincare(embedding.z)), "from_poincare"),
        (lambda: LinkModel(graph, start=lh.Embedding(embedding.z[:2], ["a", "b"])), "Use the same ids"),
        (lambda: LorentzEmbedder(objective="distance").fit(nx.path_graph(100), start=embedding), "Leave out start"),
        (lambda: LinkModel(graph).loss(embedding.z[:5]), "in the order of model.nodes"),
        (lambda: LinkModel(nx.empty_graph(3)), "no edges"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
