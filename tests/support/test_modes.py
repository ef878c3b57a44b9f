"""Results do not depend on autocast, inference mode, grad mode or the default dtype."""

from contextlib import contextmanager
from functools import cache

import networkx as nx
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder, SupervisedEmbedder
from lhwr_torch import LocationCovariance, geometry, theory
from lhwr_torch.field.kernels._charts import Charts
from lhwr_torch.field.kernels._space import FieldSpace
from lhwr_torch.geometry._metrics import Lorentz
from tests import examples

EXACT = {"rtol": 0, "atol": 0}
HALVES = [torch.float16, torch.bfloat16]


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


MODES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "default_float64": lambda: default_dtype(torch.float64),
    "default_bfloat16": lambda: default_dtype(torch.bfloat16),
}


def inputs(dtype):
    x, y, z = examples.tensors(30)
    return [part.to(dtype, copy=True) for part in (x, y, z[:, 1:], examples.random_blocks(30))]


def differentiable_results(x, y, spatial, blocks):
    z, moved = geometry.lift(spatial), geometry.lift(1.02 * spatial)
    layer = lh.LHWR(k=20, degree=1)
    tangent = lh.LHWR(radius=3.0, metric="tangent")
    field = lh.CoefficientField(2)
    draws = LocationCovariance.from_draws(blocks.permute(2, 0, 1))
    independent = LocationCovariance.from_blocks(blocks)
    return {
        "layer": layer(x, y, z),
        "tangent": tangent(x, y, z, moved),
        "field": field(x, y, z, moved),
        "likelihood": field.log_likelihood(x, y, z),
        "score": lh.weighted_score(layer, x, y, z, moved),
        "jacobian": lh.coefficient_jacobian(layer, x, y, z, moved),
        "target": lh.target_covariance(layer, x, y, z, moved, blocks),
        "factor": lh.representation_covariance(tangent, x, y, z, draws),
        "independent": lh.representation_covariance(layer, x, y, z, independent, torch.arange(30)),
        "blocks": draws.blocks(),
        "dense": independent.dense(),
        "precision": LocationCovariance.from_precision(x[:2] + x[:2].T + 9 * torch.eye(2).to(x)).dense(),
        "variance": theory.variance(1.0, blocks.sum(0), blocks[0]),
        "cdist": geometry.cdist(z, moved),
        "knn": geometry.knn(z, 3)[0],
        "exp": geometry.exp(z, geometry.log(z, moved)),
        "frame": geometry.frame(geometry.centroid(z)),
        "ball": geometry.from_poincare(geometry.to_poincare(z)),
        "bumps": lh.simulate.bump_field(z, k=10, seed=0),
    }


def all_results(x, y, spatial, blocks):
    z = geometry.lift(spatial)

    def field(point):
        return torch.sin(point[..., 1:].to(blocks) @ blocks[0])

    def density(point):
        return point[0]

    def design(point):
        return point[0] * blocks[1]

    return differentiable_results(x, y, spatial, blocks) | {
        "kernel": lh.coefficient_jacobian(lh.LHWR(k=9, kernel=lambda u: torch.exp(-u * x[0, 0])), x, y, z, z),
        "differential": theory.differential(field, z[0]),
        "laplacian": theory.laplace_beltrami(field, z[0]),
        "bias": theory.bias(field, z[0], density, design),
        "radius": theory.neighbor_radius(5, 100, density, z[0]),
        "moments": theory.conditional_moments(lh.LHWR(k=12), x, z, field, 0.5),
    }


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensor_functions_ignore_the_mode(mode, dtype):
    expected = all_results(*inputs(dtype))
    with MODES[mode]():
        made_inside = inputs(dtype)
        inside = all_results(*made_inside)
    assert_close(inside, expected, **EXACT)
    assert_close(all_results(*made_inside), expected, **EXACT)
    assert {value.dtype for value in inside.values() if torch.is_tensor(value)} == {dtype}


def test_a_backward_pass_inside_autocast_keeps_its_precision():
    def gradients():
        leaves = [part.requires_grad_() for part in inputs(torch.float32)]
        return {
            name: torch.autograd.grad(value.square().sum(), leaves, retain_graph=True, materialize_grads=True)
            for name, value in differentiable_results(*leaves).items()
        }

    with MODES["autocast"]():
        inside = gradients()
    assert_close(inside, gradients(), equal_nan=False, **EXACT)


