import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import lhwr_torch as lh
from tests import examples, reference


def test_conditional_intervals_and_local_designs_equal_the_dense_reference():
    x, y, z = (part.numpy() for part in examples.tensors(60))
    fit, w = lh.fit(x, y, z, k=20), reference.weights(reference.distances(z, z), k=20)
    operators, rest = reference.operators(x, w), np.eye(60) - reference.hat_matrix(x, w)
    df = np.trace(rest.T @ rest)
    se = np.sqrt(((rest @ y) ** 2).sum() / df * (operators**2).sum(2))
    p = 2 * stats.t.sf(np.abs(operators @ y / se), df)
    table = fit.intervals(0.9, "conditional")
    np.testing.assert_allclose(table["upper"], (operators @ y + stats.t.ppf(0.95, df) * se).ravel())
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(p).ravel())
    np.testing.assert_allclose(fit.local["n_eff"], w.sum(1) ** 2 / (w**2).sum(1))
    np.testing.assert_allclose(fit.local["condition"], [np.linalg.cond(x.T * row @ x) for row in w])
    assert table.index[:3].tolist() == [(0, "Intercept"), (0, "x1"), (1, "Intercept")]


@pytest.mark.parametrize("metric", ["lorentz", "tangent"])
def test_isometry_leaves_every_result_unchanged(metric):
    X, y, z = examples.table()
    covariance = lh.LocationCovariance.from_blocks(np.tile(0.01 * np.eye(2), (80, 1, 1)))
    first, second = (
        lh.fit(X, y, lh.Embedding(points, X.index, covariance=covariance), metric=metric)
        for points in (z, examples.moved_rigidly(z))
    )
    assert first.k == second.k
    assert_frame_equal(first.intervals(), second.intervals(), rtol=1e-4)
    assert (first.intervals()["se_representation"] > 0).all()


def test_rows_meet_nodes_by_the_index():
    X, y, z = examples.table()
    embedding, order = lh.Embedding(z, X.index), np.random.default_rng(0).permutation(80)
    shuffled = lh.fit(X.iloc[order], y.iloc[::-1], embedding, k=20)
    assert_frame_equal(shuffled.coef.sort_index(), lh.fit(X, y, z, k=20).coef, check_index_type=False)
    with pytest.raises(ValueError, match="not nodes: 80, 81"):
        lh.fit(X.set_axis(X.index + 2), y.to_numpy(), embedding)
    with pytest.raises(ValueError, match="conflicts"):
        lh.fit(X, y, embedding, curvature=-2.0)


def test_a_default_index_goes_by_position_unless_it_could_be_labels():
    X, _, z = examples.table()
    y, order = 1 + 2 * X["a"], np.random.default_rng(0).permutation(80)
    for nodes in (pd.Index(order, name="node"), order // 2):
        np.testing.assert_allclose(lh.fit(X.set_axis(nodes), y, lh.Embedding(z, range(80)), k=20).coef["a"], 2)
    with pytest.warns(UserWarning, match="paired by label"):
        np.testing.assert_allclose(lh.fit(X.iloc[order], y, z, k=20).coef["a"], 2)


def test_rows_with_one_id_and_one_location_are_a_cluster():
    X, y, z = examples.table()
    nodes = np.arange(80) // 4
    given, embedded = (lh.fit(X.set_axis(nodes), y, where, k=40) for where in (z[nodes], lh.Embedding(z, range(80))))
    assert_frame_equal(given.intervals(errors="cluster"), embedded.intervals(errors="cluster"))
    with pytest.warns(UserWarning, match="No rows share a node"):
        lh.fit(X, y, z).intervals(errors="cluster")


def test_prediction_refuses_locations_that_it_cannot_relate_to_the_rows():
    X, y, z = examples.table()
    features = pd.DataFrame(z[:, 1:].numpy())
    fit = lh.fit(X[:60], y[:60], embedding := lh.FeatureMap().fit(features[:60]))
    with pytest.raises(ValueError, match="trained by itself"):
        fit.predict(X[60:], lh.FeatureMap().fit(features[60:]))
    with pytest.raises(ValueError, match="DataFrame indexed by node"):
        fit.predict(np.ones((1, 1)), lh.FeatureMap().place(embedding, features))


def test_a_float32_covariance_is_accepted():
    X, y, z = examples.table()
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(80).float().requires_grad_())
    assert (lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance)).linearity() > 0).all()


