"""The edges that a model keeps, and how those of new nodes join them."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..readers.graph_files._edges import read_edges
from ..readers.graphs._edge_list import EdgeList, as_numbers
from ..readers.tables._options import Reading
from ..representation._embedding import Embedding
from ..support._ids import among, find_ids
from ..support._messages import some
from ._recipe import Recipe


def edge_table(edges: EdgeList) -> pd.DataFrame:
    """What a model saves of its graph."""
    names = ("child", "parent") if edges.upward else ("source", "target")
    table = pd.DataFrame({name: edges.nodes[ends] for name, ends in zip(names, edges.ends.T, strict=True)})
    return table if edges.weights is None else table.assign(weight=edges.strengths())


def with_new_edges(
    embedding: Embedding,
    saved: pd.DataFrame,
    path: Path,
    reading: Reading,
    recipe: Recipe,
    ids: Collection[Hashable],
    has_weighted_links: bool,
) -> EdgeList:
    """The training edges beside those of new nodes, so that both are reduced to links by the same rule."""
    from lhwr_embeddings.graphs import read_graph

    known, weight = embedding.nodes, recipe.weight
    old_ends = np.stack([find_ids(known, saved.iloc[:, j]) for j in (0, 1)], 1)
    old_weights = saved["weight"].to_numpy() if "weight" in saved else None
    old = EdgeList(known, old_ends, old_weights, recipe.directed, upward="child" in saved)
    uses_strengths = recipe.embeds and read_graph(old).has_strengths and not embedding.info.get("hierarchy")
    uses_strengths = embedding.info.get("has_lengths", uses_strengths)
    uses_strengths |= has_weighted_links or "weight_law" in embedding.info
    new = read_edges(path, reading, weight, [*ids, *known], needs_weights=uses_strengths, bipartite=recipe.is_bipartite)
    if uses_strengths and (old.weights is None) != (new.weights is None):
        had, remedy = ("no weights", "Remove the") if old.weights is None else ("weights", "Add a")
        raise ValueError(f"The training edges had {had}, unlike {path}. {remedy} column {weight or 'weight'!r}.")

    if not recipe.directed:
        new = (new if uses_strengths else replace(new, weights=_presence(new))).undirected()
    linked = new.nodes[np.unique(new.ends)]
    nodes = known.append(linked[~among(linked, known)])
    new_ends = find_ids(nodes, new.nodes)[new.ends]
    new_weights = new.strengths() if uses_strengths else _presence(new)
    placing = (new_ends >= len(known)).any(1)
    notes = (*new.notes, *_unused_links(known, old_ends, new_ends[~placing & (new_weights > 0)]))
    ends = np.concatenate([old_ends, new_ends[placing]])
    weights = np.concatenate([old.strengths(), new_weights[placing]])
    if uses_strengths:
        return replace(old, nodes=nodes, ends=ends, weights=weights, notes=notes)
    # Repeated edges would count as weights.
    return replace(old, nodes=nodes, ends=np.unique(ends[weights > 0], axis=0), weights=None, notes=notes)


def _presence(edges: EdgeList) -> np.ndarray:
    """Even where weights are ignored, one of zero says that there is no edge."""
    return np.ones(len(edges.ends)) if edges.weights is None else 1.0 * (as_numbers(edges.weights) != 0)


def _unused_links(known: pd.Index, old_ends: np.ndarray, new_ends: np.ndarray) -> list[str]:
    trained = set(map(tuple, np.sort(old_ends).tolist()))
    others = {(a, b) for a, b in np.sort(new_ends).tolist() if a != b} - trained
    if not others:
        return []
    return [
        f"The link(s) {some([(known[a], known[b]) for a, b in sorted(others)])} join known nodes, which do not move, "
        "and are not used. If a new node has a known one's name, give it an id of its own."
    ]
