import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize
from scipy.spatial.distance import pdist
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_torch import theory
from lhwr_torch.geometry import dist, exp, lift
from tests import examples, reference


def quadrature(z, h, curvature):
    """Points of the ball about ``z``, their distances over ``h``, and their volumes, in two or three dimensions."""
    dim, c = len(z) - 1, math.sqrt(-curvature)
    (u, du), (height, dh), angle = (
        np.polynomial.legendre.leggauss(20),
        np.polynomial.legendre.leggauss(12),
        np.arange(24) * np.pi / 12,
    )
    height, dh = (height, dh) if dim == 3 else (np.zeros(1), np.ones(1))
    u, height, angle = (part.ravel() for part in np.meshgrid((u + 1) / 2, height, angle, indexing="ij"))
    ring = np.sqrt(1 - height**2)
    v = (h * u)[:, None] * np.stack([ring * np.cos(angle), ring * np.sin(angle), height], 1)[:, :dim]
    volume = np.repeat(np.outer(du * h / 2, dh), 24) * np.pi / 12 * (np.sinh(c * h * u) / c) ** (dim - 1)
    return exp(z, v, curvature), torch.from_numpy(u), torch.from_numpy(volume)


def beta(z):
    return torch.stack([z[..., 1].sin() + z[..., 2] ** 2, z[..., 0] * z[..., 2]], -1)


def density(z):
    return 0.1 * (0.4 * z[..., 1] - 0.2 * z[..., 2] ** 2).exp()


def design(z):
    mean = 0.5 * z[..., 1]
    return torch.stack([1 + 0 * mean, mean, mean, 1 + mean**2 + z[..., 0]], -1).unflatten(-1, (2, 2))


def test_the_bisquare_has_its_closed_forms():
    assert theory.kernel_moments() == pytest.approx([math.pi / 3, math.pi / 24, math.pi / 5, math.pi / 60])
    assert theory.curvature_correction(0.6) == pytest.approx(1 - 0.36 / 18)


@pytest.mark.parametrize("kernel", ["tricube", "gaussian", "exponential"])
def test_moments_equal_cartesian_integrals(kernel):
    k, end = reference.KERNELS[kernel], 1 if kernel == "tricube" else 30
    grid = (np.arange(1500) + 0.5) * end / 1500
    weights = k(np.hypot(grid[:, None], grid))
    expected = [4 * (weights**power * grid**order).sum() * (end / 1500) ** 2 for power in (1, 2) for order in (0, 2)]
    assert theory.kernel_moments(kernel) == pytest.approx(expected, rel=1e-4)
    assert theory.kernel_moments(kernel, 1).mu0 == pytest.approx(2 * integrate.quad(k, 0, end)[0])


def test_a_kernel_without_moments_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        theory.kernel_moments(lambda u: 1 / (1 + u**2))


def test_ball_volumes_have_their_closed_forms():
    assert theory.ball_volume(1.5, 1) == pytest.approx(3)
    assert theory.ball_volume(1.5, 3, -4.0) == pytest.approx(math.pi * (math.sinh(6) - 6) / 8)


def test_the_distortion_bound_holds_and_is_nearly_attained():
    z = lh.simulate.uniform_ball(600, 2.0, curvature=-0.5, seed=0)
    flat = pdist(lh.geometry.log(lift([0.0, 0.0], -0.5), z, -0.5))
    ratio = lh.geometry.cdist(z, curvature=-0.5).numpy()[np.triu_indices(600, 1)] / flat
    assert ratio.min() >= 1 - 1e-9
    assert 0.98 < ratio.max() / theory.tangent_distortion(2.0, -0.5) <= 1


@pytest.mark.parametrize(("dim", "curvature"), [(1, -1.0), (2, -1.0), (4, -3.0)])
def test_laplacian_of_the_distance(dim, curvature):
    z, origin, c = lift([0.4] * dim, curvature), lift([0.0] * dim, curvature), math.sqrt(-curvature)
    expected = (dim - 1) * c / (c * dist(origin, z, curvature)).tanh()
    assert_close(theory.laplace_beltrami(lambda point: dist(origin, point, curvature), z, curvature), expected)


