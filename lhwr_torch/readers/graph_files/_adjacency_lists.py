"""Adjacency lists: each line gives a node, and then its neighbours."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...support._ids import id_key
from ...support._messages import some
from ..graphs._columns import plain_name
from ..graphs._edge_list import EdgeList
from ..graphs._spellings import MISSING_MARKS, is_whole, with_nodes
from ..tables._cells import trimmed
from ..tables._grid import Grid
from ..tables._numbers import is_number, opens_comment

_NEIGHBORS = re.compile(r"neighbou?r|adj|friend|connect|link|(targets|children|parents)$|(target|child|parent)1$")
_BEFORE_COLON = re.compile(r"([^,;:\t]+):(?:\s+(.*))?")
_NODE = ("", "node", "id", "nodeid", "name", "vertex", "source", "from")
_HEADER_WITHIN = 5
_WIDE = 4  # in a line of more cells, a gap is no empty attribute of an edge
_SAMPLE = 2000
_WRAPPING = "[](){}'\" "


def has_colons(head: str) -> bool:
    """Whether the lines read like ``a: b, c``."""
    lines = [line for line in head.split("\n")[:-1] or [head] if line.strip() and not opens_comment(line)]
    return len(lines) > 1 and all(_BEFORE_COLON.fullmatch(line.strip()) for line in lines)


def read_colon_lists(text: str, path: Path) -> EdgeList:
    cells = []
    for number, line in enumerate(text.split("\n"), 1):
        parts = _BEFORE_COLON.fullmatch(line.strip())
        if parts and not opens_comment(line):
            cells.append([trimmed(parts[1]).strip(_WRAPPING), parts[2] or ""])
        elif line.strip() and not opens_comment(line):
            raise ValueError(f"Line {number} of {path} does not read 'node: neighbours', as the others do. Mend it.")
    return _edges(_split(cells), path, [])


def lists_in_grid(grid: Grid) -> EdgeList | None:
    """The graph, if the cells are an adjacency list, with the neighbours in a cell each or all in one."""
    cells = grid.rows
    if any("\t" in row[0] for row in cells[:_SAMPLE]):  # a tab after the node, and commas between its neighbours
        cells = [[*row[0].split("\t"), *row[1:]] for row in cells]
    start = _first_list(cells)
    rows = _without_padding(cells[start:])
    if not rows or not all(row and row[0] for row in rows):
        return None
    named = start > 0 and _names_neighbors(cells[start - 1])
    notes = [*grid.notes, f"{start} line(s) above the lists of {grid.path.name} were skipped."] if start else grid.notes
    _refuse_metis(rows, grid.path)
    if len({id_key(row[0]) for row in rows}) < len(rows):
        if not start and len({len(row) for row in rows}) > 3 and _holds_ids(rows):
            raise ValueError(
                f"The lines of {grid.path} differ in length as in an adjacency list, but some start alike. "
                "Give each node one line, or save an edge list with the columns source and target."
            )
        return None
    if max(map(len, rows)) <= 2:
        return _lists_in_one_cell(rows, named, grid.path, notes)
    if not named and _names_other_columns(cells, start):
        return None
    return _edges(rows, grid.path, notes) if _are_lists(rows, named) else None


def _lists_in_one_cell(rows: list[list[str]], named: bool, path: Path, notes: list[str]) -> EdgeList | None:
    lists = _split(rows)
    bracketed = named and all(row[-1].startswith("[") for row in rows)
    if not bracketed and not _were_lists(lists, named):
        return None
    if not named and len(lists[0]) > 1 and _stands_apart(lists):
        return _edges(lists[1:], path, [*notes, f"The line {some(rows[0])} of {path.name} was taken for a header."])
    return _edges(lists, path, notes)


def _stands_apart(rows: list[list[str]]) -> bool:
    return not set(rows[0]).intersection(cell for row in rows[1:] for cell in row if cell)


def _names_neighbors(row: list[str]) -> bool:
    """As in ``node, neighbours`` and ``node, n1, n2, n3``."""
    names = [plain_name(cell) for cell in row[1:] if cell]
    stems = {re.sub(r"[0-9]+$", "", name) for name in names}
    numbered = len(names) > 2 and len(stems) == 1 and stems != {""} and names[0][-1:] in "01" and names[1][-1:] in "12"
    return bool(names) and (_NEIGHBORS.match(names[0]) is not None or (numbered and plain_name(row[0]) in _NODE))


def _names_other_columns(rows: list[list[str]], start: int) -> bool:
    """Whether a header gives each column a name, as ``child, mother, father`` does."""
    header = rows[max(start - 1, 0)]
    widths = {len(row) for row in rows[max(start, 1) :]}
    spans = len(header) >= max(widths, default=0) or widths == {len(header) + 1}  # R gives its row names no header
    if sum(map(bool, header)) < 2 or not spans or any(map(is_whole, header)):
        return False
    return start > 0 or _stands_apart(rows)


def _first_list(rows: list[list[str]]) -> int:
    """Past a header or a title, which share no id with the lines below."""
    for i, row in enumerate(rows[:_HEADER_WITHIN]):
        below = {cell for later in rows[i + 1 : _SAMPLE] for cell in later} - {""}
        if not row[0] and row[1:] == list(map(str, range(len(row) - 1))):  # the column numbers of pandas
            return i + 1
        if below.intersection(row):
            return i
        if _names_neighbors(row):
            return i + 1
        words_above_numbers = 2 * sum(map(is_whole, below)) > len(below) and not any(map(is_whole, row))
        if not words_above_numbers and not _is_title(row, rows[i + 1 : _SAMPLE]):
            return i
    return 0


def _is_title(row: list[str], later: list[list[str]]) -> bool:
    """A cell by itself may also be a node without links, unless it is wordier than any name or a header follows."""
    lists = [other for other in later if any(other[1:])]
    if any(row[1:]) or not lists:
        return False
    above_header = _names_neighbors(lists[0]) and _stands_apart(lists)
    return above_header or len(row[0].split()) > max(len(other[0].split()) for other in lists) + 1


def _without_padding(rows: list[list[str]]) -> list[list[str]]:
    """Short lines may be filled up with empty cells, or with a mark such as NA that has no line of its own."""
    padding = {"", *MISSING_MARKS} - {row[0] for row in rows if row[0]}
    if max(map(len, rows), default=0) <= 2 or len(set(map(len, rows))) > 1:
        padding = {""}
    lengths = [max((j for j, cell in enumerate(row) if cell not in padding), default=0) + 1 for row in rows]
    cut = [row[:length] for row, length in zip(rows, lengths, strict=True)]
    return [[row[0], *filter(None, row[1:])] if len(row) > _WIDE else row for row in cut]


def _split(rows: list[list[str]]) -> list[list[str]]:
    """Spaces separate neighbours only where nothing else does, and no node has one in its name."""
    cells = [row[1] if len(row) > 1 else "" for row in rows]
    marked = any(re.search("[,;|]", cell) for cell in cells) or any(" " in row[0] for row in rows)
    pieces = (re.split("[,;|]" if marked else r"\s+", cell) for cell in cells)
    stripped = ([name.strip(_WRAPPING) for name in names] for names in pieces)
    return [[row[0], *filter(None, names)] for row, names in zip(rows, stripped, strict=True)]


def _were_lists(rows: list[list[str]], named: bool) -> bool:
    """Whether cells that fall into pieces were lists of nodes, and not names such as ``Oak, red``."""
    heads = {id_key(row[0]) for row in rows}
    pieces = [id_key(name) for row in rows if len(row) > 2 for name in row[1:]]
    known = sum(piece in heads for piece in pieces)
    plain_heads = not any(re.search("[,;|]", row[0]) for row in rows)
    return bool(pieces) and ((named and plain_heads) or 4 * known > 3 * len(pieces))


def _holds_ids(rows: list[list[str]]) -> bool:
    """Whether the cells past the second are of a kind with the first two, and no weights or labels."""
    further = {cell for row in rows for cell in row[2:]}
    if all(is_whole(row[0]) for row in rows):
        return all(map(is_whole, further))
    ids = {cell for row in rows for cell in row[:2]}
    return "" not in further and not any(is_number(cell) and cell not in ids for cell in further)


def _are_lists(rows: list[list[str]], named: bool) -> bool:
    if not _holds_ids(rows):
        return False
    lists = {id_key(row[0]): [id_key(cell) for cell in row[1:]] for row in rows}
    pairs = {(node, other) for node, others in lists.items() for other in others}
    count = sum(map(len, lists.values()))
    if len(pairs) < 0.9 * count:  # the rows of a matrix repeat their values
        return False
    further = {other for others in lists.values() for other in others[1:]}
    listed = lists.keys() | {others[0] for others in lists.values() if others}
    share_listed = len(further & listed) / len(further)
    reached = {other for _, other in pairs}
    is_tree = len(reached) == count and len(lists.keys() - reached) == 1 and share_listed > 0
    mutual = all((other, node) in pairs for node, other in pairs)
    if len({len(row) for row in rows}) > 1:
        return named or share_listed >= 0.5 or is_tree or len(set(map(len, rows))) > 3
    # With lines of one length, whole numbers past the second may be weights.
    if mutual or (is_tree and len(rows) > 2) or (named and share_listed == 1):
        return True
    if not is_whole(rows[0][0]):
        return share_listed == 1
    # Row numbers hold every small id by chance, but their columns of neighbours would reach few of them.
    reach = min(len(set(column)) for column in zip(*lists.values(), strict=True))
    return len(rows[0]) > 3 and share_listed == 1 and 5 * reach > 2 * len(rows) and not any(a == b for a, b in pairs)


def _refuse_metis(rows: list[list[str]], path: Path) -> None:
    """Its first line counts the nodes and links, and each other line lists neighbours without naming their node."""
    if len(rows[0]) in (2, 3) and all(cell.isdecimal() for cell in rows[0]) and len(set(map(len, rows[1:]))) > 1:
        nodes, links = int(rows[0][0]), int(rows[0][1])
        if len(rows) - 1 <= nodes and sum(map(len, rows[1:])) in (2 * links, 4 * links):
            raise ValueError(
                f"{path} is a METIS file, which is not read. Save the graph as an edge list or as GraphML."
            )


def _edges(rows: list[list[str]], path: Path, notes: list[str]) -> EdgeList:
    codes, spellings = pd.factorize(np.array([str(cell) for row in rows for cell in row], object))
    lengths = np.array([len(row) for row in rows])
    starts = np.cumsum(lengths) - lengths
    ends = np.stack([codes[starts].repeat(lengths - 1), np.delete(codes, starts)], 1)
    note = f"{path.name} was read as an adjacency list: each line gives a node, and then its neighbours."
    marks = sorted(set(MISSING_MARKS).intersection(spellings) - {row[0] for row in rows})
    doubts = [f"{some(marks)} counts as a node. If it stands for a missing id, remove it."] if marks else []
    if alone := [name for name in np.delete(spellings, ends.ravel()) if not is_whole(name)]:
        doubts.append(f"{some(alone)} count(s) as a node without links. If that is a title or a footnote, remove it.")
    return with_nodes(EdgeList(pd.Index([]), ends, notes=(*notes, note, *doubts)), spellings.tolist())