def test_a_rare_indicator_flags_its_rows_and_names_a_workable_k():
    X, y, z = examples.table(60)
    X["rare"] = X.index.isin(lh.geometry.knn(z, 3)[1][0].tolist()).astype(int)
    with pytest.warns(UserWarning, match="singular in the column.*'rare'") as caught:
        fit = lh.fit(X, y, z, k=10)
    assert len(caught) == 1
    unseen = reference.weights(reference.distances(z, z), k=10) @ X["rare"] == 0
    assert fit.local["singular"].tolist() == unseen.tolist()
    assert fit.intervals()["se"].isna().tolist() == unseen.repeat(3).tolist()
    assert not lh.fit(X, y, z, k=int(re.search(r"k=(\d+)", str(caught[0].message))[1])).local["singular"].any()


@pytest.mark.parametrize("options", [{}, {"k": 10}, {"k": 70}, {"radius": np.inf}])
def test_collinear_columns_are_named_at_every_bandwidth(options):
    X, y, z = examples.table()
    t = np.linspace(0, 1, 80)
    with pytest.raises(ValueError, match="'t', 'twice', 'thrice' are constant or linear"):
        lh.fit(X.assign(t=t, twice=2 * t, thrice=3 * t), y, z, **options)


def test_integer_boolean_and_nullable_columns_equal_floats():
    X, y, z = examples.table()
    X = pd.DataFrame({"count": (5 * X["a"]).round(), "flag": (np.arange(80) % 2) * 1.0})
    expected = lh.fit(X, y, z, k=30).coef
    for types in ({"count": int, "flag": bool}, {"count": "Int64", "flag": "boolean"}, "Float64"):
        assert_frame_equal(lh.fit(X.astype(types), y.to_numpy()[:, None], z, k=30).coef, expected)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(("part", "column"), [(0, "a"), (1, "y"), (2, "z0")])
def test_values_that_are_not_finite_are_named(value, part, column):
    X, y, z = examples.table()
    (X.iloc, y.iloc, z)[part][7] = value
    with pytest.raises(ValueError, match=f"column '{column}', row 7"):
        lh.fit(X, y, z)


@pytest.mark.parametrize("m", [0, 1, 50])
def test_prediction_is_repeatable_and_leaves_the_fit_unchanged(m):
    X, y, z = examples.table(70)
    fit = lh.fit(X[:20], y[:20], z[:20], k=10)
    before, new, at = fit.coef, X[20 : 20 + m], z[20 : 20 + m]
    first = fit.predict(new, at)
    assert_series_equal(first, fit.predict(new, at))
    assert_frame_equal(fit.coef, before)
    assert first.shape == (m,)
    if m:
        w = reference.weights(reference.distances(at, z[:20]), k=10)
        beta = reference.operators(np.column_stack([np.ones(20), X[:20]]), w) @ y[:20].to_numpy()
        np.testing.assert_allclose(first, beta[:, 0] + beta[:, 1] * new["a"])


def test_columns_are_matched_by_name_at_prediction():
    X, y, z = examples.table()
    X["b"] = np.arange(80) % 7
    fit = lh.fit(X, y, z, k=30)
    np.testing.assert_allclose(fit.predict(X[["b", "a"]], z), fit.fitted)
    with pytest.raises(ValueError, match="no column 'b'"):
        fit.predict(X[["a"]], z)


def test_a_target_without_neighbours_is_nan():
    X, y, z = examples.table()
    fit = lh.fit(X, y, z, radius=2.0)
    with pytest.warns(UserWarning, match="no row inside the radius"):
        assert fit.predict(X[:2], lh.geometry.from_polar([9.0, 0.0], [0.0, 0.0])).isna().tolist() == [True, False]


def test_rounding_far_out_gives_a_warning():
    X, y, _ = examples.table()
    z = lh.geometry.from_polar(np.full(80, 15.0), 1 + np.linspace(0, 2e-5, 80))
    lh.fit(X, y, z, k=10)
    with pytest.warns(UserWarning, match="Rounding"):
        lh.fit(X, y, [[float(f"{value:.6g}") for value in point] for point in z.tolist()], k=20)


