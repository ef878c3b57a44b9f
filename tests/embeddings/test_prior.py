"""Points that are drawn toward given ones."""

import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LinkModel, LorentzEmbedder, link_influence


def problem(sd=0.15, claimed=None, n=120, curvature=-1.0):
    rng, unit = np.random.default_rng(0), (-curvature) ** -0.5
    z = lh.simulate.uniform_ball(n, 2.5, seed=rng)
    graph = lh.simulate.latent_graph(z, 1.2, 0.3, seed=rng)
    blocks = (unit * (claimed or sd)) ** 2 * torch.eye(2, dtype=torch.float64).repeat(n, 1, 1)
    points = unit * lh.geometry.exp(z, sd * rng.standard_normal((n, 2)))
    return unit * z, graph, lh.Embedding(points, range(n), curvature, lh.LocationCovariance.from_blocks(blocks))


@pytest.mark.parametrize("curvature", [-1.0, -0.25])
def test_links_and_prior_beat_either_and_the_errors_have_the_stated_size(curvature):
    z, graph, prior = problem(0.25, curvature=curvature)
    embedder = LorentzEmbedder(seed=0, curvature=curvature)
    both, links = embedder.fit(graph, prior=prior), embedder.fit(graph)
    errors = [
        (lh.geometry.cdist(each.z, each.z, curvature) - lh.geometry.cdist(z, z, curvature)).std()
        for each in (both, links, prior)
    ]
    assert errors[0] < 0.9 * min(errors[1:])
    moves = lh.geometry.log(both.z, z, curvature)[..., None]
    assert float((moves.mT @ torch.linalg.solve(both.covariance.blocks(), moves)).mean()) == pytest.approx(2, rel=0.3)


def test_the_link_model_has_the_embedders_optimum_and_covariance():
    _, graph, prior = problem(n=60)
    embedding = LorentzEmbedder(seed=0).fit(graph, prior=prior)
    model = LinkModel(graph, start=embedding, prior=prior)
    at_prior = LinkModel(graph, prior=prior)
    torch.testing.assert_close(at_prior.points().detach(), prior.z)
    slopes = [torch.autograd.grad(each.loss(), each.position)[0].norm() for each in (model, at_prior)]
    assert slopes[0] < 0.02 * slopes[1] and model.shortfall() < 0.5 < at_prior.shortfall()
    torch.testing.assert_close(
        model.embedding().covariance.blocks(), embedding.covariance.blocks(), rtol=0.05, atol=1e-4
    )


def test_the_bootstrap_redraws_the_prior_too():
    _, graph, prior = problem(n=60)
    sizes = [
        LorentzEmbedder(seed=0, uncertainty=kind, draws=12)
        .fit(graph, prior=prior)
        .covariance.blocks()
        .diagonal(0, 1, 2)
        .mean()
        for kind in ("laplace", "bootstrap")
    ]
    assert float(sizes[1] / sizes[0]) == pytest.approx(1, abs=0.25)


def test_a_prior_that_claims_too_much_draws_a_caveat():
    _, graph, prior = problem(0.5, claimed=0.02)
    with pytest.warns(UserWarning, match="claims too much"):
        embedding = LorentzEmbedder(seed=0).fit(graph, prior=prior)
    assert any("claims too much" in note for note in embedding.info["notes"])


def test_a_prior_may_lack_nodes_and_locates_one_without_links():
    _, graph, prior = problem(n=60)
    graph.remove_edges_from(list(graph.edges(59)))
    part = lh.Embedding(
        prior.z[20:], range(20, 60), covariance=lh.LocationCovariance.from_blocks(prior.covariance.blocks()[20:])
    )
    embedding = LorentzEmbedder(seed=0).fit(graph, prior=part)
    assert 59 not in embedding.info["isolated"] and lh.geometry.dist(embedding.z[59], prior.z[59]) < 0.4


def test_what_cannot_take_a_prior_says_so():
    _, graph, prior = problem(n=60)
    with pytest.raises(ValueError, match="with a covariance"):
        LinkModel(graph, prior=lh.Embedding(prior.z, prior.nodes))
    with pytest.raises(ValueError, match="objective='likelihood'"):
        LorentzEmbedder(objective="ranking").fit(graph, prior=prior)
    x = np.random.default_rng(0).standard_normal((2, 60))
    with pytest.raises(ValueError, match="prior"):
        link_influence(lh.fit(*x, LorentzEmbedder(seed=0).fit(graph, prior=prior), k=30), graph, "x0")


def test_a_prior_in_another_space_is_refused():
    _, graph, prior = problem(n=60, curvature=-4.0)
    with pytest.raises(ValueError, match="curvature=-4 and dim=2"):
        LorentzEmbedder().fit(graph, prior=prior)
