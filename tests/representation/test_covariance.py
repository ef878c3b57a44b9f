import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import lhwr_torch as lh
from tests import examples

Covariance = lh.LocationCovariance


def test_a_precision_with_null_directions_gives_its_pseudo_inverse():
    root = np.random.default_rng(0).standard_normal((12, 9))
    precision = root @ root.T
    for form in (precision, sparse.csr_array(precision), precision.reshape(6, 2, 6, 2)):
        np.testing.assert_allclose(Covariance.from_precision(form).dense(), np.linalg.pinv(precision), atol=1e-8)
    with pytest.raises(ValueError, match="4 null directions"):
        Covariance.from_precision(root[:, :8] @ root[:, :8].T)
    with pytest.raises(ValueError, match="semidefinite"):
        Covariance.from_precision(precision - np.eye(12))


def test_tangent_draws_give_their_sample_covariance():
    draws = np.random.default_rng(0).standard_normal((20, 5, 3))
    np.testing.assert_allclose(Covariance.from_draws(draws).dense(), np.cov(draws.reshape(20, -1).T))


@pytest.mark.parametrize(("dim", "radius"), [(2, 2.0), (3, 7.0)])
def test_drawn_points_are_aligned_before_they_are_compared(dim, radius):
    x, y, z = examples.tensors(50, dim, radius=radius)
    errors = 1e-4 * torch.from_numpy(np.random.default_rng(0).standard_normal((10, 50, dim)))
    points = torch.stack([examples.moved_rigidly(draw, seed) for seed, draw in enumerate(lh.geometry.exp(z, errors))])
    aligned, plain = (
        lh.representation_covariance(lh.LHWR(k=20), x, y, z, covariance)
        for covariance in (Covariance.from_draws(points, z), Covariance.from_draws(errors))
    )
    assert_close(aligned, plain, rtol=0.02, atol=0.002 * float(plain.mean()))
    with pytest.raises(ValueError, match="are Lorentz points"):
        Covariance.from_draws(points)


def test_blocks_must_be_covariances_for_every_node():
    with pytest.raises(ValueError, match=r"blocks\[0\] is no covariance"):
        Covariance.from_blocks(-examples.random_blocks(3))
    with pytest.raises(ValueError, match="for 3 nodes"):
        lh.Embedding(examples.tensors(4)[2], range(4), covariance=Covariance.from_blocks(examples.random_blocks(3)))
