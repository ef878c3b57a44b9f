"""The tree that the lineage columns of a table describe."""

from collections import Counter
from collections.abc import Sequence

import networkx as nx
import pandas as pd

from lhwr_torch._messages import some
from lhwr_torch.representation._columns import pick_columns

_Path = tuple[tuple[str, str], ...]


def hierarchy_graph(table: pd.DataFrame, levels: Sequence[str]) -> nx.DiGraph:
    """A tree with edges from child to parent, under one root. ``levels`` run from coarse to fine.

    A node is a whole lineage, so one name under two parents gives two nodes. Its id is its name where
    that is unique, and otherwise its path, such as ``"Felidae/Felis"``. Empty cells are skipped.
    ``graph.graph["rows"]`` holds each row's node, to index ``X`` and ``y`` with.

    >>> table = pd.DataFrame({"genus": ["Felis", "Felis"], "species": ["F. catus", None]})
    >>> graph = hierarchy_graph(table, ["genus", "species"])
    >>> graph.graph["rows"], list(graph.edges)
    (['F. catus', 'Felis'], [('Felis', 'root'), ('F. catus', 'Felis')])
    """
    levels = [levels] if isinstance(levels, str) else list(levels)
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"levels must name distinct columns, from coarse to fine, but it is {levels}.")
    cells = pick_columns(table, levels, "The table").astype(object).itertuples(index=False)
    rows = [
        tuple((level, name) for level, cell in zip(levels, row, strict=True) if (name := _name(cell))) for row in cells
    ]
    paths = list(dict.fromkeys(row[:depth] for row in rows for depth in range(len(row) + 1)))
    ids = _ids(paths)
    split = [name for (_, name), count in Counter(path[-1] for path in paths[1:]).items() if count > 1]
    notes = [f"{len(split)} name(s) stand under several parents, and are a node under each: {some(split)}."]
    if table[levels[0]].nunique() > table[levels[-1]].nunique():
        notes.append(
            f"{levels[0]!r} has more names than {levels[-1]!r}. Check that the levels run from coarse to fine."
        )
    graph = nx.DiGraph(hierarchy=True, rows=[ids[row] for row in rows], lineage_notes=notes if split else [])
    graph.add_nodes_from(ids.values())
    graph.add_edges_from((ids[path], ids[path[:-1]]) for path in paths[1:])
    return graph


def _name(cell: object) -> str:
    if pd.isna(cell):
        return ""
    # A gap turns a column of whole numbers into floats.
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _ids(paths: list[_Path]) -> dict[_Path, str]:
    """The shortest of three spellings that no other node shares."""
    ids = {path: path[-1][1] if path else "root" for path in paths}
    for spell in (lambda path: "/".join(name for _, name in path), repr):
        counts = Counter(ids.values())
        ids = {path: name if counts[name] == 1 or not path else spell(path) for path, name in ids.items()}
    return ids
