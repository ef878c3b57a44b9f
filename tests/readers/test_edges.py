import gzip
import io
import json
import pickle
from functools import partial
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lhwr_torch.readers.graph_files._edges import read_edges
from lhwr_torch.readers.graphs._sources import edge_list
from lhwr_torch.readers.tables._options import Reading

EDGES = [["NA", "007"], ["007", "1e5"], ["1e5", "b"]]
GRAPH = nx.gnm_random_graph(12, 26, seed=1)
NAMED = nx.relabel_nodes(GRAPH, lambda node: f"n{node}")
TABLE = nx.to_pandas_edgelist(GRAPH)


def read(tmp_path, content, **options):
    path = tmp_path / "edges"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_edges(path, Reading(), **options)


def pairs(edges):
    return edges.nodes.to_numpy()[edges.ends].tolist()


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
    assert pairs(read(tmp_path, content)) == EDGES


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        ("a b 2.5\nb c 1\n", None),
        ("a b {'weight': 2.5}\nb c {}\n", None),
        ("a b 2,5\nb c 1\n", None),
        ("a b 2,5\nb c 1,0\n", None),
        ("source target weight\na b 2,5\nb c 1,0\n", None),
        ("Source;Target;Weight\na;b;2,5\nb;c;1\n", None),
        ("u,v,year,flow\na,b,2020,2.5\nb,c,2020,1\n", "flow"),
    ],
)
def test_weights_are_found(tmp_path, content, weight):
    assert read(tmp_path, content, weight=weight).weights.tolist() == [2.5, 1]


def test_a_first_edge_whose_ends_appear_nowhere_else_is_kept(tmp_path):
    assert len(read(tmp_path, "1,2\n3,4\n4,5\n").ends) == 3
    assert len(read(tmp_path, "a,b\nc,d\nd,e\n", known=["a"]).ends) == 3


def test_hashtags_are_ids_and_unused_columns_are_named(tmp_path):
    edges = read(tmp_path, "source,target,year\n#a,#b,1\n#b,#c,2\n")
    assert edges.nodes.tolist() == ["#a", "#b", "#c"]
    assert "'year' are not used" in edges.notes[0]


def test_graphml_keeps_isolated_nodes_and_weights(tmp_path):
    graph = nx.Graph([("007", "b", {"weight": 2.0})])
    graph.add_node("alone")
    edges = read(tmp_path, "\n".join(nx.generate_graphml(graph)))
    assert edges.nodes.tolist() == ["007", "b", "alone"]
    assert (pairs(edges), edges.weights.tolist()) == ([["007", "b"]], [2.0])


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


def assert_same(edges, graph):
    assert sorted(edges.nodes) == sorted(map(str, graph))
    assert set(map(frozenset, pairs(edges))) == {frozenset(map(str, edge)) for edge in graph.edges}


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def lists(graph, after_node=",", between=",", header=""):
    return header + "".join(f"{node}{after_node}{between.join(map(str, graph[node]))}\n" for node in graph)


def padded(graph, **options):
    return pd.DataFrame({node: pd.Series(list(graph[node])) for node in graph}).T.to_csv(header=False, **options)


FORMS = {
    "float ids": lambda g: nx.to_pandas_edgelist(g).map(str).replace({"target": {"5": "5.0"}}).to_csv(index=False),
    "saved index": lambda g: nx.to_pandas_edgelist(g, "u", "v").to_csv(),
    "index saved twice": lambda g: nx.to_pandas_edgelist(g, "u", "v").rename_axis("X").reset_index().to_csv(),
    "index, no header": lambda g: nx.to_pandas_edgelist(g).to_csv(header=False),
    "arrows": lambda g: "".join(f"{a} -> {b}\n" for a, b in g.edges),
    "counts first": lambda g: f"{len(g)} {len(g.edges)}\n" + "".join(f"{a} {b}\n" for a, b in g.edges),
    "matrix": lambda g: nx.to_pandas_adjacency(g, dtype=int).to_csv(),
    "shuffled matrix": lambda g: nx.to_pandas_adjacency(g).sample(frac=1, random_state=0).to_csv(index_label="id"),
    "matrix from R": lambda g: nx.to_pandas_adjacency(g).to_csv(sep=" ", index_label=False),
    "matrix, header only": lambda g: nx.to_pandas_adjacency(g, dtype=int).to_csv(index=False),
    "triangle": lambda g: nx.to_pandas_adjacency(g).where(np.tri(len(g), k=-1) > 0).to_csv(sep=";", decimal=","),
    "matrix in xlsx": lambda g: written(nx.to_pandas_adjacency(g).to_excel),
    "matrix in Parquet": lambda g: nx.to_pandas_adjacency(nx.relabel_nodes(g, str)).to_parquet(),
    "lists": lists,
    "lists of networkx": lambda g: written(lambda file: nx.write_adjlist(g, file)),
    "lists after colons": lambda g: lists(g, ": ", ", "),
    "lists in a cell": lambda g: lists(g, ",", " ", "node,neighbors\n"),
    "lists of Python": lambda g: pd.Series(nx.to_dict_of_lists(g), name="neighbours").to_csv(),
    "lists after a tab": lambda g: lists(g, "\t"),
    "lists under a title": lambda g: lists(g, header="Who knows whom here\n\n"),
    "lists under a title and a header": lambda g: lists(g, header="Survey\nnode,neighbors\n"),
    "padded lists": padded,
    "lists padded by R": lambda g: padded(g, na_rep="NA"),
}


