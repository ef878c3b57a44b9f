"""Each row's node, and the graph or embedding that the nodes belong to."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import pandas as pd

from ..io._edges import read_edges
from ..io._grid import Reading
from ..io._tables import Table
from ..model._saving import load
from ..representation._embedding import Embedding
from ._recipe import Recipe


class Training(NamedTuple):
    """What a saved model knows of its own input, and where the edges of new nodes are."""

    data: pd.DataFrame
    structure: pd.DataFrame | None
    embedding: Embedding | None
    new_edges: Path | None


class Nodes(NamedTuple):
    of_rows: pd.Series  # empty text where a row names none
    known: pd.Series
    source: Any  # None where the table holds the locations
    structure: pd.DataFrame | None


def find_nodes(table: Table, recipe: Recipe, ids: pd.Series, reading: Reading, training: Training | None) -> Nodes:
    if recipe.kind == "hierarchy":
        return _of_lineages(table, recipe.location_columns, None if training is None else training.structure)
    if recipe.kind not in ("edges", "embedding"):
        return Nodes(ids, pd.Series(True, ids.index), None, None)
    if training is not None and training.embedding is not None:
        if training.new_edges is None:
            return Nodes(ids, ids.isin(training.embedding.nodes), training.embedding, None)
        old, known = training.structure, training.embedding.nodes
        edges = read_edges(training.new_edges, reading, recipe.weight, [*ids, *known])
        table.notes.extend(edges.notes)
        # With the training edges beside them, the new ones are reduced to links by the same rule.
        new = _edge_table(edges.source)
        if old is not None and ("weight" in old) != ("weight" in new):
            had, remedy = ("weights", "Add a") if "weight" in old else ("no weights", "Remove the")
            column = recipe.weight or "weight"
            raise ValueError(f"The training edges had {had}, unlike {training.new_edges}. {remedy} column {column!r}.")
        new = new[~(new["source"].isin(known) & new["target"].isin(known))]
        return Nodes(ids, ids.isin([*known, *new["source"], *new["target"]]), pd.concat([old, new]), None)
    if recipe.kind == "embedding":
        embedding = load(recipe.spec)
        if not isinstance(embedding, Embedding):
            raise ValueError(f"{recipe.spec} holds a fit, not an embedding. Make one with lhwr embed.")
        if recipe.curvature not in (-1.0, embedding.curvature):
            raise ValueError(f"--curvature conflicts with the embedding's {embedding.curvature:g}. Leave it out.")
        lists = {
            key: list(map(str, embedding.info.get(key, ()))) for key in ("isolated", "unplaced", "supervised_nodes")
        }
        embedding = replace(embedding, nodes=embedding.nodes.map(str), info={**embedding.info, **lists})
        return Nodes(ids, ids.isin(embedding.nodes), embedding, None)
    edges = read_edges(Path(recipe.spec), reading, recipe.weight, ids)
    table.notes.extend(edges.notes)
    return Nodes(ids, ids.isin(edges.nodes), edges.source, _edge_table(edges.source))


def _edge_table(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    table = pd.DataFrame(source.edges(data="weight"), columns=["source", "target", "weight"])
    return table if table["weight"].nunique() > 1 else table.drop(columns="weight")


def _of_lineages(table: Table, levels: list[str], training: pd.DataFrame | None) -> Nodes:
    from lhwr_embeddings import hierarchy_graph

    lineages = pd.DataFrame({name: table.text(name) for name in levels})
    graph = hierarchy_graph(pd.concat([training, lineages]), levels)
    # A new lineage can make an old name ambiguous and so change its id. Old nodes come first, in the same order.
    names = {} if training is None else dict(zip(graph, hierarchy_graph(training, levels), strict=False))
    rows = pd.Series([names.get(node, node) for node in graph.graph["rows"][-len(table) :]], lineages.index)
    given = (lineages != "").any(axis=1)
    return Nodes(rows.where(given, ""), given, nx.relabel_nodes(graph, names), lineages.drop_duplicates())
