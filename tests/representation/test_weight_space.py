import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.representation import _weight_space
from tests import examples

Covariance = lh.LocationCovariance


def model(curvature=-1.0, dtype=torch.float64):
    """Points that are linear in some features, and a loss with a known precision."""
    rng = np.random.default_rng(0)
    features, root = (
        torch.tensor(rng.standard_normal((30, 4))).to(dtype),
        torch.tensor(rng.standard_normal((8, 20))).to(dtype),
    )
    best, precision = torch.tensor(0.5 * rng.standard_normal(8)).to(dtype), 1e5 * root @ root.mT
    weights = best.clone().requires_grad_()

    def points(weights=weights):
        return lh.geometry.lift(features @ weights.view(4, 2), curvature)

    return points, lambda: (weights - best) @ precision @ (weights - best) / 2, weights, precision


def test_a_factor_gives_its_outer_product():
    factor = np.random.default_rng(0).standard_normal((5, 2, 3))
    np.testing.assert_allclose(Covariance.from_factor(factor).dense(), factor.reshape(10, 3) @ factor.reshape(10, 3).T)
    for bad, message in ((factor.reshape(10, 3), "reshape"), (factor * np.nan, "not finite")):
        with pytest.raises(ValueError, match=message):
            Covariance.from_factor(bad)


@pytest.mark.parametrize(("curvature", "dtype"), [(-1.0, torch.float64), (-3.0, torch.float32)])
def test_the_representation_term_equals_the_delta_method_in_the_weights(curvature, dtype):
    points, loss, weights, precision = model(curvature, dtype)
    x, y = (part.to(dtype) for part in examples.tensors(30)[:2])
    layer, z = lh.LHWR(k=15, curvature=curvature), points().detach()
    jacobian = torch.autograd.functional.jacobian(lambda weights: layer(x, y, points(weights)), weights).double()
    expected = jacobian @ torch.linalg.inv(precision.double() + 1e5 * torch.eye(8)) @ jacobian.mT
    for given in ((points, loss, weights), (points(), loss(), [weights])):
        covariance = Covariance.from_model(*given, prior_precision=1e5, curvature=curvature)
        found = lh.representation_covariance(layer, x, y, z, covariance)
        np.testing.assert_allclose(found, expected, atol=2e-3 * float(expected.max()))
    assert weights.grad is None


def test_weights_that_move_no_point_may_be_open_but_no_others():
    points, loss, weights, _ = model()
    unused = torch.zeros(3, requires_grad=True)
    with torch.no_grad():
        found = Covariance.from_model(points, loss, [weights, unused])
    np.testing.assert_allclose(found.dense(), Covariance.from_model(points, loss, weights).dense(), atol=1e-12)
    with pytest.raises(ValueError, match="open, and they move the points"):
        Covariance.from_model(points, lambda: weights[0] ** 2, weights)


def test_one_open_node_is_refused_and_a_mode_under_weight_decay_is_an_optimum():
    best = torch.tensor(np.random.default_rng(0).standard_normal((100, 2)))
    spatial = best.clone().requires_grad_()
    with pytest.raises(ValueError, match="most of all number 0"):
        Covariance.from_model(lh.geometry.lift(spatial), 50 * (spatial - best)[1:].square().sum(), spatial)
    found = Covariance.from_model(
        lh.geometry.lift(spatial), 25 * (spatial - 2 * best).square().sum(), spatial, prior_precision=50
    )
    assert found.blocks().diagonal(0, 1, 2).max() < 0.02


def test_a_model_short_of_its_optimum_draws_a_warning_and_bad_input_an_error(monkeypatch):
    points, loss, weights, _ = model()
    weights.data += 0.01
    with pytest.warns(UserWarning, match=f"could still fall by about {loss().item():.3g}".replace("+", ".")):
        Covariance.from_model(points, loss, weights)
    for arguments, message in (
        ((points().detach(), loss, weights), "without detach"),
        ((points, lambda: weights**2, weights), "loss one value"),
        ((points, loss, [torch.zeros(2)]), "requires a gradient"),
        ((points, loss, [torch.zeros(2, requires_grad=True)]), "do not depend"),
    ):
        with pytest.raises(ValueError, match=message):
            Covariance.from_model(*arguments)
    monkeypatch.setattr(_weight_space, "MOST_PARAMETERS", 7)
    with pytest.raises(ValueError, match="last layer"):
        Covariance.from_model(points, loss, weights)


def test_dropout_is_named_and_eval_gives_the_covariance_without_it():
    points, loss, weights, precision = model()
    dropout, best = torch.nn.Dropout(0.5), weights.detach().clone()

    def noisy_points():
        return points(dropout(weights))

    def noisy_loss():
        error = dropout(weights) - best
        return error @ precision @ error / 2 + 1e5 * (weights - best).square().sum() / 2

    with torch.random.fork_rng():
        torch.manual_seed(0)
        with pytest.raises(ValueError, match=r"points are random.*model.eval\(\)"):
            Covariance.from_model(noisy_points, noisy_loss, weights)
        for given in (noisy_loss, noisy_loss()):
            with pytest.warns(UserWarning, match=r"random.*model.eval\(\)"):
                Covariance.from_model(points, given, weights)
    dropout.eval()
    expected = Covariance.from_model(points, loss, weights, prior_precision=1e5).dense()
    np.testing.assert_allclose(Covariance.from_model(noisy_points, noisy_loss, weights).dense(), expected, atol=1e-14)
