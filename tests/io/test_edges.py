import gzip

import networkx as nx
import pytest

from lhwr_torch.io._edges import read_edges
from lhwr_torch.io._grid import Reading

EDGES = [["NA", "007"], ["007", "1e5"], ["1e5", "b"]]


def read(tmp_path, content, **options):
    path = tmp_path / "edges"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_edges(path, Reading(), **options)


@pytest.mark.parametrize(
    "content",
    [
        "source,target\nNA,007\n 007 ,1e5\n1e5,b\n",
        "# a graph, with comments\n#FromNode ToNode\nNA 007\n007\t1e5  # second\n\n1e5   b\n",
        "% comment\nNA\t007\n007\t1e5\n1e5\tb\n",
        "NA,007\n007,1e5\n1e5,b\n",
        "Links\n\nTo;From\n007;NA\n1e5;007\nb;1e5\n",
        "parent,child\n007,NA\n1e5,007\nb,1e5\n,b\n",
        ",exporter,importer\n0,NA,007\n1,007,1e5\n2,1e5,b\n",
        gzip.compress(b"NA 007\n007 1e5\n1e5 b\n", mtime=0),
    ],
)
def test_each_form_gives_every_edge_with_ids_as_text(tmp_path, content):
    assert read(tmp_path, content).source.to_numpy().tolist() == EDGES


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        ("a b 2.5\nb c 1\n", None),
        ("a b {'weight': 2.5}\nb c {}\n", None),
        ("Source;Target;Weight\na;b;2,5\nb;c;1\n", None),
        ("u,v,year,flow\na,b,2020,2.5\nb,c,2020,1\n", "flow"),
    ],
)
def test_weights_are_found(tmp_path, content, weight):
    assert read(tmp_path, content, weight=weight).source["weight"].tolist() == [2.5, 1]


def test_a_first_edge_whose_ends_appear_nowhere_else_is_kept(tmp_path):
    assert len(read(tmp_path, "1,2\n3,4\n4,5\n").source) == 3
    assert len(read(tmp_path, "a,b\nc,d\nd,e\n", known=["a"]).source) == 3


def test_hashtags_are_ids_and_unused_columns_are_named(tmp_path):
    edges = read(tmp_path, "source,target,year\n#a,#b,1\n#b,#c,2\n")
    assert edges.nodes.tolist() == ["#a", "#b", "#c"]
    assert "'year' are not used" in edges.notes[0]


def test_graphml_keeps_isolated_nodes_and_weights(tmp_path):
    graph = nx.Graph([("007", "b", {"weight": 2.0})])
    graph.add_node("alone")
    edges = read(tmp_path, "\n".join(nx.generate_graphml(graph)))
    assert edges.nodes.tolist() == ["007", "b", "alone"]
    assert list(edges.source.edges(data="weight")) == [("007", "b", 2.0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source,target\na,b\n,c\n", "Line 3 .* no source"),
        ("source,target,weight\na,b,heavy\nb,c,1\nc,d,2\n", "Line 2 .* 'heavy'"),
        ("a\nb\nc\n", "two node ids"),
        ("# nothing\n", "only comments"),
        ("<graphml><graph>", "not readable GraphML"),
    ],
)
def test_a_broken_edge_list_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
