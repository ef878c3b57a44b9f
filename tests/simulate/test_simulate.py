import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

import lhwr_torch as lh
from tests import reference


@pytest.mark.parametrize(("dim", "volume"), [(2, lambda r: np.cosh(r) - 1), (3, lambda r: np.sinh(2 * r) - 2 * r)])
def test_points_are_uniform_by_volume(dim, volume):
    r = np.arccosh(2 * lh.simulate.uniform_ball(3000, 1.5, dim, curvature=-4.0, seed=0)[:, 0].numpy())
    assert stats.kstest(volume(r) / volume(3.0), "uniform").pvalue > 0.01


@pytest.mark.parametrize("all_pairs_up_to", [0, 3000])
def test_links_follow_their_probabilities(monkeypatch, all_pairs_up_to):
    monkeypatch.setattr("lhwr_torch.simulate._graphs.ALL_PAIRS_UP_TO", all_pairs_up_to)
    z = lh.simulate.uniform_ball(700, 5.0, seed=0)
    pairs = np.triu_indices(700, 1)
    p = special.expit((4 - reference.distances(z, z)[pairs]) / 0.5)
    links = nx.to_numpy_array(lh.simulate.latent_graph(z, 4.0, 0.5, seed=0))[pairs]
    for band in np.array_split(np.argsort(p)[-100_000:], 10):
        assert abs((links - p)[band].sum()) < 4 * np.sqrt((p * (1 - p))[band].sum())


def test_a_bump_reaches_k_points():
    field = lh.simulate.bump_field(lh.simulate.uniform_ball(200, 3.0, seed=0), k=20, bumps=1, seed=0)
    assert (field != 1).sum(0).tolist() == [20, 20]


def test_the_smooth_field_follows_its_formula():
    field = lh.simulate.smooth_field(lh.geometry.from_polar(5.0, np.pi / 2), 5.0)
    assert field.tolist() == pytest.approx([1, 1.5 * np.sin(2.25)])


def test_a_bump_covers_the_points_nearest_to_its_given_centre():
    z, center = lh.simulate.uniform_ball(100, 3.0, seed=0), lh.geometry.from_polar([1.0], [2.0])
    raised = lh.simulate.bump_field(z, k=10, bumps=1, terms=1, seed=0, centers=center)[:, 0] > 1
    assert set(raised.nonzero()[:, 0].tolist()) == set(lh.geometry.dist(center, z).argsort()[:10].tolist())
