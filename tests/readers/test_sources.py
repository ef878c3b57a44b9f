"""Every kind of object gives the graph that its clean form gives."""

from types import SimpleNamespace

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.readers.graphs._sources import edge_list

GRAPH = nx.gnm_random_graph(12, 26, seed=1)
TABLE = nx.to_pandas_edgelist(GRAPH)
UNNAMED = TABLE.set_axis(["u", "v"], axis=1)
MATRIX = nx.to_pandas_adjacency(GRAPH)
INDEX = torch.tensor(TABLE.to_numpy().T)


class HeteroData:
    edge_types = (("user", "rates", "film"),)


def pairs(edges):
    return [tuple(pair) for pair in edges.nodes.to_numpy()[edges.ends].tolist()]


def said(edges):
    return " ".join(edges.notes)


SOURCES = {
    "named among others": TABLE.assign(year=2020)[["year", "target", "source"]],
    "names with suffixes": TABLE.set_axis(["FromNodeId", "ToNodeId"], axis=1).assign(a=1).iloc[:, ::-1],
    **{f"index as {name!r}": UNNAMED.reset_index(names=name) for name in ("Unnamed: 0", "X", "index", "edge")},
    "index without a name": UNNAMED.reset_index().rename(columns={"index": ""}),
    "shuffled index": UNNAMED.sample(frac=1, random_state=0).reset_index(),
    "ends in the index": TABLE.assign(weight=1).set_index(["source", "target"]),
    "floats": TABLE.astype({"target": float}),
    "text of floats": TABLE.assign(target=TABLE["target"].astype(float).astype(str)),
    "categories": TABLE.astype("category"),
    "polars": pl.DataFrame({"n": range(26), "to": TABLE["target"].tolist(), "from": TABLE["source"].tolist()}),
    "arrow": pa.table(TABLE[["target", "source"]]),
    "edge_index": INDEX,
    "edge_index as array": INDEX.numpy(),
    "edge_index as lists": INDEX.tolist(),
    "edge_index as table": pd.DataFrame(INDEX),
    "two arrays": tuple(INDEX),
    "Data": SimpleNamespace(edge_index=INDEX, num_nodes=12),
    "pairs": list(GRAPH.edges),
    "pairs as lists": TABLE.to_numpy().tolist(),
    "pairs as array": TABLE.to_numpy(),
    "view of a multigraph": nx.MultiGraph(GRAPH).edges,
    "igraph": igraph.Graph(list(GRAPH.edges)),
    "dense": MATRIX.to_numpy(),
    "dense tensor": torch.tensor(MATRIX.to_numpy()).bool(),
    "sparse tensor": torch.tensor(MATRIX.to_numpy()).to_sparse(),
    "labelled": MATRIX,
    "labelled in another order": MATRIX.sample(frac=1, random_state=0).rename(columns=str),
    "labels in a column": MATRIX.iloc[::-1].rename(columns=str).reset_index(names="Unnamed: 0"),
    "labels as R writes them": MATRIX.iloc[::-1].add_prefix("X"),
    "matrix of networkx": nx.to_scipy_sparse_array(GRAPH),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_graph(kind):
    edges = edge_list(SOURCES[kind])
    assert sorted(int(float(node)) for node in edges.nodes) == list(GRAPH)
    assert {frozenset(int(float(end)) for end in pair) for pair in pairs(edges)} == set(map(frozenset, GRAPH.edges))
    assert (edges.strengths() == 1).all()


@pytest.mark.parametrize("kind", ["index as 'Unnamed: 0'", "edge_index", "labelled in another order"])
def test_a_figure_draws_the_same_edges(kind):
    from matplotlib.figure import Figure

    z = lh.simulate.uniform_ball(12, 2.0, seed=0)

    def drawn(source):
        paths = lh.plot.disk(z, source, ax=Figure().subplots()).collections[0].get_segments()
        return {frozenset(map(tuple, path[[0, -1]].round(6))) for path in paths}

    assert drawn(SOURCES[kind]) == drawn(GRAPH)


def test_guesses_are_noted_and_named_ends_are_not():
    assert "'X' holds row numbers" in said(edge_list(SOURCES["index as 'X'"]))
    assert "columns 'u', 'v'" in said(edge_list(UNNAMED))
    assert not edge_list(TABLE).notes


def test_spellings_of_one_id_are_one_node_and_single_spellings_stay():
    edges = edge_list(nx.Graph([("2.0", "007"), (2, "7.0"), ("1e5", "1.10"), ("Oak", "OAK")]))
    assert edges.nodes.tolist() == [2, "007", "7.0", "1e5", "1.10", "Oak", "OAK"]
    assert pairs(edges)[:2] == [(2, "007"), (2, "7.0")]
    assert "'2.0' and 2" in said(edges)
    assert "'Oak' and 'OAK'" in said(edges)


def test_long_integers_are_not_rounded_beside_floats():
    long = [2**60, 2**60 + 1]
    assert pairs(edge_list(pd.DataFrame({"source": long, "target": [1.0, 1.0]}))) == [(long[0], 1), (long[1], 1)]


@pytest.mark.parametrize("root", [None, "NA", -1])
def test_a_parent_column_refers_to_the_column_that_holds_its_ids(root):
    table = pd.DataFrame({"name": ["life", "cat", "dog"], "parent_id": [root, 5, 5], "id": [5, 8, 9]})
    for source in (table, table.set_index("id"), table.reset_index()):
        edges = edge_list(source)
        assert (pairs(edges), edges.nodes.tolist(), edges.upward) == ([(8, 5), (9, 5)], [5, 8, 9], True)


def test_a_relation_between_the_ends_is_no_end():
    triples = pd.DataFrame({"head": ["a", "b", "c"], "relation": "eats", "tail": ["b", "c", "a"]})
    assert pairs(edge_list(triples)) == [("a", "b"), ("b", "c"), ("c", "a")]


def test_weights_direction_names_and_isolated_nodes_are_kept():
    graph = igraph.Graph(3, [(1, 0)], directed=True, vertex_attrs={"name": list("abc")}, edge_attrs={"weight": [2.5]})
    matrix = pd.DataFrame([[0, 0, 0], [0, 2.5, 0], [0, 0, 0]], list("abc"), list("cab"))
    data = SimpleNamespace(edge_index=torch.tensor([[1], [0]]), edge_weight=torch.tensor([2.5]), num_nodes=3)
    for source, (a, b, c) in ((graph, "abc"), (matrix, "abc"), (data, range(3))):
        edges = edge_list(source)
        assert (edges.nodes.tolist(), pairs(edges), edges.weights.tolist()) == ([a, b, c], [(b, a)], [2.5])
        assert edges.directed


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (HeteroData(), "to_homogeneous"),
        (SimpleNamespace(edge_index=INDEX, num_nodes=5), "has 5 nodes"),
        (np.array([[0, 1], [1, 2]]), "ambiguous"),
        (np.array([[0, 1, 5], [1, 2, 7], [2, 0, 3]]), "ambiguous"),
        (np.linspace(0, 1, 20).reshape(10, 2), "coordinates"),
        (pd.DataFrame({"source": [2.0**53 + 2, 1], "target": [1, 2]}), "too large"),
        (pd.DataFrame({"source": np.float32([2**24 + 2, 1]), "target": [1, 2]}), "too large"),
        (pd.DataFrame({"source": ["a", "b", "b"], "target": ["b", "c", None]}), "Row 2 .* no target"),
        (pd.DataFrame({"source": ["a"], "target": [["b", "c"]]}), "explode"),
        (MATRIX.rename(columns={3: 30}), "without a column: 3"),
        (MATRIX.iloc[:, :5].add_prefix("club "), "looks like a matrix"),
        (igraph.Graph(2, [(0, 1)], vertex_attrs={"name": ["a", "a"]}), "name of its own"),
        (pd.DataFrame({node: pd.Series([node, *GRAPH[node]]) for node in GRAPH}).T, "adjacency list"),
        ("edges.csv", "Read a file"),
    ],
)
def test_what_is_ambiguous_or_no_graph_is_refused(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        edge_list(source)


@pytest.mark.parametrize("index", [INDEX.float(), INDEX.numpy().astype(object), INDEX.double().tolist()])
def test_an_edge_index_numbers_its_nodes_alike_in_any_dtype(index):
    for source in (index, SimpleNamespace(edge_index=index, num_nodes=12)):
        edges = edge_list(source)
        assert (edges.nodes.tolist(), edges.ends.tolist()) == (list(range(12)), INDEX.T.tolist())


@pytest.mark.parametrize("index", [INDEX + 1, INDEX + 1.0, pd.DataFrame(INDEX + 1)])
def test_an_edge_index_that_counts_from_one_is_warned_of_unless_the_nodes_are_counted(index):
    with pytest.warns(UserWarning, match="may count from 1.*subtract 1"):
        assert "node 0 isolated" in said(edge_list(index))
    assert not edge_list(SimpleNamespace(edge_index=index, num_nodes=13)).notes


@pytest.mark.parametrize(("name", "ids"), [("id", [2.0, 0.0, 1.0]), ("id", [1, 2, 3]), ("Label", ["c", "a", "b"])])
def test_vertex_ids_under_another_name_are_warned_of_and_the_advice_works(name, ids):
    graph = igraph.Graph(3, [(0, 1), (1, 2)], vertex_attrs={name: ids})
    with pytest.warns(UserWarning, match=rf"graph.vs\['name'\] = graph.vs\['{name}'\]"):
        assert pairs(edge_list(graph)) == [(0, 1), (1, 2)]
    graph.vs["name"] = graph.vs[name]
    assert pairs(edge_list(graph)) == [(ids[0], ids[1]), (ids[1], ids[2])]


@pytest.mark.parametrize("values", [[0.0, 1.0, 2.0], ["n0", "n1", "n2"], ["a", "a", "b"]])
def test_vertex_numbers_and_classes_are_not_taken_for_other_ids(values):
    assert not edge_list(igraph.Graph(3, [(0, 1)], vertex_attrs={"id": values})).notes


@pytest.mark.parametrize("shape", [(12,), (12, 2), (1,), ()])
def test_a_weight_of_the_nodes_or_of_the_graph_is_no_edge_weight(shape):
    edges = edge_list(SimpleNamespace(edge_index=INDEX[:, :24], num_nodes=12, weight=torch.full(shape, 70.0)))
    assert (edges.ends.tolist(), edges.strengths().tolist()) == (INDEX[:, :24].T.tolist(), [1.0] * 24)
    assert "weight is not one of the edges" in said(edges)
