"""What both modules promise as layers."""

import numpy as np
import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

import lhwr_torch as lh

N = 16
FAMILIES = ["gaussian", "binomial", "poisson"]
LAYERS = {
    "local": lambda family: lh.LHWR(radius=3.0, kernel="gaussian", learn=["radius"], family=family),
    "field": lambda family: lh.CoefficientField(2, family=family),
}
each_layer = pytest.mark.parametrize("kind", LAYERS)
each_family = pytest.mark.parametrize("family", FAMILIES)


def table(family, seed=0, n=N):
    """The predictor, y, the points' spatial coordinates, the offset and the weights."""
    rng = np.random.default_rng(seed)
    x, spatial = rng.standard_normal(n), 0.7 * rng.standard_normal((n, 2))
    y = {
        "gaussian": x + rng.standard_normal(n),
        "binomial": rng.uniform(0.1, 0.9, n),
        "poisson": rng.uniform(0.5, 4, n),
    }
    return [torch.tensor(part) for part in (x, y[family], spatial, 0.2 * rng.standard_normal(n), rng.uniform(1, 2, n))]


def arguments(x, y, spatial, offset, weights):
    design = torch.stack([torch.ones_like(x), x], 1)
    return (design, y, lh.geometry.lift(spatial)), {"offset": offset, "weights": weights}


def call(layer, *parts, **options):
    given, by_row = arguments(*parts)
    return layer(*given, **by_row, **options)


@each_layer
@each_family
@pytest.mark.parametrize("leave_one_out", [False, True])
def test_gradcheck_in_the_input_and_the_parameters(kind, family, leave_one_out):
    layer = LAYERS[kind](family)
    names, parts = [name for name, _ in layer.named_parameters()], table(family)

    def function(*values):
        given, by_row = arguments(*values[:5])
        return functional_call(
            layer, dict(zip(names, values[5:], strict=True)), given, by_row | {"leave_one_out": leave_one_out}
        )

    values = [part.detach().clone().requires_grad_() for part in (*parts, *layer.parameters())]
    assert torch.autograd.gradcheck(function, values, fast_mode=True)


@each_layer
@each_family
@pytest.mark.parametrize("argument", range(5))
def test_vmap_of_values_and_gradients_in_each_argument(kind, family, argument):
    layer, parts = LAYERS[kind](family), table(family)
    batch = torch.stack([table(family, seed)[argument] for seed in (1, 2)])

    def function(value):
        return call(layer, *parts[:argument], value, *parts[argument + 1 :])

    for each in (function, grad(lambda value: function(value).square().sum())):
        assert_close(vmap(each)(batch), torch.stack([each(value) for value in batch]))


@each_layer
@each_family
def test_float32_a_state_dict_and_another_default_device_change_nothing(kind, family):
    layer, other, parts = LAYERS[kind](family), LAYERS[kind](family), table(family)
    with torch.no_grad():
        next(layer.parameters()).add_(0.3)
    expected = call(layer, *parts)
    assert_close(call(layer, *(part.float() for part in parts)), expected.float(), rtol=1e-3, atol=1e-4)
    assert not torch.allclose(call(other, *parts), expected)
    other.load_state_dict(layer.state_dict())
    given, by_row = arguments(*parts)
    left_out = layer(*given, **by_row, rows=[3, 1], leave_one_out=True)
    with torch.device("meta"):
        assert_close(other(*given, **by_row), expected)
        assert_close(other(*given, given[2][:2], **by_row), expected[:2])
        assert_close(other(*given, **by_row, rows=[3, 1], leave_one_out=True), left_out)


@each_layer
@each_family
def test_a_minibatchs_left_out_fits_are_those_without_each_row(kind, family):
    layer, parts, rows = LAYERS[kind](family), table(family, n=60), [7, 2]
    found = call(layer, *parts, rows=rows, leave_one_out=True)
    assert_close(found, call(layer, *parts, leave_one_out=True)[rows])
    for row, estimate in zip(rows, found, strict=True):
        without = call(layer, *parts[:4], parts[4] * (torch.arange(60) != row))[row]
        # The field standardises by all rows, and outside the Gaussian family it takes one step.
        tolerance = 1e-8 if kind == "local" else 0.2 * (call(layer, *parts)[row] - without).norm()
        assert (estimate - without).norm() < tolerance


def test_the_fields_left_out_fit_ignores_all_responses_of_its_node():
    (x, y, z), _ = arguments(*table("gaussian"))
    field, nodes = lh.CoefficientField(2), torch.arange(N) // 2
    slopes = torch.func.jacrev(lambda y: field(x, y, z[nodes], leave_one_out=True, nodes=nodes))(y).abs().amax(1)
    assert torch.equal(slopes < 1e-10, nodes[:, None] == nodes)


@each_layer
@each_family
def test_the_tensor_functions_agree_with_finite_differences(kind, family):
    layer, ((x, y, z), by_row) = LAYERS[kind](family), arguments(*table(family))
    moves = torch.tensor(np.random.default_rng(1).standard_normal((N, 2)))
    ahead, behind = (lh.geometry.exp(z, step * moves) for step in (1e-5, -1e-5))
    of_all = (layer(x, y, ahead, **by_row) - layer(x, y, behind, **by_row))[..., None] / 2e-5
    of_target = (layer(x, y, z, ahead, **by_row) - layer(x, y, z, behind, **by_row))[..., None] / 2e-5
    covariance, close = lh.LocationCovariance.from_factor(moves[..., None]), {"rtol": 1e-3, "atol": 1e-6}
    assert_close(lh.coefficient_jacobian(layer, x, y, z, z, **by_row) @ moves[..., None], of_target, **close)
    assert_close(
        lh.target_covariance(layer, x, y, z, z, covariance.blocks(), **by_row), of_target @ of_target.mT, **close
    )
    assert_close(lh.representation_covariance(layer, x, y, z, covariance, **by_row), of_all @ of_all.mT, **close)
    assert_close(lh.weighted_score(layer, x, y, z, ahead, **by_row) / 1e-5, of_all[..., 0], rtol=1e-3, atol=1e-4)


@each_family
def test_the_fitted_field_agrees_with_fit_also_on_another_default_device(family):
    (x, y, z), by_row = arguments(*table(family, n=60))
    y, field = y if family == "gaussian" else y.round(), lh.CoefficientField(2, family=family)
    with torch.device("meta"):
        field.fit(x, y, z, **by_row)
    fit = lh.fit(x[:, 1], y, z, estimator="field", family=family, **by_row)
    np.testing.assert_allclose(field(x, y, z, **by_row).detach(), fit.coef, atol=2e-3)
    assert torch.autograd.gradcheck(
        lambda spatial: field.log_likelihood(x, y, lh.geometry.lift(spatial), **by_row),
        z[:, 1:].clone().requires_grad_(),
        fast_mode=True,
    )
