import networkx as nx
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder
from lhwr_torch.geometry import lift
from tests import examples


@pytest.fixture(scope="module", autouse=True)
def after_training():
    """TorchScript in geoopt changes its derivatives once it has run for a while, so train first."""
    for embedder in (LorentzEmbedder, PoincareEmbedder):
        embedder(seed=0).fit(nx.karate_club_graph())


def check_twice(function, *inputs):
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert gradcheck(function, inputs, check_forward_ad=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"k": 7},
        {"radius": 2.5},
        {"k": 9, "degree": 1, "ridge": 0.1},
        {"k": 7, "metric": "tangent"},
        {"radius": 1.0, "kernel": "gaussian"},
        {"k": 7, "kernel": "tricube"},
    ],
)
def test_first_and_second_derivatives_with_a_point_at_the_origin(options):
    x, y, z = examples.tensors(12, radius=1.0)
    spatial, layer = z[:, 1:].clone(), lh.LHWR(**options)
    spatial[0] = 0
    check_twice(lambda a, y, s: layer(torch.stack([x[:, 0], a], 1), y, lift(s)), x[:, 1], y, spatial)
    check_twice(lambda s, at: layer(x, y, lift(s), lift(at)), spatial, 0.5 * spatial[1:4])


def test_derivatives_in_a_constant_column():
    x, y, z = examples.tensors(10, radius=1.0)
    check_twice(lambda x: lh.LHWR(k=7)(x, y, z), x)


@pytest.mark.parametrize("degree", [0, 1])
def test_derivatives_at_coincident_points_under_a_fixed_radius(degree):
    x, y, z = examples.tensors(14, radius=1.0)
    spatial = z[:, 1:].clone()
    spatial[1:3], spatial[3:5] = spatial[0], 0
    check_twice(lambda s, at: lh.LHWR(radius=2.5, degree=degree)(x, y, lift(s), lift(at)), spatial, spatial[2:4])


def test_derivatives_in_the_radius_and_the_curvature():
    x, y, z = examples.tensors(15)
    layer = lh.LHWR(radius=3.5, learn=("radius", "curvature"))

    def coefficients(radius, curvature):
        return torch.func.functional_call(layer, {"log_radius": radius, "log_curvature": curvature}, (x, y, z))

    check_twice(coefficients, layer.log_radius.detach(), layer.log_curvature.detach())


@pytest.mark.parametrize("options", [{"k": 10}, {"radius": 3.0}])
def test_function_transforms_agree_with_finite_differences(options):
    x, y, z = examples.tensors(20)
    spatial, layer = z[:, 1:], lh.LHWR(**options)
    direction = examples.tensors(20, seed=1)[2][:, 1:]

    def coefficients(s):
        return layer(x, y, lift(s))

    def loss(s):
        return coefficients(s).square().sum()

    def slope(function):
        return (function(spatial + 1e-6 * direction) - function(spatial - 1e-6 * direction)) / 2e-6

    close = {"atol": 1e-5, "rtol": 1e-5}
    assert_close(torch.func.jvp(coefficients, (spatial,), (direction,))[1], slope(coefficients), **close)
    assert_close((torch.func.jacrev(coefficients)(spatial) * direction).sum((2, 3)), slope(coefficients), **close)
    assert_close((torch.func.hessian(loss)(spatial) * direction).sum((2, 3)), slope(torch.func.grad(loss)), **close)
    batch = torch.stack([spatial, 0.5 * direction])
    assert_close(torch.func.vmap(coefficients)(batch), torch.stack([coefficients(s) for s in batch]))
    assert_close(torch.func.vmap(lambda y: layer(x, y, z))(torch.stack([y, 2 * y]))[1], 2 * layer(x, y, z))


def test_recomputed_blocks_give_the_same_derivatives_and_store_little(monkeypatch):
    x, y, z = examples.tensors(300)

    def gradient_and_stored():
        spatial, stored = z[:, 1:].clone().requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: stored.append(t.numel()) or t, lambda t: t):
            loss = lh.LHWR(k=50)(x, y, lift(spatial)).square().sum()
        return torch.autograd.grad(loss, spatial)[0], sum(stored)

    kept = gradient_and_stored()
    monkeypatch.setattr("lhwr_torch.local._layer.KEPT_PAIRS", 0)
    recomputed = gradient_and_stored()
    assert_close(recomputed[0], kept[0])
    assert recomputed[1] < kept[1] / 20
    check_twice(lambda s: lh.LHWR(k=7)(x[:12], y[:12], lift(s)), z[:12, 1:])
    assert_close(torch.func.grad(lambda s: lh.LHWR(k=50)(x, y, lift(s)).square().sum())(z[:, 1:]), kept[0])


@pytest.mark.parametrize("kept_pairs", [0, 10**9])
@pytest.mark.parametrize("changed", ["x", "y", "z", "at", "radius", "curvature"])
def test_a_change_in_place_before_backward_leaves_the_gradient(monkeypatch, kept_pairs, changed):
    monkeypatch.setattr("lhwr_torch.local._layer.KEPT_PAIRS", kept_pairs)

    def gradient(change):
        x, y, z = examples.tensors()
        layer, at = lh.LHWR(radius=2.5, learn="radius"), z[:9].clone()
        loss = layer(x, y, z, at).square().sum()
        inputs = {"x": x, "y": y, "z": z, "at": at, "radius": layer.log_radius, "curvature": layer.log_curvature}
        with torch.no_grad():
            inputs[changed].add_(change)
        return torch.autograd.grad(loss, layer.log_radius)

    assert_close(gradient(0.5), gradient(0.0), rtol=0, atol=0)


@pytest.mark.parametrize("changed", ["distances", "kernel"])
def test_a_change_that_recomputed_blocks_would_see_is_an_error(monkeypatch, changed):
    monkeypatch.setattr("lhwr_torch.local._layer.KEPT_PAIRS", 0)
    x, y, z = examples.tensors()
    held = {"distances": lh.geometry.cdist(z), "kernel": torch.tensor(1.0)}
    layer = lh.LHWR(radius=1.0, metric="precomputed", kernel=lambda u: torch.exp(-held["kernel"] * u))
    loss = layer(x, y.requires_grad_(), held["distances"]).square().sum()
    held[changed].mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
