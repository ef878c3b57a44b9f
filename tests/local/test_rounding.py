import pytest
import torch
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_torch.geometry import exp, from_polar, lift, log
from tests import examples

SINGLE, DOUBLE = torch.float32, torch.float64


def cluster_at(radius):
    """The same configuration, and so the same coefficients, at any distance from the origin."""
    x, y, z = examples.tensors(200)
    return x, y, exp(from_polar(radius, 0.7), log(lift([0.0, 0.0]), z))


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
@pytest.mark.parametrize("trained", [False, True])
def test_the_layer_warns_of_float32_points_far_out(dtype, trained):
    x, y, z = cluster_at(14)
    with pytest.warns(UserWarning, match="Rounding of the coordinates moves"):
        lh.LHWR(k=30)(x.to(dtype), y.to(dtype), z.float().requires_grad_(trained))


@pytest.mark.parametrize(("dtype", "radius"), [(SINGLE, 7), (DOUBLE, 22)])
def test_the_layer_is_quiet_and_right_where_the_digits_suffice(dtype, radius):
    result = lh.LHWR(k=30)(*(part.to(dtype) for part in cluster_at(radius)))
    assert_close(result.double(), lh.LHWR(k=30)(*cluster_at(0)), rtol=0, atol=1e-3)


def test_a_stale_time_coordinate_in_training_is_not_taken_for_rounding():
    x, y, z = cluster_at(3)
    stale = torch.cat([2 * z[:, :1], z[:, 1:]], 1).requires_grad_()
    assert_close(lh.LHWR(k=30)(x, y, stale), lh.LHWR(k=30)(x, y, z))


def test_the_layer_warns_of_float32_coordinates_with_a_large_offset():
    x, y, z = examples.tensors(200)
    with pytest.warns(UserWarning, match="Rounding of the coordinates moves"):
        lh.LHWR(k=30, metric="euclidean")(x.float(), y.float(), (z[:, 1:] + 3e5).float())


@pytest.mark.parametrize("radius", [16, 22])
def test_rows_that_rounding_merges_are_not_said_to_share_a_location(radius):
    x, y, z = (part.float() for part in cluster_at(radius))
    with pytest.raises(ValueError, match="Rounding of the coordinates in torch.float32"):
        lh.LHWR(k=30)(x, y, z)
    with pytest.raises(ValueError, match="share one location"):
        lh.LHWR(k=30)(x, y, z[:1].expand_as(z))


@pytest.mark.parametrize("embedded", [False, True])
def test_a_fit_warns_of_float32_points_far_out(embedded):
    x, y, z = cluster_at(15)
    points = lh.Embedding(z.float(), range(200)) if embedded else z.float()
    with pytest.warns(UserWarning, match="Rounding of the coordinates moves"):
        lh.fit(x[:, 1], y, points, k=30)
