import pytest
import torch
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_torch.geometry import _neighbors
from tests import examples, reference


@pytest.fixture(params=["all pairs", "tree"])
def route(request, monkeypatch):
    monkeypatch.setattr(_neighbors, "TREE_FROM", 0 if request.param == "tree" else 10**9)


@pytest.mark.parametrize(("dim", "radius"), [(1, 3.0), (2, 1.0), (2, 20.0), (5, 6.0)])
def test_neighbours_are_those_of_a_full_sort(route, dim, radius):
    z, query = lh.simulate.uniform_ball(700, radius, dim, seed=0).split([600, 100])
    for at in (None, query):
        expected = lh.geometry.cdist(z if at is None else at, z).sort()
        distance, index = lh.geometry.knn(z, 25, at)
        assert_close(distance, expected.values[:, :25])
        assert torch.equal(index, expected.indices[:, :25])


def test_coincident_rows_keep_weight_one_and_do_not_count(route):
    x, y, z = examples.tensors(60)
    z[:12] = z[0]
    expected = reference.operators(x, reference.weights(reference.distances(z, z), k=22)) @ y.numpy()
    assert_close(lh.LHWR(k=22)(x, y, z), torch.from_numpy(expected))
    at_ten = reference.operators(x, reference.weights(reference.distances(z[:1], z), k=10)) @ y.numpy()
    assert_close(lh.LHWR(k=10)(x, y, z, z[:1]), torch.from_numpy(at_ten))


def test_too_many_neighbours_are_refused():
    with pytest.raises(ValueError, match="k <= 5"):
        lh.geometry.knn(lh.simulate.uniform_ball(5, 1.0, seed=0), 6)
