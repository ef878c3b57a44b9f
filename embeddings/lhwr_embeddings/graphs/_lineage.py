"""The tree that the lineage columns of a table describe."""

import json
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from lhwr_torch.internal import (
    BLANKS,
    LINEAGE,
    MISSING_MARKS,
    Caveat,
    Risk,
    as_pandas,
    check_exact,
    id_key,
    merge_spellings,
    pick_columns,
    some,
)

ROOT_LINEAGE = json.dumps([])

_Path = tuple[tuple[str, str], ...]


def hierarchy_graph(table: pd.DataFrame, levels: Sequence[str]) -> nx.DiGraph:
    """A tree with edges from child to parent, under one root. ``levels`` run from coarse to fine.

    A node is a whole lineage, so one name under two parents gives two nodes. Its id is its name where
    that is unique, and otherwise its path, such as ``"Felidae/Felis"``. Empty cells and ``NA`` are skipped.
    ``graph.graph["rows"]`` holds each row's node, to index ``X`` and ``y`` with.

    >>> table = pd.DataFrame({"genus": ["Felis", "Felis"], "species": ["F. catus", None]})
    >>> graph = hierarchy_graph(table, ["genus", "species"])
    >>> graph.graph["rows"], list(graph.edges)
    (['F. catus', 'Felis'], [('Felis', 'root'), ('F. catus', 'Felis')])
    """
    return lineage_graph(table, levels, MISSING_MARKS)


def lineage_graph(table: Any, levels: Sequence[str], missing: Collection[str]) -> nx.DiGraph:
    """As ``hierarchy_graph``, with the texts that count as empty cells."""
    levels = [levels] if isinstance(levels, str) else list(levels)
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"levels must name distinct columns, from coarse to fine, but it is {levels}.")
    table = pick_columns(as_pandas(table), levels, "The table")
    columns, notes = [], []
    for level in levels:
        names, remarks = _names(table[level], missing)
        columns.append(names)
        notes += [f"In the level {level!r}: {remark}" for remark in remarks]
    rows = [
        tuple((level, name) for level, name in zip(levels, row, strict=True) if name)
        for row in zip(*columns, strict=True)
    ]
    paths = list(dict.fromkeys(row[:depth] for row in rows for depth in range(len(row) + 1)))
    ids = _ids(paths)
    split = [name for (_, name), count in Counter(path[-1] for path in paths[1:]).items() if count > 1]
    if split:
        notes.append(f"{len(split)} name(s) stand under several parents, and are a node under each: {some(split)}.")
    if split and len(set(columns[0]) - {""}) > len(set(columns[-1]) - {""}):
        notes.append(
            Caveat(
                Risk.INPUT,
                f"{levels[0]!r} has more names than {levels[-1]!r}.",
                "Check that the levels run from coarse to fine.",
            )
        )
    graph = nx.DiGraph(hierarchy=True, rows=[ids[row] for row in rows], lineage_notes=notes)
    for path in paths:
        lineage = [(levels.index(level), id_key(name)) for level, name in path]
        graph.add_node(ids[path], **{LINEAGE: json.dumps(lineage)})
    graph.add_edges_from((ids[path], ids[path[:-1]]) for path in paths[1:])
    return graph


def names_in(lineage: str) -> list[str]:
    """From coarse to fine. A lineage is recorded as JSON: the number of each level, with the name at that level."""
    return [name for _, name in json.loads(lineage)]


def ids_by_lineage(
    lineages: Mapping[Hashable, str], known: Mapping[Hashable, str], taken: Iterable[Hashable]
) -> dict[Hashable, Hashable]:
    """For each node the id of the known node with its lineage, or else an id that is not ``taken``."""
    by_lineage = {lineage: node for node, lineage in reversed(list(known.items()))}
    old = set(map(id_key, taken))
    used = old | set(map(id_key, lineages))
    ids = {}
    for node, lineage in lineages.items():
        if lineage in by_lineage:
            ids[node] = node if known.get(node) == lineage else by_lineage[lineage]
        elif id_key(node) not in old:
            ids[node] = node
        else:
            path = "/".join(names_in(lineage))
            while path in used:
                path = f"root/{path}"
            used.add(path)
            ids[node] = path
    return ids


def _names(column: pd.Series, missing: Collection[str]) -> tuple[list[str], list[str]]:
    """Each cell's name, in one spelling, and notes."""
    codes, cells = pd.factorize(column)
    check_exact(cells.to_numpy())
    # A gap turns a column of whole numbers into floats.
    texts = [cell.strip(BLANKS) if isinstance(cell, str) else str(id_key(cell)) for cell in cells]
    marks = [text for text in dict.fromkeys(texts) if text in missing]
    nodes, numbers, notes = merge_spellings(["" if text in marks else text for text in texts])
    if marks:
        notes.append(f"{some(marks)} counts as an empty cell. If it is a name, spell it in another way.")
    return np.array([*nodes[numbers], ""], object)[codes].tolist(), notes


def _ids(paths: list[_Path]) -> dict[_Path, str]:
    """The shortest of three spellings that no other node shares."""
    ids = {path: path[-1][1] if path else "root" for path in paths}
    for spell in (lambda path: "/".join(name for _, name in path), repr):
        counts = Counter(map(id_key, ids.values()))
        ids = {path: name if counts[id_key(name)] == 1 or not path else spell(path) for path, name in ids.items()}
    return ids