@pytest.mark.parametrize("graph", [GRAPH, NAMED], ids=["numbers", "names"])
@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_graph(tmp_path, form, graph):
    assert_same(read(tmp_path, FORMS[form](graph)), graph)


@pytest.mark.parametrize("graph", [nx.cycle_graph(8), nx.complete_graph(5), nx.petersen_graph()], ids=str)
def test_lists_of_one_length_are_no_weighted_edges(tmp_path, graph):
    assert_same(read(tmp_path, lists(graph)), graph)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("spaced", [1, 2, 3])
@pytest.mark.parametrize(
    "graph", [GRAPH, nx.balanced_tree(4, 2, nx.DiGraph), nx.bfs_tree(nx.barabasi_albert_graph(40, 1, 0), 0)], ids=str
)
def test_spaces_in_the_names_of_an_adjacency_list_separate_nothing(tmp_path, graph, spaced, delimiter):
    graph = nx.relabel_nodes(graph, lambda node: f"n{node}" if node % spaced else f"Genus species{node}")
    assert_same(read(tmp_path, "\n".join(nx.generate_adjlist(graph, delimiter))), graph)
    assert_same(read(tmp_path, "\n".join(delimiter.join([node, *graph[node]]) for node in graph)), graph)


@pytest.mark.parametrize("content", ["Survey\n" + lists(NAMED), lists(NAMED) + "Survey\n"], ids=["first", "last"])
def test_a_line_that_may_be_a_title_stays_a_node_with_a_note(tmp_path, content):
    edges = read(tmp_path, content)
    assert_same(edges, nx.compose(NAMED, nx.empty_graph(["Survey"])))
    assert "'Survey' count(s) as a node without links" in edges.notes[-1]


def test_ids_in_another_case_stay_apart_with_a_note_that_shows_both(tmp_path):
    edges = read(tmp_path, "source,target\nOak,elm\nOAK,ash\n")
    assert pairs(edges) == [["Oak", "elm"], ["OAK", "ash"]]
    assert "'Oak' and 'OAK'" in edges.notes[0]


