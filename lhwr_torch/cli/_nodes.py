"""Each row's node, and the graph or embedding that the nodes belong to."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import pandas as pd

from ..design._links import Links
from ..model._fitting import load
from ..readers.graph_files._edges import read_edges
from ..readers.graph_files._matrix_files import NUMBERING_NOTES, first_number
from ..readers.graphs._edge_list import EdgeList
from ..readers.graphs._objects import LINEAGE
from ..readers.graphs._sources import edge_list
from ..readers.graphs._spellings import MISSING_MARKS
from ..readers.tables._options import Reading
from ..readers.tables._tables import Table
from ..readers.trees._trees import read_tree_file, trees_of_file
from ..representation._embedding import Embedding
from ..support._ids import among, find_nodes_of_rows, id_keys
from ..support._messages import some
from ..support._notes import Caveat, Risk
from ._new_edges import edge_table, with_new_edges
from ._recipe import FILES, Recipe


class Training(NamedTuple):
    """What a saved model knows of its own input, and which file holds the new nodes."""

    data: pd.DataFrame
    structure: pd.DataFrame | None
    embedding: Embedding | None
    links: Links | None
    new_graph: Path | None


class Nodes(NamedTuple):
    of_rows: pd.Series  # empty text where a row names none
    known: pd.Series
    source: Any  # None where the table holds the locations
    structure: pd.DataFrame | None
    more_trees: Sequence[EdgeList] = ()


def find_nodes(table: Table, recipe: Recipe, ids: pd.Series, reading: Reading, training: Training | None) -> Nodes:
    if recipe.kind == "hierarchy":
        return _of_lineages(table, recipe.location_columns, None if training is None else training.structure)
    if recipe.kind not in FILES:
        return Nodes(ids, pd.Series(True, ids.index), None, None)
    if training is not None and training.embedding is not None:
        if recipe.kind == "tree" and training.new_graph is not None:
            tree, known = _trees(table, training.new_graph, reading)[0], training.embedding.nodes
            return _meeting(table, ids, known.append(tree.nodes[~among(tree.nodes, known)]), tree)
        if training.new_graph is None or training.structure is None:
            return _meeting(table, ids, training.embedding.nodes, training.embedding)
        weighted = training.links is not None and training.links.is_weighted and "weight" in training.structure
        edges = with_new_edges(
            training.embedding, training.structure, training.new_graph, reading, recipe, ids, weighted
        )
        table.notes.extend(edges.notes)
        return _meeting(table, ids, edges.nodes, edges)
    if recipe.kind == "embedding":
        embedding = _saved_embedding(recipe, ids)
        table.notes.extend(_shifted(ids, embedding.nodes))
        return _meeting(table, ids, embedding.nodes, embedding)
    if recipe.kind == "tree":
        tree, *others = _trees(table, Path(recipe.spec), reading)
        found = _meeting(table, ids, tree.nodes, tree)
        for index, other in enumerate(others, 1):
            if len(absent := found.of_rows[found.known & (find_nodes_of_rows(other.nodes, found.of_rows) < 0)]):
                raise ValueError(
                    f"The tree at index {index} of {recipe.spec} lacks {some(absent.unique())}, which the first has. "
                    "Pooled fits need the same rows, so take those out of the table."
                )
        return found._replace(more_trees=others)
    edges = read_edges(Path(recipe.spec), reading, recipe.weight, ids, bipartite=recipe.is_bipartite)
    edges = edges if recipe.directed else edges.undirected()
    table.notes.extend([*edges.notes, *_shifted(ids, edges.nodes)])
    return _meeting(table, ids, edges.nodes, edges, edge_table(edges))


def _trees(table: Table, path: Path, reading: Reading) -> list[EdgeList]:
    """The one at the reading's index, or without an index all."""
    index, encoding = reading.tree_index, reading.encoding
    trees = [
        *map(edge_list, trees_of_file(path, encoding) if index is None else [read_tree_file(path, index, encoding)])
    ]
    table.notes.extend(trees[0].notes)
    return trees


