"""Edge lists in files, with or without a header."""

import re
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from ...support._ids import id_key
from ..graphs._arrays import from_edge_index
from ..graphs._columns import choose_columns, named_ends, plain_name
from ..graphs._edge_list import EdgeList, Origin
from ..graphs._matrices import WIDEST_EDGE_LIST
from ..graphs._tables import from_table
from ..tables._grid import Grid
from ..tables._numbers import is_number, opens_comment
from ..tables._options import Reading
from ..tables._tables import HEADER_WITHIN, loose, table_below

_TOO_FEW_TO_TELL = 5  # among so few edges, the first may equal the counts by chance


def edges_in_grid(grid: Grid, reading: Reading, origin: Origin) -> EdgeList:
    edges = _edge_index(grid)
    if edges is not None:
        return edges
    header = 0 if grid.has_schema else named_header(grid)
    if header is None:
        _drop_counts(grid)
        header, has_header = _guessed_header(grid, origin.known)
        origin = replace(origin, has_header=has_header)
    unnamed = not grid.rows[header][0] or len(grid.rows[header]) < len(grid.rows[-1])
    table = table_below(grid, header, reading)
    cells = table.cells
    if unnamed and cells.columns[0] == "column 1":
        cells = cells.rename(columns={"column 1": ""})
    if table.typed:
        columns = choose_columns(cells, origin)
        for j in (columns.source, columns.target):
            table.text(table.cells.columns[j])  # refuses formulas without results
    edges = from_table(cells, replace(origin, numbers=table.numbers))
    return replace(edges, nodes=edges.nodes.map(str)).noting(*table.notes)


def drop_comments(grid: Grid) -> None:
    """Between spaces any ``#`` opens a comment. Between other separators an id such as ``#tag`` stays."""
    if grid.delimiter == " ":
        grid.rows = [_spaced_cells(row) for row in grid.rows]
    width = Counter(map(len, grid.rows)).most_common(1)[0][0]
    opening = [bool(row) and opens_comment(row[0], "#%") for row in grid.rows]
    alone = sum(opening) == 1
    comments = [
        not row or (flag and (len(row) != width or row[0][1:2] in ("", " ") or alone))
        for row, flag in zip(grid.rows, opening, strict=True)
    ]
    if any(comments):
        grid.notes.append(f"{sum(comments)} comment line(s) of {grid.path.name} were skipped.")
    grid.keep([not comment for comment in comments])
    if not grid.rows:
        raise ValueError(f"{grid.path} holds only comments, and no edges. Check that it was saved whole.")


def named_header(grid: Grid) -> int | None:
    """The row that names the ends, or a column of parents."""
    for i, row in enumerate(grid.rows[:HEADER_WITHIN]):
        if named_ends(row):
            return i
        has_parents = any(re.fullmatch(r"parent(tax|taxon|node)?(id|name)?", plain_name(cell)) for cell in row)
        if has_parents and sum(map(bool, row)) > 1 and all(sum(map(bool, above)) < 2 for above in grid.rows[:i]):
            return i
    return None


def _spaced_cells(row: list[str]) -> list[str]:
    end = next((i for i, cell in enumerate(row) if opens_comment(cell, "#" if i else "#%")), len(row))
    if end > 2 and row[2].startswith("{"):  # networkx writes each edge's attributes as a dictionary
        weight = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", " ".join(row[2:end]))
        return [*row[:2], weight[1] if weight else "1"]
    return row[:end]


def _edge_index(grid: Grid) -> EdgeList | None:
    """Two long lines of node numbers, perhaps with the row and column numbers that pandas adds."""
    rows = grid.rows
    if len(rows) == 3 and not rows[0][0]:
        rows = [row[1:] for row in rows]
    if len(rows) == 3 and rows[0] == list(map(str, range(len(rows[0])))):
        rows = rows[1:]
    if len(rows) != 2 or not len(rows[0]) == len(rows[1]) > WIDEST_EDGE_LIST:
        return None
    if not all(re.fullmatch(r"[0-9]{1,15}(\.0+)?|[0-9]\.[0-9]+e\+0[0-9]", cell) for row in rows for cell in row):
        return None
    edges = from_edge_index(np.array(rows, float).astype(int))
    note = f"{grid.path.name} has two lines of numbers, and was read as an edge_index, with a column for each edge."
    return replace(edges, nodes=edges.nodes.astype(str)).noting(*grid.notes, note)


def _drop_counts(grid: Grid) -> None:
    """Some edge lists open with the numbers of their nodes and edges, as Matrix Market does after its banner."""
    first, rest = grid.rows[0], grid.rows[1:]
    if len(first) < 2 or first[-1] != str(len(rest)) or not first[0].isdecimal() or set(first[:-1]) != {first[0]}:
        return
    ids = {cell for row in rest for cell in row[:2]}
    unlike_an_edge = len(first) == 3 or not ids.issuperset(first)
    if len(ids) <= int(first[0]) <= 2 * len(ids) and unlike_an_edge and len(rest) > _TOO_FEW_TO_TELL:
        grid.notes.append(f"The first line of {grid.path.name} counts its nodes and edges, and is no edge.")
        grid.keep([i > 0 for i in range(len(grid.rows))])


def _guessed_header(grid: Grid, known: Collection[Hashable]) -> tuple[int, bool]:
    """The row of the column names, and whether the file has one. If not, it is given one."""
    width = Counter(sum(map(bool, row)) for row in grid.rows).most_common(1)[0][0]
    if width < 2:
        raise ValueError(f"Each line of {grid.path} needs two node ids, but most have one. Check its separator.")
    start = next(i for i, row in enumerate(grid.rows) if sum(map(bool, row)) > 1)
    first = grid.rows[start]
    if not _is_edge(first, grid.rows[start + 1 :], known, grid.delimiter):
        return start, True
    size = max(j for row in grid.rows for j, cell in enumerate(row) if cell) + 1
    grid.notes.append(f"{grid.path.name} has no header, so line {grid.lines[start]} is an edge too.")
    grid.rows.insert(start, [f"column {j + 1}" for j in range(size)])
    grid.lines.insert(start, 0)
    return start, False


def _is_edge(first: list[str], rest: list[list[str]], known: Collection[Hashable], delimiter: str | None) -> bool:
    if not first[0] or "weight" in map(loose, first[2:]):
        return False
    elsewhere = set(map(id_key, {cell for row in rest for cell in row[:2]}.union(known))) - {""}
    if elsewhere.intersection(map(id_key, first[:2])):
        return True
    for j, cell in enumerate(first):
        if rest and all(len(row) > j and is_number(row[j]) for row in rest[:100]):
            return is_number(cell)
    return delimiter == " "
