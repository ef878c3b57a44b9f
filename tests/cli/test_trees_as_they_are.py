"""A tree on the command line without an embedding, against the library."""

import json

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from experiments.benchmarks.tree_fits import example
from lhwr_embeddings import hierarchy_graph, read_tree, read_trees
from lhwr_torch.cli import _outputs


@pytest.fixture
def table(tmp_path):
    text, table = example(40)
    (tmp_path / "tree.nwk").write_text(text)
    table.to_csv(tmp_path / "nodes.csv")
    return table


def command(tmp_path, *flags):
    return "fit", tmp_path / "nodes.csv", "--formula", "y ~ x", "--out", tmp_path / "out", *flags


def test_a_fit_with_jumps_and_its_prediction_at_a_new_tip_equal_the_library(lhwr, tmp_path, table):
    assert "Phylogenetic signal" in lhwr(*command(tmp_path, "--tree", tmp_path / "tree.nwk", "--jumps", "--folds", 2))
    fit = lh.fit(table[["x"]], table["y"], read_tree(tmp_path / "tree.nwk"), jumps=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/effects.csv", index_col="term"), fit.effects(), rtol=1e-6)
    assert pd.read_csv(tmp_path / "out/shifts.csv").columns[:7].tolist() == fit.shifts().columns.tolist()
    assert _outputs.FIT["shifts.csv"].is_at(tmp_path / "out/shifts.csv")
    (tmp_path / "larger.nwk").write_text((tmp_path / "tree.nwk").read_text().replace("t7:", "(t7:0,new:0.5):"))
    new = pd.DataFrame({"x": [1.0, 2.0]}, pd.Index(["new", "t3"], name="node"))
    new.to_csv(tmp_path / "new.csv")
    lhwr(
        "predict",
        tmp_path / "out",
        tmp_path / "new.csv",
        "--tree",
        tmp_path / "larger.nwk",
        "--out",
        tmp_path / "p.csv",
    )
    expected = fit.prediction_intervals(new, read_tree(tmp_path / "larger.nwk"))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv", index_col="node"), expected, rtol=1e-6)


def test_all_trees_are_pooled(lhwr, tmp_path, table):
    text = (tmp_path / "tree.nwk").read_text()
    (tmp_path / "tree.nwk").write_text(text + text.replace("t7:", "T:").replace("t8:", "t7:").replace("T:", "t8:"))
    flags = "--tree", tmp_path / "tree.nwk", "--estimator", "field", "--vary", "Intercept", "--all-trees"
    printed = " ".join(lhwr(*command(tmp_path, *flags)).split())
    assert "over 2 trees" in printed
    assert "only the one at index" not in printed
    pool = lh.pool(
        lh.fit(table[["x"]], table["y"], each, vary=["Intercept"]) for each in read_trees(tmp_path / "tree.nwk")
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/effects.csv", index_col="term"), pool.effects(), rtol=1e-6)
    assert json.loads((tmp_path / "out/summary.json").read_text())["trees"] == 2


@pytest.mark.slow
def test_a_tree_is_embedded_if_a_dimension_is_given(lhwr, tmp_path, table):
    lhwr(*command(tmp_path, "--tree", tmp_path / "tree.nwk", "--estimator", "field", "--dim", 4))
    assert {"geodesic", "tree"} <= set(lh.load(tmp_path / "out").components().index.unique("component"))


def test_a_taxonomy_is_fitted_as_a_tree_and_takes_new_lineages(lhwr, tmp_path, table):
    table = table.assign(order=[f"o{i % 4}" for i in range(40)], genus=[f"g{i % 12}" for i in range(40)])
    table[:36].to_csv(tmp_path / "nodes.csv")
    table.loc[table.index[-1], "genus"] = "new"
    table[36:].to_csv(tmp_path / "new.csv")
    lhwr(*command(tmp_path, "--hierarchy", "order,genus", "--estimator", "field"))
    lhwr("predict", tmp_path / "out", tmp_path / "new.csv", "--out", tmp_path / "p.csv")
    X, tree = table.set_index("genus"), hierarchy_graph(table, ["order", "genus"])
    expected = lh.fit(X[["x"]][:36], X["y"][:36], tree).predict(X[["x"]][36:], tree)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], expected, rtol=1e-6)
