import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.field.kernels._charts import FLAT, GEODESIC, RADIAL, Charts
from lhwr_torch.field.kernels._kernels import DifferentiableGeometric, Geometric, Sites
from lhwr_torch.field.kernels._matrices import KernelMatrices, add_kernels
from lhwr_torch.field.solvers import _layout, _posterior
from lhwr_torch.geometry._metrics import Lorentz

DECAYS = torch.tensor([0.01, 1.0, 500.0], dtype=torch.float64)


@pytest.fixture(scope="module")
def sites():
    z = lh.simulate.uniform_ball(300, 9.0, dim=3, seed=0)  # three strips, of which the last is short
    return Sites(Charts.of(Lorentz(), z, curved=True).sites(z), torch.arange(len(z))[:, None])


@pytest.mark.parametrize("chart", [GEODESIC, FLAT, RADIAL])
def test_the_compiled_kernels_equal_the_differentiable_ones(sites, chart):
    found, expected = (kind(chart, DECAYS).between(sites[::2], sites) for kind in (Geometric, DifferentiableGeometric))
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_strips_act_as_the_whole_matrices(sites):
    rng, kernels = np.random.default_rng(0), Geometric(FLAT, DECAYS)
    whole, strips = kernels.between(sites, sites), KernelMatrices(kernels, sites)
    x, variances, matrix = (torch.tensor(rng.standard_normal(shape)) for shape in [(300, 2), (3, 2), (300, 300)])
    matrix = matrix + matrix.T
    np.testing.assert_allclose(strips.times(x), whole @ x, atol=1e-10)
    np.testing.assert_allclose(strips.quadratic_forms(x), (whole @ x * x).sum(1))
    np.testing.assert_allclose(strips.traces(matrix, x), ((whole * matrix) @ x * x).sum(1))
    kept, once = matrix.clone(), matrix.clone()
    strips.add_to(kept, x, variances)
    add_kernels(once, kernels, sites, x, variances)
    expected = matrix + torch.einsum("kij,kq,iq,jq->ij", whole, variances, x, x).tril()
    np.testing.assert_allclose(kept, expected, atol=1e-12)
    np.testing.assert_allclose(once, expected, atol=1e-12)


def test_keeping_the_blocks_roots_changes_nothing(monkeypatch):
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(100, block_rows=30, neighborhood_rows=80))
    z, (x, noise) = lh.simulate.uniform_ball(150, 2.0, seed=0), np.random.default_rng(0).standard_normal((2, 150))
    tables = []
    for cells in (0, 2 * 80**2):
        monkeypatch.setattr(_posterior, "_KEPT_CELLS", cells)
        tables.append(lh.fit(x, z[:, 1].numpy() * x + noise, z, estimator="field").intervals()[["estimate", "se"]])
    np.testing.assert_allclose(*tables, atol=1e-9)
