import numpy as np
import pytest
import torch

import lhwr_torch as lh
from experiments.reused_responses import counted_once, variances
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from lhwr_embeddings.supervised._training import linear_start
from tests import examples
from tests.field.known import PRIOR, module_with

pytestmark = pytest.mark.filterwarnings("ignore:The responses of these rows")
OPTIONS = {"local": {"k": 20}, "tangent": {"k": 20, "metric": "tangent"}, "field": {"estimator": "field"}}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_response_part_is_that_of_the_total_derivative_in_y(known_prior, name):
    (X, y, z), (x, observed, _), rng = examples.table(40), examples.tensors(40), np.random.default_rng(0)
    motion, by_response = (torch.tensor(0.07 * rng.standard_normal(shape)) for shape in ((40, 2, 3), (3, 40)))
    derivative = {"nodes": list(range(40)), "y": observed, "by_response": by_response, "motion": motion}
    derivative["moved"] = derivative["nodes"]
    layer = module_with(PRIOR) if name == "field" else lh.LHWR(**OPTIONS[name])
    total = torch.autograd.functional.jacobian(
        lambda y: layer(x, y, lh.geometry.exp(z, motion @ by_response @ (y - observed))), observed
    ).numpy()
    fit = lh.fit(
        X[::-1], y[::-1], lh.Embedding(z, range(40), info={"response_derivative": derivative}), **OPTIONS[name]
    )
    sigma2 = float(fit.internal.estimator.noise_variance(x, "total", "iid")[0])
    np.testing.assert_allclose(
        fit.intervals()["se_response"] ** 2, sigma2 * (total[::-1] ** 2).sum(2).ravel(), rtol=1e-5
    )
    mean = fit.averages(np.zeros(40))["se_response"]
    np.testing.assert_allclose(mean**2, sigma2 * (total.mean(0) ** 2).sum(1), rtol=1e-5)


def test_the_linear_starts_derivative_is_right_up_to_a_rotation():
    x, y, _ = examples.tensors(30)
    features = torch.tensor(np.random.default_rng(1).standard_normal((30, 5)))

    def inner_products(y):
        start = linear_start(features, x, y, torch.eye(5, 2, dtype=torch.float64))
        return start @ start.mT

    assert torch.autograd.gradcheck(inner_products, y.requires_grad_())


@pytest.mark.slow
def test_the_stated_variance_is_near_the_real_one_only_when_responses_count_twice():
    X, _, graph, z = examples.network(80)
    beta = lh.simulate.smooth_field(z, 2.0).numpy()
    found = variances(np.random.default_rng(0), graph, X, beta[:, 0] + beta[:, 1] * X["a"].to_numpy(), 0.5, 12)
    twice, once = np.reshape([record["ratio"] for record in found], (2, 2)).mean(1)
    assert once < 0.6 < twice < 1.5


def test_only_the_responses_that_were_shown_count_twice_also_after_saving_and_placing(tmp_path):
    X, y, graph, _ = examples.network(70)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0))
    embedding = embedder.fit(graph, X, y, exclude=range(60, 70))
    fit, plain = (lh.fit(X[:60], y[:60], each, k=20) for each in (embedding, counted_once(embedding)))
    assert fit.intervals()["se_response"].mean() > 1.1 * plain.intervals()["se_response"].mean()
    assert fit.intervals(method="conditional").equals(plain.intervals(method="conditional"))
    fit.save(tmp_path / "fit")
    placed = embedder.place(embedding, graph)
    predictions = [each.prediction_intervals(X[60:], placed) for each in (fit, lh.load(tmp_path / "fit"), plain)]
    assert predictions[0].equals(predictions[1])
    assert predictions[0]["se_response"].mean() > predictions[2]["se_response"].mean()
    reordered = lh.Embedding(embedding.z.flip(0), embedding.nodes[::-1], info=embedding.info)
    rescaled = lh.fit(X[:60].rename_axis("node"), (2 * y[:60] - 1).astype("float32"), reordered, k=20)
    np.testing.assert_allclose(rescaled.intervals()["se_response"], 2 * fit.intervals()["se_response"], rtol=0.01)
    with pytest.warns(UserWarning, match="trained on another response"):
        other = [lh.fit(X[:60], y[:60] ** 2, each, k=20).intervals() for each in (embedding, counted_once(embedding))]
    assert other[0].equals(other[1])
