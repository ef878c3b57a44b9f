import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import lhwr_torch as lh
from experiments import demo_figure
from tests import examples

pytestmark = pytest.mark.slow


def results(folder):
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    return pd.read_csv(folder / "coefficients.csv", keep_default_na=False, dtype={"node": str}), summary


@pytest.fixture
def files(tmp_path):
    X, y, graph, z = examples.network(60)
    columns = {"y": y, "node": X.index, **{f"z{i}": z[:, i].numpy() for i in range(3)}}
    X.assign(**columns).to_csv(tmp_path / "nodes.csv", index=False)
    nx.to_pandas_edgelist(graph).to_csv(tmp_path / "edges.csv", index=False)
    return tmp_path


def test_results_equal_the_library(lhwr, files):
    lhwr("fit", files / "nodes.csv", "--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--folds", 3, "--out", files)
    table, summary = results(files)
    fit = lh.fit(*examples.table(60))
    assert table.columns.tolist() == ["row", "term", *fit.intervals().columns]
    np.testing.assert_allclose(table.iloc[:, 2:], fit.intervals())
    assert (summary["n"], summary["k"], summary["aicc"]) == (60, fit.k, fit.stats.aicc)
    crossed = pd.read_csv(files / "cross_fit.csv")
    assert summary["cross_fit"]["rmse"] == pytest.approx(
        np.sqrt(((crossed["observed"] - crossed["prediction"]) ** 2).mean())
    )


@pytest.mark.parametrize("estimator", ["local", "field"])
def test_groups_equal_the_library_and_go_when_outdated(lhwr, files, estimator):
    table = pd.read_csv(files / "nodes.csv")
    side = pd.Series(np.where(table["z1"] > 0, "east", "west")).mask(table.index < 4)
    table.assign(Side=side.mask(table.index == 4, side.str.upper())).to_csv(files / "nodes.csv", index=False)
    arguments = ["fit", files / "nodes.csv", "--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--out", files]
    printed = lhwr(*arguments, "--estimator", estimator, "--by", "side", "--reference", "west", "--level", 0.9)
    fit = lh.load(files / "model.lhwr")
    expected, written = fit.averages(side.to_numpy(), level=0.9).reset_index(), pd.read_csv(files / "groups.csv")
    pd.testing.assert_frame_equal(written.drop(columns="rows"), expected, check_dtype=False)
    assert written["rows"].tolist() == side.value_counts()[written["group"]].tolist()
    differences = fit.averages(side.to_numpy(), "west", level=0.9).reset_index()
    pd.testing.assert_frame_equal(pd.read_csv(files / "group_differences.csv"), differences, check_dtype=False)
    for term, q in zip(differences["term"], differences["q"], strict=True):
        sentence = f"In {term}: {'east, by' if q <= 0.05 else 'none clearly'}"
        assert sentence in printed
        assert sentence in (files / "report.html").read_text("utf-8")
    assert "4 row(s) have no 'side'" in printed
    assert printed.index("Which effects vary?") < printed.index("by side, with 90%") < printed.index("Details")
    assert results(files)[1]["variation"]["a"] == pytest.approx(fit.variation().loc["a"].to_dict())
    if estimator == "field":
        lhwr(*arguments, "--estimator", estimator)
        assert not (files / "groups.csv").exists()
        assert not (files / "group_differences.csv").exists()


def test_the_same_input_and_seed_give_the_same_files(lhwr, files):
    for name in "ab":
        lhwr("fit", files / "nodes.csv", "--formula", "y ~ a", "--edges", files / "edges.csv", "--out", files / name)
    for name in ("coefficients.csv", "summary.json"):
        assert (files / "a" / name).read_bytes() == (files / "b" / name).read_bytes()


