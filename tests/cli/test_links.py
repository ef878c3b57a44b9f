"""A graph's own links on the command line, against the library."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from tests import examples


@pytest.fixture
def files(tmp_path):
    X, y, graph, _ = examples.network(60)
    X, edges = X.rename_axis("node"), nx.to_pandas_edgelist(graph)
    edges["weight"] = np.random.default_rng(0).integers(1, 5, len(edges))
    is_old = (edges[["source", "target"]] < 50).all(axis=1)
    parts = {"old": X.assign(y=y)[:50].reset_index(), "new": X[50:].reset_index(), "edges": edges[is_old]}
    for name, table in (parts | {"more": edges[~is_old]}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    return X, y, edges, is_old


@pytest.mark.parametrize(
    "flags",
    [["--no-embedding", "--undirected"], pytest.param(["--estimator", "field", "--weighted"], marks=pytest.mark.slow)],
)
def test_a_fit_and_its_predictions_at_new_nodes_equal_the_library(lhwr, tmp_path, files, flags):
    (X, y, edges, is_old), out = files, tmp_path / "out"
    command = "fit", tmp_path / "old.csv", "--edges", tmp_path / "edges.csv", "--formula", "y ~ a", "--out", out
    assert "adjusted for each" in lhwr(*command, *flags, "--adjusted", "--folds", 2)
    lhwr("predict", out, tmp_path / "new.csv", "--edges", tmp_path / "more.csv", "--out", tmp_path / "predicted.csv")
    if "--no-embedding" in flags:
        fit = lh.fit(X[:50], y[:50], lh.Network(edges[is_old], directed=False))
        expected = fit.predict(X[50:], lh.Network(edges, directed=False))
    else:
        embedder = LorentzEmbedder(seed=0, weighted=True)
        embedding = embedder.fit(edges[is_old])
        fit = lh.fit(X[:50], y[:50], embedding, estimator="field", links=edges[is_old])
        expected = fit.predict(X[50:], embedder.place(embedding, edges), links=edges)
        assert "linked pairs" not in lhwr(*command[:-1], tmp_path / "other", *flags, "--no-links").split("Notes")[0]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "predicted.csv")["prediction"], expected, atol=1e-4)
    np.testing.assert_allclose(
        pd.read_csv(out / "adjusted_effects.csv")["se"], fit.effects(adjusted=True)["se"], rtol=1e-3
    )


@pytest.mark.parametrize("flags", [["--no-links"], ["--estimator", "local"], ["--dim", "4"], ["--embeddings", "2"]])
def test_options_that_need_an_embedding_are_refused_without_one(lhwr, tmp_path, files, flags):
    command = "fit", tmp_path / "old.csv", "--edges", tmp_path / "edges.csv", "--formula", "y ~ a"
    assert "embed" in lhwr(*command, "--out", tmp_path / "out", "--no-embedding", *flags, code=1).lower()


@pytest.mark.parametrize("corner", ['"",', "host,", ""])
def test_a_rectangular_file_gives_both_sides(lhwr, tmp_path, corner):
    matrix = pd.DataFrame(1 * (np.random.default_rng(0).random((7, 5)) < 0.5), list("abcdefg"), list("VWXYZ"))
    (tmp_path / "matrix.csv").write_text(corner + matrix.to_csv().removeprefix(","))
    lhwr("embed", tmp_path / "matrix.csv", "--bipartite", "--out", tmp_path / "embedding")
    info = lh.load(tmp_path / "embedding").info
    assert (info["second_side"], info["n_links"]) == (list("VWXYZ"), matrix.sum(axis=None))