@pytest.mark.parametrize(("dim", "curvature"), [(2, -1.0), (3, -2.5)])
def test_the_population_bias_approaches_its_constant(dim, curvature):
    z = lift([0.5, -0.3, 0.2][:dim], curvature)
    constant = theory.bias(beta, z, density, design, curvature=curvature)

    def remainder(h):
        points, u, volume = quadrature(z, h, curvature)
        q = (volume * (1 - u**2) ** 2 * density(points))[:, None, None] * design(points)
        population = torch.linalg.solve(q.sum(0), (q @ beta(points)[..., None]).sum(0)[:, 0])
        return ((population - beta(z)) / h**2 - constant).norm()

    assert remainder(0.05) < 2e-3 * constant.norm()
    assert remainder(0.1) / remainder(0.05) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(("dim", "curvature"), [(2, -1.0), (3, -2.5)])
def test_variance_and_its_curvature_correction_match_the_population_sandwich(dim, curvature):
    _, u, volume = quadrature(lift([0.0] * dim, curvature), 0.1, curvature)
    sandwich = 2.0 * (volume * (1 - u**2) ** 4).sum() / (volume * (1 - u**2) ** 2).sum() ** 2 / 0.3
    leading = theory.variance(0.3, [[1.0]], 2.0, dim)[0, 0] / 0.1**dim
    assert sandwich / leading - 1 == pytest.approx(
        theory.curvature_correction(0.1, dim, curvature=curvature) - 1, rel=0.01
    )


def test_the_adaptive_constant_matches_exact_variances():
    x, _, z = examples.tensors(20_000, radius=1.0)
    exact = theory.conditional_moments(lh.LHWR(k=400), x, z, beta, 0.5, lift(z[:30, 1:] / 2)).covariance
    assert_close(400 * exact.mean(0), theory.adaptive_variance(np.eye(2), 0.5), atol=0.05, rtol=0)


def test_the_neighbour_radius_holds_the_right_mass():
    z = lift([0.5, -0.3])

    def mass(h):
        points, _, volume = quadrature(z, h, -1.0)
        return float(volume @ density(points))

    exact, flat = optimize.brentq(lambda h: mass(h) - 0.01, 0.01, 1), (0.01 / float(density(z)) / math.pi) ** 0.5
    assert abs(theory.neighbor_radius(100, 10_000, density, z) - exact) < 0.02 * abs(flat - exact)


def test_the_optimal_radius_minimises_the_amse():
    terms = [0.5, -1.0], np.diag([9.0, 4.0])
    found = optimize.minimize_scalar(lambda h: theory.amse(h, 1000, *terms, dim=3), bounds=(0.01, 3), method="bounded")
    assert theory.optimal_radius(1000, *terms, dim=3) == pytest.approx(found.x, rel=1e-4)


def test_conditional_moments_equal_the_dense_formulas():
    x, _, z = examples.tensors()
    sigma = np.exp(-reference.distances(z, z))
    operators = reference.operators(x, reference.weights(reference.distances(z, z), k=15))
    moments = theory.conditional_moments(lh.LHWR(k=15), x, z, beta, sigma)
    np.testing.assert_allclose(moments.bias, operators @ (x * beta(z)).sum(1).numpy() - beta(z).numpy())
    np.testing.assert_allclose(moments.covariance, operators @ sigma @ operators.mT)


def test_the_joint_law_is_that_of_the_sum():
    root = np.random.default_rng(0).standard_normal((4, 4))
    joint, both = root @ root.T, root[:2] + root[2:]
    law = theory.joint_law(joint[:2, :2], joint[2:, 2:], joint[:2, 2:], mean=[1.0, 2.0])
    np.testing.assert_allclose(law.covariance, both @ both.T)
    assert law.mean.tolist() == [1, 2]
    with pytest.raises(ValueError, match="no covariance"):
        theory.joint_law(np.eye(2), np.eye(2), 2 * np.eye(2))


def test_a_field_that_leaves_autograd_is_refused():
    with pytest.raises(ValueError, match="torch.stack"):
        theory.bias(lambda z: z.detach()[:2], lift([0.0, 0.0]))