def two_stages():
    X, y, graph, _ = examples.network(40)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0))
    embedding = embedder.place(embedder.fit(graph, X[:20], y[:20], exclude=[39]), graph)
    tree = PoincareEmbedder(seed=0).fit(nx.balanced_tree(2, 2))
    return lh.fit(X[20:], y[20:], embedding, metric="tangent", k=12), tree.z


def tables(fit):
    others = [fit.linearity(), fit.local, fit.collinearity(), fit.lisa(19), fit.f_tests(19)]
    return [fit.intervals(), fit.intervals(errors="robust"), *(table.reset_index() for table in others)]


@cache
def plain_two_stages():
    fit, tree = two_stages()
    return tables(fit), tree


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_embedders_and_fits_ignore_the_mode(mode):
    expected, expected_tree = plain_two_stages()
    with MODES[mode]():
        fit, tree = two_stages()
        inside = tables(lh.fit(*examples.table(30), k=12))
        first = fit.intervals()
    assert_close(tree, expected_tree, **EXACT)
    assert (first["se_representation"] > 0).all()
    for table, plain in zip(tables(fit) + inside, expected + tables(lh.fit(*examples.table(30), k=12)), strict=True):
        assert_frame_equal(table, plain, check_exact=True)


@pytest.mark.parametrize("mode", MODES)
def test_the_field_estimator_ignores_the_mode(mode):
    def fitted():
        X, y, z = examples.table(40)
        covariance = LocationCovariance.from_blocks(examples.random_blocks(40))
        return lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance), estimator="field")

    with MODES[mode]():
        fit, unused = fitted(), fitted()
        inside = fit.intervals(errors="robust")
    for table in (inside, unused.intervals(errors="robust")):
        assert_frame_equal(table, fitted().intervals(errors="robust"), check_exact=True)


def test_the_field_models_samples_ignore_the_default_dtype():
    z = examples.table(1000)[2]
    charts = Charts.of(Lorentz(), z, curved=True)
    space = FieldSpace(charts.sites(z))
    with MODES["default_bfloat16"]():
        inside = space.samples(8, 300)
    assert_close(inside, space.samples(8, 300), **EXACT)


def test_a_field_that_hides_its_derivative_behind_a_parameter_is_refused():
    weight = torch.ones(3, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="autograd cannot follow"):
        theory.differential(lambda z: z.detach() @ weight, geometry.lift([0.5, 0.5]))


@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_input_is_computed_in_float32(dtype):
    x, y, spatial, _ = inputs(dtype)
    z = geometry.lift(spatial.float())
    layer = lh.LHWR(k=12)
    expected = layer(x.float(), y.float(), z)
    assert_close(geometry.lift(spatial), z, **EXACT)
    assert_close(layer(x, y, z.to(dtype)), expected, **EXACT)
    assert_close(layer(x, y, z, z[:3].to(dtype)), expected[:3])
    assert_close(geometry.cdist(z.to(dtype)), geometry.cdist(z), **EXACT)
    covariance = LocationCovariance.from_blocks(0.01 * torch.eye(2, dtype=dtype).expand(30, 2, 2))
    assert_close(
        lh.representation_covariance(layer, x, y, z.to(dtype), covariance),
        lh.representation_covariance(layer, x.float(), y.float(), z, covariance),
    )
    with pytest.raises(ValueError, match="digits are too few"):
        LocationCovariance.from_precision(torch.eye(4, dtype=dtype))


@pytest.mark.parametrize("cast", ["half", "bfloat16", "float"])
def test_casting_a_model_keeps_the_layers_settings(cast):
    x, y, spatial, _ = inputs(torch.float32)
    z = geometry.lift(spatial, -0.3)
    layer = lh.LHWR(radius=3.3, curvature=-0.3, metric="tangent", reference=z[0], learn="radius")
    expected = layer(x, y, z)
    getattr(torch.nn.Sequential(layer), cast)()
    assert layer.log_radius.dtype == torch.float32
    assert_close(layer(x, y, z), expected)
