"""Edge lists, with or without a header, and GraphML. Node ids stay text."""

import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from .._messages import some
from ._grid import Grid, Reading, read_grid, trimmed
from ._numbers import is_number
from ._tables import Table, loose, table_below
from ._text import check_size, read_bytes

_GRAPHML_LIMIT = 64 << 20
# Each pair names the two ends. In a hierarchy, edges run from the first to the second.
_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("child", "parent"),
    ("child", "ancestor"),
    ("src", "dst"),
    ("origin", "destination"),
    ("node1", "node2"),
    ("id1", "id2"),
)


class Edges(NamedTuple):
    source: Any  # an edge DataFrame or a networkx graph
    nodes: pd.Index
    notes: list[str]


def read_edges(path: Path, reading: Reading, weight: str | None = None, known: Collection[str] = ()) -> Edges:
    """``known`` holds node ids from elsewhere, which help to tell a first edge from a header."""
    data = read_bytes(path)
    if b"<graphml" in data[:4000].replace(b"\0", b""):
        return _graphml(data, path, weight)
    grid = read_grid(path, Reading(reading.encoding, reading.decimal), data)
    _drop_comments(grid)
    table = table_below(grid, _header(grid, known), reading)
    names: Sequence[str] = next((pair for pair in _ENDS if all(map(table.find, pair))), ())
    weight = weight or table.find("weight")
    others = [c for c in table.cells.columns if loose(c) != loose(weight or "") and table.cells[c].any()]
    if not names:
        # A first column without a name holds the row numbers that pandas and R write.
        names = others[1:3] if others[:1] == ["column 1"] and len(others) > 2 else others[:2]
        table.notes.append(f"The ends of the edges were taken from the columns {some(names)}.")
    if len(names) < 2:
        raise ValueError(f"{path} needs two columns of node ids, such as source and target, but has {some(others)}.")
    edges = pd.DataFrame({"source": table.text(names[0]), "target": table.text(names[1])})
    if weight:
        edges["weight"] = table.numbers(weight)
    edges = _complete(edges, table)
    if unused := [column for column in others if loose(column) not in map(loose, names)]:
        table.notes.append(f"The edge column(s) {some(unused)} are not used. Pass --weight to use one as weights.")
    nodes = pd.Index(pd.unique(edges[["source", "target"]].to_numpy().ravel()))
    return Edges(edges, nodes, table.notes)


def _drop_comments(grid: Grid) -> None:
    """Between spaces any ``#`` opens a comment. Between other separators an id such as ``#tag`` stays."""
    if grid.delimiter == " ":
        grid.rows = [_spaced_cells(row) for row in grid.rows]
    width = Counter(map(len, grid.rows)).most_common(1)[0][0]
    opening = [bool(row) and row[0].startswith(("#", "%")) for row in grid.rows]
    comments = [
        not row or (flag and (len(row) != width or row[0][1:2] in ("", " ") or sum(opening) == 1))
        for row, flag in zip(grid.rows, opening, strict=True)
    ]
    if any(comments):
        grid.notes.append(f"{sum(comments)} comment line(s) of {grid.path.name} were skipped.")
    grid.keep([not comment for comment in comments])
    if not grid.rows:
        raise ValueError(f"{grid.path} holds only comments, and no edges. Check that it was saved whole.")


def _spaced_cells(row: list[str]) -> list[str]:
    end = next((i for i, cell in enumerate(row) if cell.startswith("#" if i else ("#", "%"))), len(row))
    if end > 2 and row[2].startswith("{"):  # networkx writes each edge's attributes as a dictionary
        weight = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", " ".join(row[2:end]))
        return [*row[:2], weight[1] if weight else "1"]
    return row[:end]


def _header(grid: Grid, known: Collection[str]) -> int:
    """The row of the column names. A file without one is given one."""
    for i, row in enumerate(grid.rows[:50]):
        if any(set(pair) <= set(map(loose, row)) for pair in _ENDS):
            return i
    width = Counter(sum(map(bool, row)) for row in grid.rows).most_common(1)[0][0]
    if width < 2:
        raise ValueError(f"Each line of {grid.path} needs two node ids, but most have one. Check its separator.")
    start = next((i for i, row in enumerate(grid.rows) if sum(map(bool, row)) > 1), 0)
    first, rest = grid.rows[start], grid.rows[start + 1 :]
    if not _is_edge(first, rest, known, grid.delimiter):
        return start
    size = max(j for row in grid.rows for j, cell in enumerate(row) if cell) + 1
    weighted = size == 3 and is_number(first[-1] if len(first) < 3 else first[2])
    grid.notes.append(
        f"{grid.path.name} has no header" + ("; its third column gives the weights." if weighted else ".")
    )
    extra = ["weight"] if weighted else [""] * (size - 2)
    grid.rows.insert(start, ["source", "target", *extra])
    grid.lines.insert(start, 0)
    return start


def _is_edge(first: list[str], rest: list[list[str]], known: Collection[str], delimiter: str | None) -> bool:
    elsewhere = {cell for row in rest for cell in row[:2]}.union(known) - {""}
    if not first[0] or ("weight" in map(loose, first[2:])):
        return False
    if elsewhere.intersection(first[:2]):
        return True
    for j, cell in enumerate(first):
        if rest and all(len(row) > j and is_number(row[j]) for row in rest[:100]):
            return is_number(cell)
    return delimiter == " "


def _complete(edges: pd.DataFrame, table: Table) -> pd.DataFrame:
    gaps = ((edges == "") | edges.isna()).to_numpy()
    if gaps.any():
        row, column = np.argwhere(gaps)[0]
        # The root of a child-parent table has no parent.
        roots = gaps[:, 1] & ~gaps[:, 0] & edges["source"].isin(edges["target"]).to_numpy()
        if (gaps.any(1) & ~roots).any():
            raise ValueError(
                f"Line {edges.index[row]} of {table.path} has no {edges.columns[column]}. "
                f"Fill in or remove the {int(gaps.any(1).sum())} such line(s)."
            )
        table.notes.append(f"{int(roots.sum())} line(s) of {table.path.name} name a node but no edge.")
    return edges[~gaps.any(1)]


def _graphml(data: bytes, path: Path, weight: str | None) -> Edges:
    import networkx as nx

    check_size(path, len(data), _GRAPHML_LIMIT)
    try:
        graph = nx.read_graphml(io.BytesIO(data), node_type=trimmed)
    except (ParseError, nx.NetworkXError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is not readable GraphML ({error}). Export it again.") from None
    attributes = {name for *_, values in graph.edges(data=True) for name in values} - {"id"}
    name = next((name for name in sorted(attributes) if loose(name) == loose(weight or "weight")), None)
    if weight and name is None:
        raise ValueError(f"The edges of {path} have no attribute {weight!r}. They have {some(attributes) or 'none'}.")
    default = graph.graph.get("edge_default", {}).get(name, 1.0)
    for *_, values in graph.edges(data=True):
        values["weight"] = values.get(name, default)
    unused = sorted(attributes - {name})
    note = f"The edge attribute(s) {some(unused)} are not used. Pass --weight to use one as weights."
    graph.graph.clear()
    return Edges(graph, pd.Index(list(graph)), [note] * bool(unused))
