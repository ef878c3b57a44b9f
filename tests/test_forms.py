"""One graph and one table give one result, in whichever form they come."""

import contextlib
import copy
import io
import tempfile
from pathlib import Path
from types import SimpleNamespace

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as matrix_io
from scipy import sparse

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from lhwr_embeddings.likelihood._restarts import best_of_starts
from lhwr_torch.cli import main

N, FORMULA, K = 24, "y ~ x + C(year)", 20
SPELLINGS = (int, float, str, "{}.0".format)


@pytest.fixture(scope="module", autouse=True)
def train_each_graph_once():
    """Training takes nearly all the time. It runs again unless the links and the random state are exactly the same."""
    searches = {}

    def remembered(likelihood, dim, restarts):
        links = likelihood.source.links
        parts = [part.tolist() for part in (links.indptr, links.indices, links.data)]
        key = repr([parts, likelihood.rng.bit_generator.state, dim, restarts])
        if key not in searches:
            searches[key] = best_of_starts(likelihood, dim, restarts)
        return copy.deepcopy(searches[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lhwr_embeddings.likelihood._embedding.best_of_starts", remembered)
        yield


def study(seed):
    """A connected graph with its edges in random order and direction, and a table in random order."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(N, 6, 0.2, seed=seed)
    pairs = rng.permuted(rng.permutation(list(graph.edges)), axis=1)
    columns = {"node": range(N), "x": rng.normal(size=N), "y": rng.normal(size=N), "year": 2020 + np.arange(N) % 2}
    return pairs, pd.DataFrame(columns).round(3).iloc[rng.permutation(N)].reset_index(drop=True)


def respelt(table, columns, rng):
    """Each id column in a spelling of its own, and all columns in random order."""
    changed = table.assign(**{name: table[name].map(SPELLINGS[rng.integers(4)]) for name in columns})
    return changed[rng.permutation(table.columns)]


def adjacency(pairs):
    return nx.to_numpy_array(nx.Graph(pairs.tolist()), range(N), dtype=int)


def graph_objects(pairs, rng):
    def edges():
        return respelt(pd.DataFrame(pairs, columns=["source", "target"]), ["source", "target"], rng)

    matrix, edge_index = adjacency(pairs), torch.tensor(np.concatenate([pairs, pairs[:, ::-1]]).T)
    return {
        "networkx": nx.Graph(pairs.tolist()),
        "igraph": igraph.Graph(N, pairs.tolist()),
        "pandas": edges(),
        "polars": pl.from_pandas(edges()),
        "arrow": pa.table(dict(edges().items())),
        "pairs": [tuple(pair) for pair in pairs.tolist()],
        "array of pairs": pairs,
        "edge_index": edge_index,
        "geometric": SimpleNamespace(edge_index=edge_index, num_nodes=N),
        "sparse": sparse.csr_array(matrix),
        "dense": matrix,
        "labelled": pd.DataFrame(matrix).iloc[rng.permutation(N), rng.permutation(N)],
    }


TABLE_FILES = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "saved index": lambda table, path: table.to_csv(path),
    "utf-16 tsv": lambda table, path: table.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "semicolons": lambda table, path: table.astype(str).to_csv(path, sep=";", index=False),
    "gzip": lambda table, path: table.to_csv(path, index=False, compression="gzip"),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda table, path: table.to_parquet(path),
}
GRAPH_FILES = {
    "no header": lambda pairs, path: np.savetxt(path, pairs, "%d"),
    "graphml": lambda pairs, path: nx.write_graphml(nx.Graph(pairs.tolist()), path),
    "matrix": lambda pairs, path: pd.DataFrame(adjacency(pairs)).to_csv(path),
    "adjacency list": lambda pairs, path: nx.write_adjlist(nx.Graph(pairs.tolist()), path),
    "matrix market": lambda pairs, path: matrix_io.mmwrite(path, sparse.coo_array(adjacency(pairs))),
}


def from_python(graph, table):
    embedding = LorentzEmbedder(seed=0, uncertainty=None).fit(graph)
    fit = lh.fit_formula(FORMULA, table, embedding, id="node", k=K)
    return embedding.info["n_nodes"], embedding.info["n_links"], fit.coef.to_numpy()


def from_files(folder):
    arguments = [folder / "table", "--edges", folder / "graph", "--id", "node", "--formula", FORMULA, "--k", K]
    with contextlib.redirect_stdout(io.StringIO()) as printed, pytest.raises(SystemExit) as stop:
        main(["fit", *map(str, arguments), "--uncertainty", "none", "--out", str(folder)])
    assert stop.value.code == 0
    return printed.getvalue(), pd.read_csv(folder / "coefficients.csv")["estimate"].to_numpy().reshape(N, -1)


@pytest.mark.slow
@settings(max_examples=2)
@given(st.integers(0, 1000))
def test_every_object_gives_the_same_graph_and_coefficients(seed):
    (pairs, table), rng = study(seed), np.random.default_rng(seed)
    expected = from_python(nx.from_numpy_array(adjacency(pairs)), table)[2]
    containers = (pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, lambda frame: frame.set_index("node"))
    for i, (name, graph) in enumerate(graph_objects(pairs, rng).items()):
        nodes, links, coef = from_python(graph, containers[i % 4](respelt(table, ["node", "year"], rng)))
        assert (nodes, links) == (N, len(pairs)), name
        np.testing.assert_allclose(coef, expected, rtol=1e-9, err_msg=name)


@pytest.mark.slow
@settings(max_examples=2)
@given(st.integers(0, 1000))
def test_every_file_gives_the_graph_and_coefficients_of_python(seed):
    (pairs, table), rng = study(seed), np.random.default_rng(seed)
    expected = from_python(pairs, table)[2]
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        patch.setattr("lhwr_torch.cli._analysis.render", lambda *arguments: "")  # the report takes most of the time
        folder, table_writers = Path(scratch), list(TABLE_FILES.values())
        for i, name in enumerate([*TABLE_FILES, *GRAPH_FILES]):
            with (folder / "graph").open("wb") as file:
                if name in GRAPH_FILES:
                    GRAPH_FILES[name](pairs, file)
                else:
                    TABLE_FILES[name](respelt(pd.DataFrame(pairs, columns=["from", "to"]), ["from", "to"], rng), file)
            with (folder / "table").open("wb") as file:
                table_writers[i % len(table_writers)](respelt(table, ["node", "year"], rng), file)
            printed, coef = from_files(folder)
            assert f"{N} nodes, {len(pairs)} links" in printed, name
            np.testing.assert_allclose(coef, expected, rtol=1e-9, err_msg=name)
