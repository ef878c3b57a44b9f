"""Graph files from end to end: the same graph gives the same numbers."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests import examples

QUICK = ("--formula", "y ~ a", "--id", "node", "--k", 30)


@pytest.fixture
def network(tmp_path, monkeypatch):
    X, y, graph, _ = examples.network(60)
    monkeypatch.chdir(tmp_path)
    X.assign(y=y, node=X.index).to_csv("nodes.csv", index=False)
    return graph


def predictions(lhwr, *arguments):
    return pd.read_csv(io.StringIO(lhwr("predict", "out", *arguments)))["prediction"]


@pytest.mark.slow
def test_new_edges_need_no_weights_where_training_ignored_them(lhwr, network):
    edges = nx.to_pandas_edgelist(network)
    edges["flow"] = 1 + np.arange(len(edges)) % 5
    sparse = edges[::3]
    new = (sparse[["source", "target"]] == sparse["source"].iloc[0]).any(axis=1)
    sparse[~new].to_csv("old.csv", index=False)
    lhwr("fit", "nodes.csv", *QUICK, "--edges", "old.csv", "--weight", "flow", "--out", "out")
    results = []
    for table in (sparse[new], sparse[new].drop(columns="flow").astype(float), sparse[new].assign(flow=None)):
        table.to_csv("new.csv", index=False)
        results.append(predictions(lhwr, "nodes.csv", "--edges", "new.csv"))
    observed = pd.read_csv("nodes.csv")["y"]
    assert observed.min() < results[0][sparse["source"].iloc[0]] < observed.max()
    assert results[1].equals(results[0])
    assert results[2].equals(results[0])


@pytest.mark.slow
def test_new_edges_need_weights_where_training_used_them(lhwr, network):
    edges = nx.to_pandas_edgelist(nx.complete_graph(59))
    edges.assign(weight=1 / (edges["target"] - edges["source"])).to_csv("old.csv", index=False)
    lhwr("fit", "nodes.csv", *QUICK, "--edges", "old.csv", "--uncertainty", "none", "--out", "out")
    pd.DataFrame({"source": [59], "target": [58]}).to_csv("new.csv", index=False)
    assert "had weights" in lhwr("predict", "out", "nodes.csv", "--edges", "new.csv", code=1)


@pytest.mark.slow
def test_an_embedded_matrix_meets_a_table_that_counts_from_zero(lhwr, network):
    scipy.io.mmwrite("graph.mtx", nx.to_scipy_sparse_array(network))
    nx.to_pandas_adjacency(network).to_csv("graph.csv")
    printed = lhwr("embed", "graph.mtx", "--out", "graph.lhwr")
    assert f"60 nodes and {len(network.edges)} links" in printed
    lhwr("fit", "nodes.csv", *QUICK, "--embedding", "graph.lhwr", "--out", "numbered")
    lhwr("fit", "nodes.csv", *QUICK, "--edges", "graph.csv", "--out", "labelled")
    assert pd.read_csv("numbered/coefficients.csv").equals(pd.read_csv("labelled/coefficients.csv"))
