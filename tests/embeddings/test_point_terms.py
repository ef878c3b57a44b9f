import numpy as np
import pytest
import torch
from scipy import sparse, special

from lhwr_embeddings.likelihood._point_terms import charts, in_normal_coordinates, trusted_steps
from lhwr_embeddings.likelihood._scan import scan_pairs
from lhwr_embeddings.shared._manifolds import chart_of
from lhwr_torch.internal import stretch_matrix


def blocks(dim):
    rng = np.random.default_rng(dim)
    q, gradient, root = rng.normal(size=(40, dim)), rng.normal(size=(40, dim)), rng.normal(size=(40, dim, 2 * dim))
    q[0] = 0
    return q, gradient, root @ root.transpose(0, 2, 1)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_charts_and_stretches_equal_those_of_torch(dim):
    q, gradient, information = blocks(dim)
    stretch = stretch_matrix(torch.from_numpy(q)).numpy()
    stretched, precision = in_normal_coordinates(q, gradient, information)
    np.testing.assert_allclose(charts(q), chart_of(torch.from_numpy(q)), atol=1e-13)
    np.testing.assert_allclose(stretched, (stretch @ gradient[..., None])[..., 0], atol=1e-12)
    np.testing.assert_allclose(precision, stretch @ information @ stretch, atol=1e-9)


def test_a_short_step_solves_the_damped_system_and_a_long_one_is_cut():
    q, gradient, precision = (part[1:] for part in blocks(5))
    sideways = np.eye(5) - q[:, :, None] * q[:, None] / (q * q).sum(1)[:, None, None]
    damped = precision + (precision * sideways).sum((1, 2), keepdims=True) / 16 * sideways
    expected = np.linalg.solve(damped, gradient[..., None])[..., 0]
    np.testing.assert_allclose(1e3 * trusted_steps(q, gradient / 1e3, precision), expected, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(trusted_steps(q, 1e3 * gradient, precision), axis=1), 0.5)


def test_the_scan_is_unbiased_where_single_precision_cannot_tell_the_points_apart():
    rng, n, (a, b) = np.random.default_rng(0), 300, (2.0, 3.0)
    angles = 1 + 1e-6 * rng.random(n)
    points = charts(18 * np.column_stack([np.cos(angles), np.sin(angles)]))
    distances = 2 * np.arcsinh(np.sinh(18) * np.abs(np.sin((angles[:, None] - angles) / 2)))
    chances = special.expit(a - b * distances) * (1 - np.eye(n))
    pairs = scan_pairs(points, points, (a, b), 3.0, sparse.csr_array((n, n)), 1, rng, np.full(n, n))
    assert pairs.weight @ chances[pairs.owner, pairs.partner] == pytest.approx(chances.sum(), rel=0.03)