def test_a_numbered_tree_with_lengths_is_an_edge_list(tmp_path):
    tree = nx.balanced_tree(2, 4)
    edges = read(tmp_path, "".join(f"{child} {parent} {1 + child % 3}\n" for parent, child in tree.edges))
    assert_same(edges, tree)
    assert edges.weights[:3].tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    "write",
    [
        lambda file: scipy.io.mmwrite(file, nx.to_scipy_sparse_array(GRAPH), field="pattern", symmetry="symmetric"),
        lambda file: scipy.io.mmwrite(file, nx.to_scipy_sparse_array(GRAPH), symmetry="general"),
        lambda file: scipy.io.mmwrite(file, nx.to_numpy_array(GRAPH)),
        lambda file: np.savetxt(file, nx.to_numpy_array(GRAPH)),
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_a_matrix_without_labels_is_numbered_as_the_node_table_is(tmp_path, write, first):
    graph = nx.relabel_nodes(GRAPH, lambda node: node + first)
    assert_same(read(tmp_path, written(write), known=list(map(str, graph))), graph)


def test_a_saved_edge_index_has_a_column_for_each_edge(tmp_path):
    for content in (TABLE.T.reset_index(drop=True).to_csv(), written(lambda file: np.savetxt(file, TABLE.T))):
        assert_same(read(tmp_path, content), GRAPH)


def test_a_taxonomy_dump_runs_from_child_to_parent(tmp_path):
    rows = [(1, 1), (2, 1), (6, 2), (7, 2)]
    edges = read(tmp_path, "".join(f"{a}\t|\t{b}\t|\tno rank\t|\t\t|\t0\t|\n" for a, b in rows))
    assert (pairs(edges), edges.upward) == ([["2", "1"], ["6", "2"], ["7", "2"]], True)


def test_nested_graphml_keeps_its_inner_edges(tmp_path):
    inner = '<graph><node id="b"/><node id="c"/><edge source="b" target="c"/></graph>'
    edges = read(
        tmp_path,
        f'<graphml><graph><node id="a"/><node id="g">{inner}</node><edge source="a" target="b"/></graph></graphml>',
    )
    assert sorted(edges.nodes) == ["a", "b", "c", "g"]
    assert sorted(pairs(edges)) == [["a", "b"], ["b", "c"]]


def test_numbered_graphml_nodes_meet_the_table_by_their_names(tmp_path):
    graph = nx.convert_node_labels_to_integers(NAMED, label_attribute="name")
    assert_same(read(tmp_path, "\n".join(nx.generate_graphml(graph)), known=list(NAMED)), NAMED)


@pytest.mark.parametrize(
    ("content", "known", "nodes", "note"),
    [
        ("child,parent\n1,NA\n2,1\n3,1\n", ["NA"], ["1", "2", "3"], "'NA' counts as missing"),
        ("id,parent\nlife,NA\ncat,life\n", [], ["life", "cat"], "'NA' counts as missing"),
        ("id,parent\nUS,NA\nOhio,US\n", ["NA"], ["US", "NA", "Ohio"], None),
        (
            "child,parent\nUS,NA\nCA,NA\nFR,EU\nOhio,US\n",
            [],
            ["US", "NA", "CA", "FR", "EU", "Ohio"],
            "'NA' counts as a node",
        ),
        ("from,to\nZA,NA\nNA,BW\n", [], ["ZA", "NA", "BW"], "'NA' counts as a node"),
        ("from,to\nZA,NA\nNA,BW\n", ["NA"], ["ZA", "NA", "BW"], None),
    ],
)
def test_na_is_missing_only_where_it_cannot_be_a_node(tmp_path, content, known, nodes, note):
    edges = read(tmp_path, content, known=known)
    assert edges.nodes.tolist() == nodes
    said = " ".join(edges.notes)
    assert "'NA'" not in said if note is None else note in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(nx.generate_gml(GRAPH)), "GML"),
        ("\n".join(nx.generate_gexf(GRAPH)), "GEXF"),
        ("\n".join(nx.generate_pajek(NAMED)), "Pajek"),
        ("\n".join(nx.generate_multiline_adjlist(GRAPH)), "multiline adjacency list"),
        ("// made by hand\ndigraph G {\na -> b;\n}\n", "DOT"),
        (json.dumps({"nodes": [{"id": 1}], "links": []}, indent=1), "JSON"),
        ("((a:1,b:2):1,\n(c,d));\n", "Newick"),
        ("(a,b,c);", "Newick"),
        ("#NEXUS\nbegin trees;\n", "Nexus"),
        (nx.to_graph6_bytes(GRAPH, header=False), "graph6"),
        (nx.to_sparse6_bytes(GRAPH), "sparse6"),
        ("DL n=3\nformat=edgelist1\ndata:\n1 2\n2 3\n", "DL"),
        ("a pp b\nb pp c d\n", "SIF"),
        ("format-version: 1.2\n\n[Term]\nid: GO:1\n", "OBO"),
        ("c a graph\np edge 3 2\ne 1 2\ne 2 3\n", "DIMACS"),
        ("1 oak\n2 elm\n#\n1 2\n", "Trivial Graph Format"),
        ("4 4\n2 3\n1 3\n1 2 4\n3\n", "METIS"),
        ("(0, 1)\n(1, 2)\n", "Python tuples"),
        (pickle.dumps(GRAPH), "pickle"),
        (written(lambda file: np.save(file, np.eye(3))), "npy"),
        (written(lambda file: scipy.sparse.save_npz(file, nx.to_scipy_sparse_array(GRAPH))), "npz"),
        ("1\t|\troot\t|\t\t|\tscientific name\t|\n", "pass nodes.dmp"),
        ("<graphml><graph/><graph/></graphml>", "2 graphs"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 2 2,5\n", "Line 3"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 9\n1 2 2\n", "fewer than it declares"),
        ("%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 0\n", "limit"),
        (nx.to_pandas_adjacency(NAMED).rename(columns={"n3": "m3"}).to_csv(), "without a column: 'n3'"),
        (nx.to_pandas_adjacency(NAMED).iloc[:8, 8:].to_csv(), "looks like a matrix"),
        ("source,target\n1,2\n2,NA\n3,1\n4,NA\n", "Line 5 .* no target"),
        ("source,target\n,1\n1,2\n0,2\n", "Line 2 .* no source"),
        ("source,target\n1,1.23457E+17\n", "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_what_is_no_edge_list_is_refused_by_its_name(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("mark", ["#N/A", "#REF!"])
@pytest.mark.parametrize(
    "content",
    [
        "source,target\n1,2\n{},3\n2,3\n",
        "source,target,note\na,b,x\n{},c\nb,c,y\n",
        "1: 2 3\n{}: 3\n2: 3\n",
        "1 2\n{} 3\n2 3\n",
        "1 2\n3 {}\n2 3\n",
        "from\tto\na\tb\n{}\tc\nb\tc\n",
    ],
)
def test_a_spreadsheet_error_is_read_as_na_and_opens_no_comment(tmp_path, content, mark):
    def outcome(missing):
        try:
            edges = read(tmp_path, content.format(missing))
        except ValueError as error:
            return str(error)
        return repr([pairs(edges), edges.notes])

    assert outcome(mark) == outcome("NA").replace("'NA'", repr(mark))


PATH = nx.to_numpy_array(nx.path_graph(4), dtype=int)


def labelled_forms(tmp_path, table):
    """Readers of the table as an object, as pandas writes it, and as R does."""
    texts = table.to_csv(), table.to_csv(sep=" ", index_label=False)
    return [partial(edge_list, table), *(partial(read, tmp_path, text) for text in texts)]


@pytest.mark.parametrize("columns", [["V1", "V2", "V3", "V4"], ["X1", "X2", "X3", "X4"], [1, 2, 3, 4]])
def test_columns_that_count_positions_are_not_matched_to_named_rows(tmp_path, columns):
    for reader in labelled_forms(tmp_path, pd.DataFrame(PATH, [3, 1, 4, 2], columns)):
        with pytest.raises(ValueError, match="only count positions"):
            reader()


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(PATH, [3, 1, 4, 2], ["X3", "X1", "X4", "X2"]),
        pd.DataFrame(PATH, [3, 1, 4, 2], ["V3", "V1", "V4", "V2"]).sort_index(axis=1),
    ],
)
def test_columns_that_name_nodes_meet_their_rows(tmp_path, table):
    for reader in labelled_forms(tmp_path, table):
        assert {frozenset(map(int, pair)) for pair in pairs(reader())} == set(map(frozenset, [(3, 1), (1, 4), (4, 2)]))


