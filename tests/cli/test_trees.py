"""--tree from end to end."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh

MODEL = ("--formula", "y ~ x", "--id", "node")


def clade(name, size, extra=""):
    return "(" + ",".join(f"{name}_{i}:1" for i in range(size)) + f"{extra}):4"


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Two clades with intercepts of 0 and 10. The last tip of each has no row, and a second tree has a new tip."""
    monkeypatch.chdir(tmp_path)
    Path("old.nwk").write_text(f"({clade('A', 16)},{clade('B', 16)});")
    Path("new.nwk").write_text(f"({clade('A', 3)},{clade('B', 3, ',B_new:1')});")
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"node": [f"{name} {i}" for name in "AB" for i in range(15)], "x": rng.normal(size=30)})
    rows.assign(y=np.repeat([0, 10], 15) + rows.x + 0.1 * rng.normal(size=30)).to_csv("nodes.csv", index=False)
    pd.DataFrame({"node": ["A 15", "B_15", "B new"], "x": 0.0}).to_csv("others.csv", index=False)


@pytest.mark.parametrize("flags", [[], ["--dim", 4]], ids=["as it is", "embedded"])
def test_a_fit_on_a_tree_predicts_tips_without_rows_and_new_tips(lhwr, table, flags):
    said = lhwr("fit", "nodes.csv", *MODEL, "--tree", "old.nwk", "--estimator", "field", *flags, "--out", "out")
    assert ("distance objective" in said) == bool(flags)
    assert "spaces and underscores" in " ".join(said.split())
    assert json.loads(Path("out/summary.json").read_text())["n"] == 30
    known = pd.read_csv(io.StringIO(lhwr("predict", "out", "others.csv")))["prediction"]
    np.testing.assert_allclose(known, [0, 10, np.nan], atol=0.5)
    placed = pd.read_csv(io.StringIO(lhwr("predict", "out", "others.csv", "--tree", "new.nwk")))["prediction"]
    np.testing.assert_allclose(placed[:2], known[:2])
    assert placed[2] == pytest.approx(10, abs=0.5)


def test_embed_and_compare_take_a_tree(lhwr, table):
    Path("both.nwk").write_text(Path("new.nwk").read_text() + Path("old.nwk").read_text())
    lhwr("embed", "--tree", "both.nwk", "--tree-index", 1, "--dim", 5, "--out", "tree.lhwr")
    assert lh.load("tree.lhwr").z.shape == (35, 6)
    assert "lorentz" in lhwr("compare", "nodes.csv", *MODEL, "--tree", "old.nwk", "--dim", 3, "--k", 10, "--folds", 2)


@pytest.mark.parametrize(("depth", "is_far"), [(5, False), (100, True)])
def test_a_far_tip_without_a_row_brings_the_advice_to_prune(lhwr, table, depth, is_far):
    Path("far.nwk").write_text(f"(({clade('A', 16)},{clade('B', 16)}):{depth - 5},out:{depth});")
    said = lhwr("fit", "nodes.csv", *MODEL, "--tree", "far.nwk", "--dim", 4, "--k", 10, "--out", "out")
    for text in (said, lh.load("out/model.lhwr").summary()):
        words = " ".join(str(text).split())
        assert ("Prune the distant tips" in words) == is_far
        assert ("such as 'out', make the tree's longest path 20.0 times" in words) == is_far