def _meeting(
    table: Table, ids: pd.Series, nodes: pd.Index, source: Any, structure: pd.DataFrame | None = None
) -> Nodes:
    """Each row gets its node in the graph's own spelling."""
    positions = find_nodes_of_rows(nodes, ids)
    known = positions >= 0
    respelled = ids[known & ~among(ids, nodes)].unique()
    if len(respelled):
        table.notes.append(
            f"{len(respelled)} id(s) met nodes that differ only in spaces and underscores: {some(respelled, 3)}."
        )
    of_rows = ids.astype(object)
    of_rows[known] = nodes[positions[known]].to_numpy(object)
    return Nodes(of_rows, pd.Series(known, ids.index), source, structure)


def _shifted(ids: pd.Series, nodes: pd.Index) -> list[str]:
    """A note where one side seems to count its nodes from zero, and the other from one."""
    rows, graph = set(id_keys(ids)), set(id_keys(nodes))
    for first, side in ((0, "from 1 and the graph's from 0"), (1, "from 0 and the graph's from 1")):
        counts_up = graph == set(map(str, range(first, first + len(graph))))
        if counts_up and rows - graph == {"0" if first else str(len(graph))} and graph - rows:
            problem = f"The table's ids seem to count {side}."
            return [Caveat(Risk.INPUT, problem, "If so, every row has met a wrong node: renumber one side.")]
    return []


def _saved_embedding(recipe: Recipe, ids: pd.Series) -> Embedding:
    """With its ids as text."""
    embedding = load(recipe.spec)
    if not isinstance(embedding, Embedding):
        raise ValueError(f"{recipe.spec} holds a fit, not an embedding. Make one with lhwr embed.")
    if recipe.curvature not in (-1.0, embedding.curvature):
        raise ValueError(f"--curvature conflicts with the embedding's {embedding.curvature:g}. Leave it out.")
    # The rows of a matrix without labels are numbered as the table's ids are, which lhwr embed could not know.
    info, shift = dict(embedding.info), 0
    for assumed, note in NUMBERING_NOTES.items():
        if note in embedding.info.get("notes", ()):
            first = first_number(len(embedding.nodes), ids, assumed)
            shift = first - assumed
            info["notes"] = [NUMBERING_NOTES[first] if other == note else other for other in info["notes"]]

    def as_text(nodes: Any) -> list[str]:
        return [str(int(node) + shift if shift else node) for node in nodes]

    info |= {key: as_text(info.get(key, ())) for key in ("isolated", "unplaced", "supervised_nodes")}
    if derivative := info.get("response_derivative"):
        info["response_derivative"] = derivative | {key: as_text(derivative[key]) for key in ("nodes", "moved")}
    if "tree" in info:
        info["tree"] = info["tree"] | {"nodes": as_text(info["tree"]["nodes"])}
    return replace(embedding, nodes=pd.Index(as_text(embedding.nodes)), info=info)


def _of_lineages(table: Table, levels: list[str], training: pd.DataFrame | None) -> Nodes:
    from lhwr_embeddings.graphs import ids_by_lineage, lineage_graph

    lineages = pd.DataFrame({name: table.text(name) for name in levels})
    # Marks are saved as empty cells, so a model that has one among its lineages was trained with it as a name.
    missing = [mark for mark in MISSING_MARKS if training is None or not (training == mark).any(axis=None)]
    graph = lineage_graph(pd.concat([training, lineages]), levels, missing)
    rows = graph.graph["rows"][-len(table) :]
    if training is not None:
        # A new lineage can make an old name ambiguous, and so change its id.
        old = dict(lineage_graph(training, levels, missing).nodes(data=LINEAGE))
        ids = ids_by_lineage(dict(graph.nodes(data=LINEAGE)), old, old)
        rows = [ids[node] for node in rows]
        table.notes.extend(graph.graph["lineage_notes"])
        graph = nx.relabel_nodes(graph, ids)
    lineages = lineages.mask(lineages.isin(missing), "")
    given = (lineages != "").any(axis=1)
    return Nodes(pd.Series(rows, lineages.index).where(given, ""), given, graph, lineages.drop_duplicates())
