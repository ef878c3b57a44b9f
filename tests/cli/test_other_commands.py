import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from tests import examples


@pytest.fixture
def files(tmp_path, monkeypatch):
    X, y, graph, z = examples.network(60)
    table = X.assign(y=y, node=[f"n{i}" for i in X.index], u=z[:, 1].numpy(), v=z[:, 2].numpy())
    edges = "n" + nx.to_pandas_edgelist(graph).astype(str)
    new = edges.isin(["n0", "n1"]).any(axis=1)
    monkeypatch.chdir(tmp_path)
    for name, part in {
        "all": table,
        "old": table[2:],
        "old-edges": edges[~new],
        "new-edges": edges[new],
        "edges": edges,
    }.items():
        part.to_csv(f"{name}.csv", index=False)
    return table


def predictions(lhwr, *arguments):
    return pd.read_csv(io.StringIO(lhwr("predict", "out", *arguments)), index_col=0)


@pytest.mark.slow
def test_new_nodes_are_placed_from_their_own_or_from_all_edges(lhwr, files):
    lhwr("fit", "old.csv", "--formula", "y ~ scale(a)", "--edges", "old-edges.csv", "--out", "out")
    unplaced, placed = predictions(lhwr, "all.csv"), predictions(lhwr, "all.csv", "--edges", "new-edges.csv")
    assert unplaced["prediction"].isna().tolist() == [True] * 2 + [False] * 58
    np.testing.assert_allclose(placed["prediction"][2:], lh.load("out").fitted)
    np.testing.assert_allclose(placed, predictions(lhwr, "all.csv", "--edges", "edges.csv"))
    assert (placed["se_representation"] > 0).all()
    assert files["y"][:2].between(placed["lower"].to_numpy()[:2], placed["upper"].to_numpy()[:2]).all()


def test_one_new_row_gets_the_training_transformations(lhwr, files):
    lhwr("fit", "all.csv", "--formula", "y ~ scale(a)", "--features", "center(u) + v", "--out", "out")
    files[7:8].drop(columns="y").iloc[:, ::-1].to_csv("one.csv", index=False)
    assert predictions(lhwr, "one.csv")["prediction"].item() == pytest.approx(lh.load("out").fitted.iloc[7])


@pytest.mark.slow
def test_new_lineages_join_the_training_tree_even_where_names_repeat(lhwr, files):
    table = files.assign(family=np.where(files["u"] > 0, "east", "west"), y=5.0 * (files["u"] > 0) + files["y"] / 10)
    table.to_csv("all.csv", index=False)
    lhwr("fit", "all.csv", "--formula", "y ~ a", "--hierarchy", "family,node", "--out", "out")
    eastern = table["node"][table["u"] > 0].iloc[0]
    pd.DataFrame({"a": 0, "family": ["west", "east", "east"], "node": [eastern, eastern, "new"]}).to_csv(
        "new.csv", index=False
    )
    assert predictions(lhwr, "new.csv")["prediction"].tolist() == pytest.approx([0, 5, 5], abs=0.6)


@pytest.mark.slow
def test_a_saved_embedding_gives_the_same_fit_as_its_edges(lhwr, files):
    lhwr("embed", "edges.csv", "--out", "graph.lhwr")
    lhwr("embed", "edges.csv", "--out", "graph.csv")
    points = np.loadtxt("graph.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    np.testing.assert_array_equal(points, lh.load("graph.lhwr").z)
    for option, name in (("--embedding", "graph.lhwr"), ("--edges", "edges.csv")):
        lhwr("fit", "all.csv", "--formula", "y ~ a", option, name, "--out", option[2:])
    assert pd.read_csv("embedding/coefficients.csv").equals(pd.read_csv("edges/coefficients.csv"))


def test_compare_equals_the_library(lhwr, files):
    lhwr(
        "compare", "all.csv", "--formula", "y ~ a", "--features", "u + v", "--gwr", "u,v", "--folds", 3, "--out", "out"
    )
    points = files[["u", "v"]]
    expected = lh.compare(
        files[["a"]], files["y"], lh.FeatureMap().fit(points), others={"gwr": (points, "great_circle")}, folds=3
    )
    pd.testing.assert_frame_equal(pd.read_csv("out/comparison.csv", index_col=0), expected)
    assert expected.loc["ols", "delta_rmse_lower"] > 0


def test_labels_stay_text_in_every_output(lhwr, files, tmp_path):
    labels = ["=1+1", "<script>alert(1)</script>", *files["node"][2:]]
    files.assign(node=labels).rename(columns={"a": "<b>$a^$"}).to_csv("all.csv", index=False)
    options = ["--id", "node", "--by", "node", "--features", "u + v", "--out", "out"]
    lhwr("fit", "all.csv", "--formula", "y ~ `<b>$a^$`", *options)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert not any(text in page for text in ("<script>alert", "<b>", 'src="http', "href="))
    assert page.count("<script") == page.count("</script>") == 2  # the points, and the page's own script
    assert pd.read_csv("out/groups.csv")["group"].isin(["'=1+1", labels[1]]).sum() == 4
    assert pd.read_csv("out/coefficients.csv")["node"][0] == "'=1+1"
