"""The direction of a hierarchy, and which of its nodes an embedding knows."""

from dataclasses import replace

import networkx as nx
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, hierarchy_graph
from lhwr_embeddings.graphs._graph import read_graph
from lhwr_embeddings.graphs._hierarchy import upward_arcs

LEVELS = ["family", "genus", "species"]
OLD = pd.DataFrame([(f, f + g, f + g + s) for f in "ABC" for g in "xy" for s in "123"], columns=LEVELS)
NAMESAKE = pd.DataFrame([("C", "Cy", "Ax1")], columns=LEVELS)
TREE = nx.balanced_tree(2, 3, nx.DiGraph)
DAG = nx.DiGraph([*TREE.edges, (1, 5), (4, 7), (20, 2)])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path = tmp_path_factory.mktemp("embedding") / "tree.lhwr"
    LorentzEmbedder(seed=0).fit(hierarchy_graph(OLD, LEVELS)).save(path)
    return lh.load(path)


def point(embedding, node):
    return embedding.z[embedding.nodes.get_loc(node)]


def direction(embedding, node):
    return torch.nn.functional.normalize(point(embedding, node)[1:], dim=0)


def upward(source):
    graph = read_graph(source)
    found = upward_arcs(graph)
    return {(graph.nodes[a], graph.nodes[b]) for a, b in zip(*found.arcs.nonzero(), strict=True)}, " ".join(found.notes)


@pytest.mark.parametrize("form", [nx.DiGraph, nx.to_pandas_edgelist, nx.to_pandas_adjacency])
@pytest.mark.parametrize("down", [TREE, nx.transitive_closure(TREE), nx.transitive_closure(DAG)], ids=str)
def test_a_hierarchy_from_parent_to_child_is_turned_round(down, form):
    arcs, note = upward(form(down))
    assert arcs == set(down.reverse().edges)
    assert "turned round" in note
    assert upward(form(down.reverse())) == (arcs, "")


def test_the_names_child_and_parent_win_over_the_shape():
    closure = nx.transitive_closure(TREE)
    arcs, note = upward(nx.to_pandas_edgelist(closure, "child", "parent"))
    assert arcs == set(closure.edges)
    assert "not swapped" in note


def test_a_closure_is_embedded_alike_in_both_directions():
    closure = nx.transitive_closure(TREE)
    down, up = (LorentzEmbedder(seed=0).fit(graph) for graph in (closure, closure.reverse()))
    assert torch.equal(down.z, up.z)
    assert (down.info["n_nodes"], down.info["n_links"]) == (15, len(closure.edges))


def test_a_namesake_beside_the_old_rows_gets_its_own_place(trained):
    graph = hierarchy_graph(pd.concat([OLD, NAMESAKE]), LEVELS)
    placed = LorentzEmbedder(seed=0).place(trained, graph)
    *old, new = graph.graph["rows"]
    for node, before in zip(old, OLD["species"], strict=True):
        assert torch.equal(point(placed, node), point(trained, before))
    torch.testing.assert_close(direction(placed, new), direction(trained, "Cy"))
    again = LorentzEmbedder(seed=0).place(placed, graph)
    assert torch.equal(point(again, new), point(placed, new))


def test_a_namesake_by_itself_is_placed_under_its_path_with_a_warning(trained):
    with pytest.warns(UserWarning, match="'Ax1' have another lineage"):
        placed = LorentzEmbedder(seed=0).place(trained, hierarchy_graph(NAMESAKE, LEVELS))
    assert torch.equal(point(placed, "Ax1"), point(trained, "Ax1"))
    torch.testing.assert_close(direction(placed, "C/Cy/Ax1"), direction(trained, "Cy"))


@pytest.mark.parametrize("edges", [[("Ax1", "Cy")], [("Ax1", "new"), ("new", "C")]])
def test_a_known_name_under_another_parent_in_an_edge_table_warns(trained, edges):
    with pytest.warns(UserWarning, match="another parent"):
        LorentzEmbedder(seed=0).place(trained, pd.DataFrame(edges, columns=["child", "parent"]))


def test_an_embedding_without_lineages_places_by_name_and_warns_of_doubts(trained):
    added = ("lineages", "parents", "n_nodes", "n_links")
    bare = replace(trained, info={key: value for key, value in trained.info.items() if key not in added})
    placed = LorentzEmbedder(seed=0).place(bare, hierarchy_graph(NAMESAKE.assign(species="new"), LEVELS))
    torch.testing.assert_close(direction(placed, "new"), direction(trained, "Cy"))
    for rows in (NAMESAKE, pd.concat([OLD, NAMESAKE])):
        with pytest.warns(UserWarning, match="share a name"):
            LorentzEmbedder(seed=0).place(bare, hierarchy_graph(rows, LEVELS))


def test_a_new_family_is_unplaced_even_where_the_source_has_only_new_rows(trained):
    graph = hierarchy_graph(pd.DataFrame([("D", "Dx", "Dx1")], columns=LEVELS), LEVELS)
    assert LorentzEmbedder(seed=0).place(trained, graph).info["unplaced"] == ["D", "Dx", "Dx1"]


def test_na_in_a_lineage_is_a_gap_and_spellings_are_one_name():
    dirty = hierarchy_graph(pd.DataFrame({"a": ["2", "2.0", "3"], "b": ["NA", "s", "NA"]}), ["a", "b"])
    clean = hierarchy_graph(pd.DataFrame({"a": [2, 2, 3], "b": [None, "s", None]}), ["a", "b"])
    assert (list(dirty.edges), dirty.graph["rows"]) == (list(clean.edges), ["2", "s", "3"])
    assert "'NA' counts as an empty cell" in " ".join(dirty.graph["lineage_notes"])


def test_exclude_and_place_know_every_spelling_of_an_id():
    embedder, table = LorentzEmbedder(seed=0), nx.to_pandas_edgelist(TREE)
    embedding = embedder.fit(table, exclude=["14.0"])
    assert 14 not in embedding.nodes
    respelled = embedder.place(embedding, table.astype(float).astype(str))
    assert torch.equal(respelled.z, embedder.place(embedding, table).z)
