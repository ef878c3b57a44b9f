"""Whatever has labels is matched by them, and row numbers do not pass for ids."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples

ORDER = np.random.default_rng(0).permutation(80)


@pytest.fixture
def named():
    X, y, z = examples.table()
    index = pd.Index([f"n{i}" for i in range(80)], name="node")
    X["b"] = np.arange(80.0) % 7
    return X.set_axis(index), y.set_axis(index), pd.DataFrame(z.numpy(), index, ["t", "u", "v"])


def test_coordinates_are_matched_by_name_at_prediction_also_after_saving(named, tmp_path):
    X, y, z = named
    lh.fit(X, y, z, k=20).save(tmp_path / "fit")
    fit = lh.load(tmp_path / "fit")
    for new in (z[["t", "v", "u"]], z.iloc[ORDER, ::-1].assign(other=1.0), z.to_numpy()):
        np.testing.assert_allclose(fit.predict(X, new), fit.fitted)
    with pytest.raises(ValueError, match="Use the same names"):
        fit.predict(X, z[["t", "v", "u"]].rename(columns={"u": "w"}))
    with pytest.warns(UserWarning, match="taken, in this order"):
        np.testing.assert_allclose(fit.predict(X, z.add_suffix("_new")), fit.fitted)


def test_a_series_of_another_name_does_not_pass_for_the_predictor_unsaid(named):
    X, y, z = named
    with pytest.warns(UserWarning, match="'b' of X was taken for 'a'"):
        lh.fit(X["a"], y, z, k=20).predict(X["b"], z)


def test_a_labelled_reference_and_labelled_points_of_an_embedding(named):
    X, y, z = named
    by_name, in_order = (
        lh.fit(X, y, z, k=20, metric="tangent", reference=point).coef
        for point in (z.iloc[3][["t", "v", "u"]], z.iloc[3].to_numpy())
    )
    assert_frame_equal(by_name, in_order)
    assert torch.equal(lh.Embedding(z.iloc[ORDER], X.index).z, torch.tensor(z.to_numpy()))


@pytest.mark.parametrize(
    "names", [("latitude", "longitude"), ("Lat", "LNG"), ("decimalLatitude", "decimalLongitude"), ("site_lat", "b")]
)
def test_latitude_and_longitude_follow_their_names(named, names):
    X, y, z = named
    places = (z[["u", "v"]] * 10 + [45, 0]).set_axis(list(names), axis=1)
    expected = lh.fit(X, y, places.to_numpy(), k=20, metric="great_circle")
    fit = lh.fit(X, y, places.iloc[:, ::-1], k=20, metric="great_circle")
    assert_frame_equal(fit.coef, expected.coef)
    np.testing.assert_allclose(fit.predict(X, places.iloc[:, ::-1]), expected.fitted)


@pytest.mark.slow
def test_the_command_line_follows_the_names_of_latitude_and_longitude(named, lhwr, tmp_path):
    X, y, z = named
    table = X.assign(y=y, latitude=45 + 10 * z["u"], longitude=10 * z["v"])
    table.to_csv(tmp_path / "t.csv")
    common = tmp_path / "t.csv", "--formula", "y ~ a", "--k", 20, "--out", tmp_path
    lhwr("fit", *common, "--coordinates", "longitude,latitude", "--metric", "great_circle")
    points = table[["latitude", "longitude"]].to_numpy()
    np.testing.assert_allclose(lh.load(tmp_path).coef, lh.fit(X[["a"]], y, points, k=20, metric="great_circle").coef)
    printed = [
        lhwr("compare", *common, "--features", "latitude", "--folds", 2, "--gwr", names)
        for names in ("longitude,latitude", "latitude,longitude")
    ]
    assert printed[0] == printed[1]


def test_precomputed_distances_are_matched_on_both_axes(named):
    X, y, z = named
    distances = pd.DataFrame(lh.geometry.cdist(z.to_numpy()).numpy(), X.index, X.index)
    expected = lh.fit(X[:60], y[:60], z[:60], k=20)
    fit = lh.fit(X[:60], y[:60], distances.iloc[ORDER, ::-1], k=20, metric="precomputed")
    assert_frame_equal(fit.coef, expected.coef)
    np.testing.assert_allclose(fit.predict(X[60:], distances.iloc[::-1, ORDER]), expected.predict(X[60:], z[60:]))
    with pytest.raises(ValueError, match="no column for the training row.*'n0'"):
        fit.predict(X[60:], distances.iloc[:, 1:61])
    table = lh.compare(X, y, z, metrics=["lorentz"], others={"given": (distances, "precomputed")}, folds=3, k=20)
    assert table.loc["given", "rmse"] == pytest.approx(table.loc["lorentz", "rmse"])


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda table: pa.table(dict(table.items()))])
def test_polars_and_arrow_tables_are_read_by_name(named, convert):
    X, y, z = named
    expected = lh.fit(X, y, z, k=20)
    plain = lh.fit(convert(X), convert(y.to_frame())["y"], convert(z), k=20)
    assert_frame_equal(plain.coef, expected.coef.reset_index(drop=True))
    np.testing.assert_allclose(plain.predict(convert(X[["b", "a"]]), convert(z[["t", "v", "u"]])), expected.fitted)

    shuffled, embedding = convert(X.iloc[ORDER].reset_index()), lh.Embedding(z, X.index)
    by_id = lh.fit(shuffled, convert(y.reset_index()), embedding, k=20)
    assert_frame_equal(by_id.coef.loc[X.index], expected.coef)
    np.testing.assert_allclose(by_id.predict(shuffled, embedding), expected.fitted.iloc[ORDER])
    with pytest.raises(ValueError, match="name that column 'node'"):
        lh.fit(convert(X), y.to_numpy(), embedding)


@pytest.mark.parametrize("spell", [float, str, "{}.0".format, " {} ".format])
def test_ids_meet_in_any_spelling(spell):
    X, y, z = examples.table()
    expected = lh.fit(X, y, z, k=20).coef.to_numpy()
    index = pd.Index(map(spell, ORDER), name="node")
    for nodes in (range(80), torch.arange(80), list(torch.arange(80)), list(map(str, range(80)))):
        fit = lh.fit(X.iloc[ORDER].set_axis(index), y.to_numpy()[ORDER], lh.Embedding(z, nodes), k=20)
        np.testing.assert_allclose(fit.coef, expected[ORDER])


def test_two_spellings_of_a_node_stay_in_one_fold():
    X, y, z = examples.table()
    X.index = [f"{i // 2}{'.0' * (i % 2)}" for i in range(80)]
    source = pd.DataFrame(z[:40, 1:].numpy(), pd.Index(range(40), name="node"))
    folds = lh.cross_fit(X, y.to_numpy(), source, lh.FeatureMap(), k=20).folds.to_numpy()
    assert (folds[::2] == folds[1::2]).all()


@pytest.mark.parametrize(
    "change", [lambda t: t, lambda t: t.drop([3, 17]), lambda t: t[t["a"] > 0], lambda t: t.sort_values("a")]
)
def test_a_forgotten_set_index_draws_a_warning_whatever_happened_to_the_rows(change):
    X, y, z = examples.table()
    table, embedding = change(X.assign(y=y)), lh.Embedding(z, ORDER)
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(table[["a"]], table["y"], embedding, k=20)
    with pytest.warns(UserWarning, match="set_index"):
        lh.compare(table[["a"]], table["y"], embedding, k=15, folds=2)
    fit = lh.fit(table[["a"]].rename_axis("node"), table["y"].to_numpy(), embedding, k=20)
    with pytest.warns(UserWarning, match="set_index"):
        fit.predict(table[["a"]], embedding)


@pytest.mark.slow
def test_other_signs_of_a_forgotten_set_index():
    X, y, graph, z = examples.network(60)
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(X[1:], y[1:], lh.Embedding(z, range(1, 61)), k=20)
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(X.assign(node=ORDER[:60]), y, lh.Embedding(z, range(60)), k=20)
    with pytest.raises(ValueError, match="not nodes: 0.*set_index"):
        lh.fit(X, y, lh.Embedding(z, range(1, 61)), k=20)
    edges = pd.DataFrame(list(graph.edges)[::-1], columns=["source", "target"])
    with pytest.warns(UserWarning, match="set_index"):
        lh.cross_fit(X.drop(5), y.drop(5), edges, LorentzEmbedder(seed=0, uncertainty=None), folds=2)


def test_ids_that_cannot_be_row_numbers_draw_no_warning():
    X, y, z = examples.table()
    for nodes in (ORDER, 1000 + 7 * ORDER):
        fit = lh.fit(X.set_axis(nodes), y.to_numpy(), lh.Embedding(z, nodes), k=20)
        np.testing.assert_allclose(fit.coef, lh.fit(X, y, z, k=20).coef)


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"k": 10}, "larger k"), ({"radius": 1.3}, "larger radius"), ({"k": 79}, "another seed")],
)
def test_the_advice_on_rho_can_be_followed(options, advice):
    X, y, z = examples.table()
    covariance = lh.LocationCovariance.from_blocks(np.tile(np.eye(2), (80, 1, 1)))
    summary = lh.fit(X, y, lh.Embedding(z, X.index, covariance=covariance), ridge=1e-3, **options).summary()
    text = " ".join(summary.split())
    assert [words for words in ("larger k", "larger radius", "another seed") if words in text] == [advice]