def test_import_loads_no_heavy_optional_library():
    code = (
        "import sys, lhwr_torch; print([m for m in ('geoopt', 'numba', 'matplotlib', 'sklearn') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("options", [{"k": 12}, {"k": 12, "intercept": False}, {"radius": 1.0, "kernel": "gaussian"}])
def test_compiled_fits_equal_the_tensor_route(monkeypatch, options):
    X, y, z = examples.table()
    X = X.assign(far=1e4 + np.arange(80) % 7, **({} if options.get("intercept", True) else {"two": 2.0}))
    expected = lh.fit(X, y, z, **options)
    monkeypatch.setattr("lhwr_torch.local._statistics.COMPILED_FROM", 0)
    compiled = lh.fit(X, y, z, **options)
    assert_frame_equal(*(fit.intervals(method="conditional") for fit in (compiled, expected)), rtol=1e-7)
    assert vars(compiled.stats) == pytest.approx(vars(expected.stats))
    with pytest.warns(UserWarning, match="singular"):
        assert lh.fit(X.assign(rare=X.index == 0), y, z, k=12).local["singular"].any()


def test_a_doubtful_design_sends_its_long_block_through_the_tensor_route_in_parts(monkeypatch):
    X, y, z = examples.table()
    X = X.assign(rare=X.index == 0)
    with pytest.warns(UserWarning, match="singular"):
        expected = lh.fit(X, y, z, k=12)
    monkeypatch.setattr("lhwr_torch.local._statistics.COMPILED_FROM", 0)
    monkeypatch.setattr("lhwr_torch.local._neighborhoods._PAIRS_PER_BLOCK", 120)
    with pytest.warns(UserWarning, match="singular"):
        in_parts = lh.fit(X, y, z, k=12)
    assert_frame_equal(in_parts.coef, expected.coef)
    assert in_parts.stats.tr_sts == pytest.approx(expected.stats.tr_sts)


def test_row_numbers_do_not_pass_for_node_ids_unsaid():
    X, y, z = examples.table()
    ordered, shuffled = (lh.Embedding(z, ids, info={"objective": "likelihood"}) for ids in (X.index, X.index[::-1]))
    assert "no node ids" in lh.fit(X, y, ordered, k=20).summary()
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(X, y, shuffled, k=20)
    assert "no node ids" not in lh.fit(X.rename_axis("node"), y, shuffled, k=20).summary()


def test_an_embeddings_bare_tensor_is_not_paired_with_other_nodes_unsaid():
    X, y, z = examples.table()
    X, y = (part.rename(index="n{}".format) for part in (X, y))
    embedding = lh.Embedding(z, X.index)
    with pytest.warns(UserWarning, match="Pass the embedding itself"):
        lh.fit(X[::-1], y, embedding.z, k=20)
    with pytest.warns(UserWarning) as caught:
        lh.fit_formula("y ~ a", X.assign(y=y.iloc[1:])[::-1], embedding.z, k=20)
    assert any("Pass the embedding itself" in str(warning.message) for warning in caught)
    assert_frame_equal(lh.fit(X, y, embedding.z, k=20).coef, lh.fit(X, y, embedding, k=20).coef)
    with pytest.raises(TypeError, match=r"embedding\.z"):
        lh.LHWR(k=20)(X.to_numpy(), y.to_numpy(), embedding)
    with pytest.raises(ValueError, match="edge_index"):
        lh.fit(X, y, np.arange(400).reshape(2, -1) % 80)


def test_a_response_among_the_predictors_is_named():
    X, y, z = examples.table()
    assert "'copy' is the response itself" in lh.fit(X.assign(copy=y), y, z, k=20).summary()
    assert "response itself" not in lh.fit(X, y, z, k=20).summary()


def test_column_names_do_not_make_locations_a_graph():
    X, y, z = examples.table()
    named = pd.DataFrame(np.asarray(z), X.index, ["time", "place", "edges"])
    assert lh.fit(X, y, named, k=20).coef.equals(lh.fit(X, y, z, k=20).coef)


def test_first_tries_are_told_what_to_pass():
    X, y, graph, z = examples.network(40)
    with pytest.raises(ValueError, match="Embed the graph first"):
        lh.fit(X, y, graph, estimator="local")
    with pytest.raises(ValueError, match="Pass the column"):
        lh.fit(X, "income", z)
    with pytest.raises(ValueError, match="differ only in type"):
        lh.fit(X, y, lh.Embedding(z, X.index.astype(str)))