def test_unusable_rows_are_left_out_and_counted(lhwr, files):
    table = pd.read_csv(files / "nodes.csv")
    table.loc[:2, "a"], table.loc[5, "node"] = np.nan, 999
    table.to_csv(files / "nodes.csv", index=False)
    printed = lhwr("fit", files / "nodes.csv", "--formula", "y ~ a", "--edges", files / "edges.csv", "--out", files)
    summary = results(files)[1]
    assert (summary["n"], summary["left_out"]) == (56, {"empty_cells": 3, "not_in_graph": 1})
    assert "3 of 60 rows were left out" in printed
    assert "'999'" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--formula", "y ~ aa", "--lorentz", "z0,z1,z2"], "Did you mean 'a'"),
        (["--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--by", "nod"], "Did you mean 'node'"),
        (["--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--reference", "west"], "Pass --by"),
        (["--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--by", "node", "--reference", "west"], "none of the groups"),
        (["--formula", "y ~ a"], "exactly one source"),
        (["--formula", "y a", "--lorentz", "z0,z1,z2"], "not of the form"),
        (["--formula", "y ~ log(a)", "--lorentz", "z0,z1,z2"], "log(a) is nan on line"),
        (["--formula", "y ~ a", "--lorentz", "z1,z2"], "not a Lorentz point"),
        (["--formula", "y ~ a", "--edges", "absent.csv"], "no file absent.csv"),
        (["--formula", "y ~ a", "--features", "z1", "--k", "500"], "3 <= k <= 59"),
        (["--formula", "y ~ a", "--features", "z1", "--level", "95"], "between 0 and 1"),
        (["--formula", "y ~ a", "--features", "z1", "--dim", "3"], "belong to a graph embedder"),
    ],
)
def test_a_mistake_gives_one_message_and_no_output(lhwr, files, arguments, message):
    printed = lhwr("fit", files / "nodes.csv", *arguments, "--out", files / "out", code=1)
    assert message in printed
    assert printed.count("\n") == 1
    assert not (files / "out").exists()


def test_demo_total_intervals_cover_more_than_conditional_ones(lhwr, tmp_path):
    *_, conditional, total = lhwr("demo", "--out", tmp_path).split("\n\nWrote")[0].splitlines()
    truth = pd.read_csv(tmp_path / "nodes.csv")["true_slope"].to_numpy()
    slopes = results(tmp_path)[0].query("term == 'x'")
    covered = ((slopes["lower"] <= truth) & (truth <= slopes["upper"])).mean()
    assert float(total.split()[-1]) == pytest.approx(covered, abs=0.0051)
    assert covered > float(conditional.split()[-1]) + 0.05
    demo_figure.draw(tmp_path / "model.lhwr", tmp_path / "demo.png")
    assert imread(tmp_path / "demo.png").std() > 0.05


def test_the_publishers_observations_with_a_hierarchy(lhwr, data, tmp_path):
    levels, formula = "phylum,class,order,family,genus,species", "log(`brain size`) ~ log(`body mass`)"
    lhwr(
        "fit",
        data / "animal_traits" / "observations.csv",
        "--hierarchy",
        levels,
        "--formula",
        formula,
        "--no-embedding",
        "--out",
        tmp_path,
    )
    summary = results(tmp_path)[1]
    assert summary["n"] == 1639
    assert 0.5 < summary["coefficients"]["log(body mass)"]["median"] < 0.8


def test_world_trade_has_representation_error(lhwr, data, tmp_path):
    folder, formula = data / "world_trade", "gdp_growth ~ unemployment + internet_users"
    lhwr("fit", folder / "nodes.csv", "--edges", folder / "edges.csv", "--formula", formula, "--out", tmp_path)
    assert (results(tmp_path)[0]["se_representation"] > 0).all()


def test_wdi_with_features(lhwr, data, tmp_path):
    features, formula = "log(gdp_pc_const) + trade_open", "gdp_growth ~ unemployment + internet_users"
    lhwr("fit", data / "wdi" / "wdi_2024_complete.csv", "--features", features, "--formula", formula, "--out", tmp_path)
    summary = results(tmp_path)[1]
    assert (summary["n"], summary["k"]) == (141, 36)
