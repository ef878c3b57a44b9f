import copy
import io
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch.testing import assert_close

import lhwr_torch as lh
from tests import examples, reference

BANDWIDTHS = [{"k": 15}, {"radius": 2.2}]


@pytest.mark.parametrize("kernel", reference.KERNELS)
@pytest.mark.parametrize("bandwidth", BANDWIDTHS)
@pytest.mark.parametrize(("degree", "ridge"), [(0, 0.0), (0, 0.7), (1, 0.0), (1, 0.7)])
def test_coefficients_equal_the_dense_reference(kernel, bandwidth, degree, ridge):
    x, y, z = examples.tensors(70)
    offsets = [reference.log_map(point, z.numpy()) for point in z.numpy()] if degree else None
    w = reference.weights(reference.distances(z, z), kernel=kernel, **bandwidth)
    layer = lh.LHWR(kernel=kernel, degree=degree, ridge=ridge, **bandwidth)
    for leave_one_out in (False, True):
        expected = reference.operators(x, w * (1 - leave_one_out * np.eye(70)), ridge, offsets) @ y.numpy()
        np.testing.assert_allclose(layer(x, y, z, leave_one_out=leave_one_out), expected, atol=1e-8)


def test_each_metric_equals_its_own_precomputed_distances():
    x, y, z = examples.tensors()
    points, rng = z.numpy(), np.random.default_rng(0)
    tangent, ball = reference.log_map(reference.centroid(points), points), points[:, 1:] / (1 + points[:, :1])
    degrees = rng.uniform([-80, -180], [80, 180], (40, 2))
    lat, lon = np.radians(degrees).T
    haversine = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    cases = {
        "lorentz": (z, reference.distances(z, z)),
        "tangent": (z, cdist(tangent, tangent)),
        "poincare_euclidean": (z, cdist(ball, ball)),
        "euclidean": (ball, cdist(ball, ball)),
        "great_circle": (degrees, 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))),
    }
    for metric, (locations, d) in cases.items():
        radius = np.quantile(d, 0.8)
        expected = reference.operators(x, reference.weights(d, radius=radius)) @ y.numpy()
        np.testing.assert_allclose(lh.LHWR(radius=radius, metric=metric)(x, y, locations), expected, atol=1e-9)
        np.testing.assert_allclose(lh.LHWR(radius=radius, metric="precomputed")(x, y, d), expected, atol=1e-9)


def test_a_callable_kernel_equals_the_named_one():
    x, y, z = examples.tensors()
    assert_close(lh.LHWR(k=9, kernel=lambda u: (-u).exp())(x, y, z), lh.LHWR(k=9, kernel="exponential")(x, y, z))


@pytest.mark.parametrize("metric", ["lorentz", "tangent"])
@pytest.mark.parametrize("degree", [0, 1])
def test_isometry_leaves_coefficients_unchanged(metric, degree):
    x, y, z = examples.tensors(60, dim=3)
    layer, moved = lh.LHWR(k=25, metric=metric, degree=degree), examples.moved_rigidly(z)
    assert_close(layer(x, y, moved), layer(x, y, z))


def test_float32_stays_float32():
    x, y, z = examples.tensors()
    single = lh.LHWR(k=15)(x.float(), y.float(), z.float())
    assert_close(single, lh.LHWR(k=15)(x, y, z).float(), atol=1e-4, rtol=1e-4)


def test_radius_and_curvature_train_in_an_ordinary_loop():
    x, y, z = examples.tensors(150)
    layer, losses = lh.LHWR(radius=4.0, learn=("radius", "curvature")), []
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    for _ in range(15):
        optimizer.zero_grad()
        loss = ((x * layer(x, y, z, leave_one_out=True)).sum(1) - y).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.6 * losses[0]
    assert layer.radius < 4
    assert -1 != layer.curvature < 0


def test_copies_give_the_same_outputs_and_curvature():
    x, y, z = examples.tensors()
    z, layer, file = (
        lh.geometry.lift(z[:, 1:], -4.0),
        lh.LHWR(radius=2.0, curvature=-4.0, learn=["radius"]),
        io.BytesIO(),
    )
    torch.save(layer.state_dict(), file)
    file.seek(0)
    loaded = lh.LHWR(radius=1.0, learn=["radius"])
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
        assert torch.equal(other(x, y, z), layer(x, y, z))
        assert other.curvature.item() == pytest.approx(-4)


def test_a_singular_fit_gets_the_minimum_norm_solution():
    x, y, z = examples.tensors()
    x = torch.cat([x, 3 * x[:, 1:] + 2], 1)
    root = np.sqrt(reference.weights(reference.distances(z[:1], z), k=15)[0])
    with pytest.warns(UserWarning, match="singular"):
        coefficients = lh.LHWR(k=15)(x, y, z, z[:1])
    np.testing.assert_allclose(coefficients[0], np.linalg.lstsq(x.numpy() * root[:, None], y.numpy() * root)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either k"),
        ({"k": 5, "radius": 1.0}, "either k"),
        ({"k": 2.5}, "whole number"),
        ({"k": 5, "kernel": "bisqare"}, "Did you mean 'bisquare'"),
        ({"k": 5, "learn": ["radius"]}, "fixed radius"),
        ({"radius": -1.0}, "positive"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lh.LHWR(**options)