@pytest.mark.parametrize("rows", [[30, 10, 40, 20], list("cadb")])
def test_columns_that_pandas_numbered_follow_the_named_rows(tmp_path, rows):
    edges = read(tmp_path, pd.DataFrame(PATH, rows).to_csv(sep=" ", index_label=False))
    assert set(map(frozenset, pairs(edges))) == set(map(frozenset, pairwise(map(str, rows))))


@pytest.mark.parametrize(
    "text",
    [
        ",V,W\nbat,2,0\nrat,1,3\ncat,0,1\n",
        "Hosts and viruses\n,V,W,\nbat,2,0,\nrat,1,3,\ncat,0,1,\n",
        "host,V,W,All\nbat,2,0,2\nrat,1,3,4\ncat,0,1,1\nTotal,3,4,7\n",
    ],
)
def test_a_rectangular_matrix_reads_alike_with_a_title_or_totals(tmp_path, text):
    (path := tmp_path / "hosts.csv").write_text(text)
    edges = read_edges(path, Reading(), bipartite=True)
    assert edges.nodes.tolist() == ["bat", "rat", "cat", "V", "W"]
    assert edges.arcs().toarray()[:3, 3:].tolist() == [[2, 0], [1, 3], [0, 1]]
    path.write_text("U,V,W,X\n0,1,0,1\n1,0,0,1\n0,0,1,1\n")
    with pytest.raises(ValueError, match="holds no labels"):
        read_edges(path, Reading(), bipartite=True)
