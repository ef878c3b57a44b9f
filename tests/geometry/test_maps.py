import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from lhwr_torch import geometry as g
from lhwr_torch import simulate
from tests import reference


def exact_distance_and_log(a, b):
    with mpmath.workdps(60):
        a, b = (mpmath.matrix(point[1:].tolist()) for point in (a, b))
        a0, b0 = (mpmath.sqrt(1 + mpmath.fdot(point, point)) for point in (a, b))
        cosh = a0 * b0 - mpmath.fdot(a, b)
        distance = mpmath.acosh(cosh)
        # The ambient logarithm, carried back to the origin.
        time, space = b0 - cosh * a0, b - cosh * a
        return float(distance), [float(v) for v in (space - time * a / (1 + a0)) * distance / mpmath.sinh(distance)]


@pytest.mark.parametrize("radius", [0.0, 1.0, 10.0, 15.0, 20.0])
@pytest.mark.parametrize("dim", [1, 2, 5])
def test_distance_and_log_match_high_precision_arithmetic(radius, dim):
    rng = np.random.default_rng(0)
    for length in [1e-4, 1e-2, 1.0, 5.0, None] * 4:
        a, far, v = torch.nn.functional.normalize(torch.from_numpy(rng.standard_normal((3, dim))))
        a = g.lift(a * np.sinh(radius))
        b = g.lift(far * np.sinh(19.0)) if length is None else g.exp(a, length * v)
        b = g.lift(b[1:] * min(1, np.sinh(20) / b[1:].norm() * 0.99))
        distance, log = exact_distance_and_log(a, b)
        assert float(g.dist(a, b)) == pytest.approx(distance, abs=1e-6)
        assert g.log(a, b).tolist() == pytest.approx(log, abs=1e-6)
        assert g.dist(a, a) == 0


@given(st.integers(1, 4), st.floats(-5, -0.05), st.integers(0, 100))
def test_exp_log_and_frame_agree(dim, curvature, seed):
    z, w = simulate.uniform_ball(12, 2.0, dim, curvature, seed).split(6)
    v, frame = g.log(z, w, curvature), g.frame(z, curvature)
    assert_close(g.exp(z, v, curvature), w)
    assert_close(v.norm(dim=1), g.dist(z, w, curvature))
    np.testing.assert_allclose(g.cdist(z, w, curvature), reference.distances(z, w, curvature), atol=1e-9)
    r = (-curvature) ** 0.5 * v.norm(dim=1, keepdim=True)
    assert_close(r.cosh() * z + r.sinh() / r * (frame @ v[..., None])[..., 0], w)


def test_lorentz_and_poincare_models_give_equal_distances_at_curvature_minus_four():
    p = torch.tensor([[0.1, 0.3], [-0.4, 0.2]], dtype=torch.float64)
    z, depth = g.from_poincare(p, -4.0), 1 - 4 * p.square().sum(1)
    assert_close(g.dist(*z, -4.0), torch.acosh(1 + 8 * (p[0] - p[1]).square().sum() / depth.prod()) / 2)
    assert_close(g.to_poincare(z, -4.0), p)


def test_polar_points_lie_at_their_radius():
    z = g.from_polar([0.5, 3.0], [0.0, np.pi / 2], -2.0)
    np.testing.assert_allclose(g.log(g.lift([0.0, 0.0], -2.0), z, -2.0), [[0.5, 0], [0, 3]], atol=1e-12)


def test_centroid_is_the_normalised_mean():
    z = simulate.uniform_ball(30, 3.0, seed=0)
    np.testing.assert_allclose(g.centroid(z), reference.centroid(z.numpy()))


@pytest.mark.parametrize("curvature", [1.0, 0.0, float("nan")])
def test_curvature_must_be_negative(curvature):
    with pytest.raises(ValueError, match="must be negative"):
        g.lift([1.0, 2.0], curvature)


def test_far_points_and_rounded_points_are_accepted():
    z = g.from_polar([15.0, 2.0], [1.0, 2.0])
    rounded = [[float(f"{value:.6g}") for value in point] for point in z.tolist()]
    assert float(g.dist(*rounded)) == pytest.approx(float(g.dist(*z)), rel=1e-5)


def test_wrong_points_are_refused_with_the_converter_to_call():
    z = simulate.uniform_ball(5, 2.0, seed=0)
    with pytest.raises(ValueError, match="lower sheet.*lift"):
        g.cdist(-z)
    with pytest.raises(ValueError, match="from_poincare"):
        g.cdist(g.to_poincare(z))
    with pytest.raises(ValueError, match="not inside the Poincaré ball"):
        g.from_poincare(z)
