import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_torch.geometry import exp
from tests import examples, reference

LAYERS = [{"k": 12}, {"radius": 2.5}, {"k": 16, "degree": 1}, {"k": 12, "metric": "tangent"}]
CLOSE = {"atol": 1e-7, "rtol": 1e-5}


def shaken(z, size, seed=1):
    return exp(z, size * torch.from_numpy(np.random.default_rng(seed).standard_normal(z[:, 1:].shape)))


def test_weighted_score_equals_the_closed_form():
    x, y, z = examples.tensors()
    at, h = shaken(z[:5], 0.2), 2.0
    z_hat, at_hat = shaken(z, 0.05, 2), shaken(at, 0.05, 3)
    score = lh.weighted_score(lh.LHWR(radius=h), x, y, z, z_hat, at, at_hat)
    x, y, d, d_hat = x.numpy(), y.numpy(), reference.distances(at, z), reference.distances(at_hat, z_hat)
    for i, u in enumerate(d / h):
        w, slope = reference.KERNELS["bisquare"](u), np.where(u < 1, -4 * u * (1 - u**2), 0)
        residuals = y - x @ np.linalg.solve(x.T * w @ x, x.T * w @ y)
        expected = np.linalg.solve(x.T * w @ x, x.T @ (slope * (d_hat[i] - d[i]) / h * residuals))
        np.testing.assert_allclose(score[i], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("options", LAYERS)
def test_halving_the_perturbation_quarters_the_remainder(options):
    x, y, z = examples.tensors()
    layer = lh.LHWR(**options)

    def remainder(size):
        z_hat = shaken(z, size)
        return (layer(x, y, z_hat) - layer(x, y, z) - lh.weighted_score(layer, x, y, z, z_hat)).norm()

    assert remainder(2e-5) / remainder(1e-5) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("options", LAYERS)
@pytest.mark.parametrize("curvature", [-1.0, -0.3])
def test_coefficient_jacobian_matches_finite_differences(options, curvature):
    x, y, z = examples.tensors()
    z, at = (lh.geometry.lift(points[:, 1:], curvature) for points in (z / 2, shaken(z[:3], 0.2) / 2))
    layer = lh.LHWR(curvature=curvature, **options)
    expected = examples.finite_differences(lambda at: layer(x, y, z, at), at, curvature=curvature)
    assert_close(lh.coefficient_jacobian(layer, x, y, z, at), expected.unflatten(2, (3, 2)).sum(2), **CLOSE)


def test_target_covariance_adds_the_cross_terms():
    x, y, z = examples.tensors()
    layer, at, cov = lh.LHWR(k=12), shaken(z[:3], 0.2), examples.random_blocks(3)
    jacobian, cross = lh.coefficient_jacobian(layer, x, y, z, at), examples.random_blocks(3, seed=1).flip(1)
    expected = jacobian @ cov @ jacobian.mT + cross @ jacobian.mT + jacobian @ cross.mT
    assert_close(lh.target_covariance(layer, x, y, z, at, cov, cross), expected)


@pytest.mark.parametrize("options", LAYERS)
@pytest.mark.parametrize("shared", [False, True])
def test_representation_covariance_matches_finite_differences(options, shared):
    x, y, z = examples.tensors(36)
    # With `shared`, twelve nodes have two rows and twelve have none; two targets are among those.
    index, at = (torch.arange(36) % 24, torch.tensor([0, 20, 30, 35])) if shared else (torch.arange(36),) * 2
    factor = 0.02 * torch.from_numpy(np.random.default_rng(0).standard_normal((36, 2, 5)))
    layer, blocks = lh.LHWR(**options), examples.random_blocks(36)
    jacobian = examples.finite_differences(lambda z: layer(x, y, z[index], z[at]), z)
    sigma = torch.block_diag(*blocks) + factor.flatten(0, 1) @ factor.flatten(0, 1).T
    result = lh.representation_covariance(layer, x, y, z, lh.LocationCovariance(factor, blocks), index, at)
    assert_close(result, jacobian @ sigma @ jacobian.mT, **CLOSE)


@pytest.mark.parametrize("options", [{"kernel": "boxcar"}, {"metric": "poincare_euclidean"}])
def test_propagation_is_refused_where_the_derivative_misleads(options):
    x, y, z = examples.tensors()
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(40))
    with pytest.raises(ValueError, match=next(iter(options.values()))):
        lh.representation_covariance(lh.LHWR(k=12, **options), x, y, z, covariance)
