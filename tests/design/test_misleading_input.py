"""Input that can be fitted gives the numbers of its clean form, or says what is wrong with it."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples

ESTIMATORS = pytest.mark.parametrize("options", [{"k": 30}, {"estimator": "field"}], ids=["local", "field"])


def shuffled_table(text_ids):
    """Its row 3 has a gap."""
    X, y, z = examples.table(60)
    ids = np.random.default_rng(0).permutation(60)
    ids = [f"n{i}" for i in ids] if text_ids else ids
    table = X.assign(y=y, node=ids, g=np.where(z[:, 1] > 0, "east", "west"))
    table.loc[3, "a"] = np.nan
    return table, lh.Embedding(z, ids)


@pytest.mark.filterwarnings("ignore:1 of 60 rows were left out")
@pytest.mark.parametrize("text_ids", [False, True])
@pytest.mark.parametrize("labels", ["default", "shuffled", "repeated", "named"])
def test_a_column_of_the_fitted_table_labels_its_own_rows(text_ids, labels, tmp_path):
    table, embedding = shuffled_table(text_ids)
    index = {"default": range(60), "shuffled": np.arange(60) * 7 % 60, "repeated": np.arange(60) % 30}
    table.index = index.get(labels, pd.Index(range(60), name="line"))
    lh.fit_formula("y ~ a", table, embedding, id="node", k=20).save(tmp_path / "fit")
    fit, kept = lh.load(tmp_path / "fit"), table.dropna()
    expected = fit.coef.groupby(kept["g"].to_numpy()).mean().to_numpy().ravel()
    forms = [table["g"], table[["g"]], kept["g"], table["g"].to_numpy(), table["g"].tolist(), kept["g"].tolist()]
    forms += [table.set_index("node")["g"]] + ([] if labels == "repeated" else [table.sort_values("y")["g"]])
    if not text_ids and labels in ("default", "shuffled"):
        with pytest.raises(ValueError, match="row numbers or the nodes' ids"):
            fit.averages(forms.pop())
    for groups in forms:
        np.testing.assert_allclose(fit.averages(groups, method="conditional")["estimate"], expected)


@pytest.mark.filterwarnings("ignore:1 of 60 rows were left out")
def test_so_does_a_column_of_a_polars_table():
    table, embedding = shuffled_table(False)
    frame = pl.DataFrame(table.to_dict("list"))
    fit = lh.fit_formula("y ~ a", frame, embedding, id="node", k=20)
    expected = fit.coef.groupby(table.dropna()["g"].to_numpy()).mean().to_numpy().ravel()
    np.testing.assert_allclose(fit.averages(frame["g"], method="conditional")["estimate"], expected)


def test_row_numbers_do_not_meet_number_ids_unsaid():
    table, embedding = shuffled_table(False)
    by_node = table.dropna().set_index("node")
    fit = lh.fit(by_node[["a"]], by_node["y"], embedding, k=20)
    with pytest.warns(UserWarning, match="set_index"):
        fit.averages(table["g"], method="conditional")
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(by_node[["a"]], table["y"], embedding, k=20)


@pytest.mark.parametrize("nodes", [range(60), [str(i) for i in range(60)]])
def test_the_row_numbers_of_joined_tables_do_not_pass_for_ids(nodes):
    X, y, z = examples.table(60)
    table, embedding = X.assign(y=y, node=nodes), lh.Embedding(z, nodes)
    joined = pd.concat([table[:35], table[35:].reset_index(drop=True)])
    with pytest.warns(UserWarning, match="set_index"):
        lh.fit(joined[["a"]], joined["y"], embedding, k=20)
    np.testing.assert_allclose(lh.fit_formula("y ~ a", joined, embedding, k=20).coef, lh.fit(X, y, z, k=20).coef)


def test_ids_that_match_no_node_are_shown_beside_similar_nodes(lhwr, tmp_path):
    X, y, z = examples.table(60)
    table = X.assign(y=y, node=[f"Genus_species{i}" for i in range(60)])
    embedding = lh.Embedding(z, table["node"] + "_ott700")
    with pytest.raises(ValueError, match="'Genus_species0'.*'Genus_species0_ott700'"):
        lh.fit_formula("y ~ a", table, embedding, id="node")
    table.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "tree.nwk").write_text(f"({','.join(embedding.nodes)});")
    arguments = "--id", "node", "--tree", tmp_path / "tree.nwk", "--formula", "y ~ a", "--out", tmp_path / "out"
    assert "'Genus_species0_ott700'" in lhwr("fit", tmp_path / "rows.csv", *arguments, code=1)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["lorentz", "tangent", "precomputed"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_row_without_weight_leaves_the_field_as_if_it_were_absent(family, metric, tmp_path):
    X, y, z, _ = examples.responses(family)
    X.loc[0, "a"], z[0] = -999, lh.geometry.lift([30.0, 0.0])
    whole, rest = (lh.geometry.cdist(part, part) if metric == "precomputed" else part for part in (z, z[1:]))
    options = {"estimator": "field", "family": family, "metric": metric}
    lh.fit(X, y, whole, weights=np.arange(80) > 0, **options).save(tmp_path / "fit")
    found, expected = lh.load(tmp_path / "fit").intervals()[2:], lh.fit(X[1:], y[1:], rest, **options).intervals()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-5)


def test_a_row_without_weight_leaves_the_intervals_of_a_local_fit():
    X, y, z = examples.table()
    X.loc[0, "a"] = -999
    found = lh.fit(X, y, z, radius=2.5, weights=np.arange(80) > 0).intervals()[2:]
    np.testing.assert_allclose(found["se"], lh.fit(X[1:], y[1:], z[1:], radius=2.5).intervals()["se"], 1e-3)


def test_a_row_without_weight_enters_no_average():
    X, y, z = examples.table()
    groups = np.arange(80) % 2
    found = lh.fit(X, y, z, radius=2.5, weights=np.arange(80) > 0).averages(groups, method="conditional")
    expected = lh.fit(X[1:], y[1:], z[1:], radius=2.5).averages(groups[1:], method="conditional")
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]])


@pytest.mark.filterwarnings("ignore:The weights have the mean")
def test_one_small_weight_leaves_the_others_frequencies():
    X, y, z, _ = examples.responses("poisson")
    weights = np.full(80, 25.0)
    fits = [lh.fit(X, y, z, family="poisson", k=60, weights=np.r_[first, weights[1:]]) for first in (1, 0.9)]
    assert fits[1].stats.sigma2 == pytest.approx(fits[0].stats.sigma2, rel=0.01)


def test_a_table_whose_labels_no_file_can_hold_is_saved_by_its_ids(tmp_path):
    table, embedding = shuffled_table(True)
    table = table.dropna().set_axis([tmp_path / str(i) for i in range(59)])
    fit = lh.fit_formula("y ~ a", table, embedding, id="node", k=20)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(lh.load(tmp_path / "fit").coef, fit.coef)


@pytest.mark.filterwarnings("ignore:The weights have the mean 25")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_25_observations_for_each_row_leave_a_fifth_of_a_local_fits_response_error(family):
    X, y, z, _ = examples.responses(family)
    once, often = (lh.fit(X, y, z, family=family, k=60, weights=weight) for weight in (1, 25))
    for method, tolerance in (("conditional", 1e-6), ("total", 0.2)):  # total ones also estimate an overdispersion
        ratio = often.intervals(method=method)["se_response"] / once.intervals(method=method)["se_response"]
        np.testing.assert_allclose(ratio, 1 / 5, rtol=tolerance)
    assert often.stats.sigma2 == pytest.approx(once.stats.sigma2)


@pytest.mark.filterwarnings("ignore:The weights have the mean")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_table_of_frequencies_gives_the_intervals_of_its_single_rows(family):
    X, _, z, beta = examples.responses(family, 30)
    nodes, rng = pd.Index(np.arange(30).repeat(25), name="node"), np.random.default_rng(0)
    linear = (beta[:, 0] + beta[:, 1] * X["a"]).to_numpy()[nodes]
    y = rng.poisson(np.exp(linear)) if family == "poisson" else rng.binomial(1, 1 / (1 + np.exp(-linear)))
    single = X.loc[nodes].set_axis(nodes).assign(y=y)
    counted = single.value_counts(["node", "a", "y"]).reset_index(["a", "y"])
    options = {"estimator": "field", "family": family}
    fits = [
        lh.fit(rows[["a"]], rows["y"], lh.Embedding(z, range(30)), weights=rows.get("count"), **options)
        for rows in (single, counted)
    ]
    expected, found = (fit.intervals().groupby(["row", "term"]).first() for fit in fits)
    assert ((found["estimate"] - expected["estimate"]).abs() < 0.1 * expected["se"]).all()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.1)


@pytest.mark.slow
@ESTIMATORS
def test_synonyms_that_repeat_each_row_do_not_pass_for_a_good_fit(options):
    rng, tree = np.random.default_rng(0), nx.balanced_tree(2, 5, nx.DiGraph)
    tips = [node for node in tree if not tree.out_degree(node)]
    nx.set_edge_attributes(tree, 1.0, "length")
    tree.add_edges_from([(tip, f"{tip}{name}") for tip in tips for name in "ab"], length=0.0)
    table = pd.DataFrame(rng.standard_normal((32, 2)).repeat(2, 0), [f"{t}{name}" for t in tips for name in "ab"])
    embedding = LorentzEmbedder(dim=4, seed=0).fit(tree)
    with pytest.warns(UserWarning, match="keep one of each"):
        summary = lh.fit(table[[0]], table[1], embedding, **options).summary()
    assert "keep one of each" in summary
    assert "\n  Yes." not in summary
    with pytest.warns(UserWarning, match="keep one of each"):
        lh.compare(table[[0]], table[1], embedding, metrics="lorentz", folds=4, **options)


def test_rows_that_are_equal_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 2, 200), rng.integers(0, 3, 200)
    assert "keep one of each" not in lh.fit(X, y, examples.table(200)[2], k=60).summary()


@ESTIMATORS
@pytest.mark.parametrize("slope", [0, 2])
def test_responses_without_noise_give_no_finding(options, slope):
    X, _, z = examples.table()
    fit = lh.fit(X.assign(b=np.arange(80) % 7), 3.7 + slope * X["a"], z, **options)
    for table in (fit.intervals, lambda: fit.averages(np.arange(80) % 2)):
        with pytest.warns(UserWarning, match="no noise"):
            assert table()[["t", "p", "q"]].isna().all(axis=None)
    assert "no noise" in fit.summary()


def test_nor_do_they_in_a_cross_fit_or_in_float32():
    X, _, z = examples.table()
    crossed = lh.cross_fit(X, np.full(80, 3.7), z[:, 1:].numpy(), lh.FeatureMap(), k=30)
    for result in (crossed, lh.fit(X.astype("float32"), (3.7 + 2 * X["a"]).astype("float32"), z, k=30)):
        with pytest.warns(UserWarning, match="no noise"):
            assert result.intervals()["p"].isna().all()


@pytest.mark.parametrize("most_hours", [3, 24])
def test_an_exposure_without_its_log_is_asked_about(most_hours):
    (X, _, z), rng = examples.table(200), np.random.default_rng(0)
    table = X.assign(hours=rng.uniform(1, most_hours, 200))
    table["y"] = rng.poisson(4 * table["hours"] * np.exp(0.3 * table["a"]))
    with pytest.warns(UserWarning, match="Is its log missing"):
        assert (
            "Is its log missing" in lh.fit_formula("y ~ a", table, z, family="poisson", offset="hours", k=150).summary()
        )
    fit = lh.fit_formula("y ~ a", table, z, family="poisson", offset="log(hours)", k=150)
    np.testing.assert_allclose(fit.coef.mean(), [np.log(4), 0.3], atol=0.05)


def test_the_advice_on_a_duplicated_predictor_can_be_followed():
    X, y, z = examples.table()
    with pytest.raises(ValueError, match=r"'a', 'b'.*Drop the redundant ones\.$"):
        lh.fit(X.assign(b=X["a"]), y, z, estimator="field")
    with pytest.raises(ValueError, match="pass a ridge"):
        lh.fit(X.assign(b=X["a"]), y, z, k=30)
    halves = lh.fit(X.assign(b=X["a"]), y, z, k=30, ridge=1e-6).coef
    np.testing.assert_allclose(halves["a"] + halves["b"], lh.fit(X, y, z, k=30).coef["a"], atol=1e-4)
