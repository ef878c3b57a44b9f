"""Adjacency matrices in files: as a grid of cells, and in the Matrix Market format."""

import io
import re
from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from scipy import sparse

from ...support._ids import among, id_key
from ..graphs._edge_list import EdgeList, check_node_count
from ..graphs._matrices import from_dense, from_labelled, from_sparse, is_adjacency, one_sided, shares_labels
from ..graphs._sides import EDGE_COLUMNS, from_rectangle
from ..tables._grid import Grid
from ..tables._numbers import is_missing, is_number
from ..tables._options import Reading
from ..tables._tables import Table

# By the number of the first node.
NUMBERING_NOTES = {
    first: f"The matrix has no labels, so its rows are taken for the nodes {first}, {first + 1}, {first + 2} and so on."
    for first in (0, 1)
}
_COLUMNS_FOLLOW = "The matrix's columns are numbered on from its last row."
_BANNER = re.compile(r"%+\s*MatrixMarket\s+matrix\s+(\w+)\s+(\w+)\s+([\w-]+)", re.IGNORECASE)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SAMPLE = 50  # the rows that decide whether cells are numbers
_TITLE_ROWS = 10  # the most lines that may stand above and below a matrix


def first_number(count: int, known: Collection[Hashable], default: int) -> int:
    """Rows without labels count from zero or from one, as the node table does."""
    has_zero, has_one, has_last = among(["0", "1", str(count)], known)
    return 0 if has_zero else 1 if has_one or has_last else default


def _numbered(edges: EdgeList, known: Collection[Hashable], default: int) -> EdgeList:
    first = first_number(len(edges.nodes), known, default)
    return replace(edges, nodes=(edges.nodes + first).astype(str)).noting(NUMBERING_NOTES[first])


def is_matrix_market(head: str) -> bool:
    return re.search(r"(?im)^%+\s*MatrixMarket\b", head[:4000]) is not None


def read_matrix_market(text: str, path: Path, known: Collection[Hashable], bipartite: bool) -> EdgeList:
    from scipy.io import mmread

    banner = _BANNER.search(text)
    if banner is None:
        raise ValueError(f"{path} is a Matrix Market file, but its first line names no kind of matrix. Mend that line.")
    layout, field, symmetry = (word.lower() for word in banner.groups())
    if field == "complex":
        raise ValueError(f"{path} is a Matrix Market file of complex numbers, but weights are strengths. Make it real.")
    lines = {i: " ".join(line.split()) for i, line in enumerate(text.split("\n"), 1)}
    lines = {i: line for i, line in lines.items() if line and not line.startswith(("%", "#"))}
    _check_entries(lines, layout, field, path, bipartite)
    # scipy would cut the decimals off entries that are declared to be integers.
    header = f"%%MatrixMarket matrix {layout} {'pattern' if field == 'pattern' else 'real'} {symmetry}"
    try:
        matrix = mmread(io.BytesIO("\n".join([header, *lines.values(), ""]).encode()))
    except (ValueError, OverflowError, IndexError) as error:
        raise ValueError(f"{path} is not a whole Matrix Market file ({error}). Export it again.") from None
    if bipartite and (edges := from_rectangle(sparse.coo_array(matrix))):
        return _numbered(replace(edges, notes=(_COLUMNS_FOLLOW,)), known, default=1)
    return _numbered(from_sparse(sparse.coo_array(matrix)), known, default=1)


def _check_entries(lines: dict[int, str], layout: str, field: str, path: Path, bipartite: bool) -> None:
    """scipy reads a line only as far as it understands it, and reserves whatever size the file declares."""
    is_array = layout == "array"
    size = re.fullmatch(r"(\d+) (\d+)" if is_array else r"(\d+) (\d+) (\d+)", next(iter(lines.values()), ""))
    if size is None:
        raise ValueError(f"{path} is a Matrix Market file without a line that gives its size. Export it again.")
    rows, columns = int(size[1]), int(size[2])
    if rows != columns and not bipartite:
        raise ValueError(
            f"An adjacency matrix is square, but {path} has {rows} rows and {columns} columns. If those are two "
            "kinds of node, pass --bipartite."
        )
    check_node_count(max(rows, columns))
    least = (rows * (rows - 1) // 2 if rows == columns else rows * columns) if is_array else int(size[3])
    if len(lines) - 1 < least:
        raise ValueError(f"{path} has {len(lines) - 1} entries, fewer than it declares. Check that it was saved whole.")
    entry = re.compile(_NUMBER if is_array else r"\d+ \d+" if field == "pattern" else rf"\d+ \d+ {_NUMBER}")
    for i, line in list(lines.items())[1:]:
        if not entry.fullmatch(line):
            raise ValueError(
                f"Line {i} of {path}, {line[:60]!r}, is no entry of a {field} Matrix Market file. Mend it."
            )


def matrix_in_grid(grid: Grid, reading: Reading, known: Collection[Hashable]) -> EdgeList | None:
    """The graph, if the cells are an adjacency matrix, with labels on both sides, on one, or on none."""
    if len(grid.rows) > 2 * max(map(len, grid.rows)) + _TITLE_ROWS:
        return None
    wide = [i for i, row in enumerate(grid.rows) if sum(map(bool, row)) > 1]
    if len(wide) < 2:
        return None
    top = {id_key(cell) for cell in grid.rows[wide[0]]}
    # In a triangular matrix, a row may hold nothing but its label.
    kept = [i for i, row in enumerate(grid.rows) if wide[0] <= i <= wide[-1] or (i > wide[0] and id_key(row[0]) in top)]
    rows = [grid.rows[i] for i in kept]
    width = max(j for row in rows for j, cell in enumerate(row) if cell) + 1
    cells = pd.DataFrame([(row + [""] * width)[:width] for row in rows], [grid.lines[i] for i in kept], dtype=object)
    cells = cells.loc[:, (cells != "").any()]
    edges = _by_layout(cells, Table(grid.path, cells, grid.delimiter, reading.decimal, []), known)
    if edges is None:
        return None
    skipped = len(grid.rows) - len(kept)
    notes = [f"{skipped} line(s) above or below the matrix were skipped."] if skipped else []
    return edges.noting(*grid.notes, f"{grid.path.name} was read as an adjacency matrix.", *notes)


def rectangle_in_grid(grid: Grid, reading: Reading, known: Collection[Hashable]) -> EdgeList | None:
    """The graph, if the cells link one side's nodes to the other's, with labels on both sides or on none."""
    first = next((i for i, row in enumerate(grid.rows) if sum(map(bool, row)) > 1), 0)
    rows = grid.rows[first:]
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell), default=1)
    cells = pd.DataFrame([(row + [""] * width)[:width] for row in rows], grid.lines[first:], dtype=object)
    table, top = Table(grid.path, cells, grid.delimiter, reading.decimal, []), cells.iloc[0].tolist()
    notes = [*grid.notes, f"{first} line(s) above the matrix were skipped."] if first else grid.notes
    if all(map(is_number, top)) and _all_numeric(cells):
        edges = from_rectangle(_values(cells, table))
        return edges and _numbered(replace(edges, notes=(*notes, _COLUMNS_FOLLOW)), known, default=0)
    side = cells.iloc[1:, 0]
    if width <= EDGE_COLUMNS and top[0]:
        return None
    if side.isin(["0", ""]).sum() > max(1, len(side) / 5):  # no ids are so often zero
        raise ValueError(f"{grid.path} seems to be a matrix whose first column holds no labels. Put the rows' there.")
    if not _mostly_numeric(cells.iloc[1:, 1:]):
        return None
    columns = top[1:] if top[-1] else top[:-1]  # R writes no corner cell
    edges = from_rectangle(pd.DataFrame(_values(cells.iloc[1:, 1:], table), side.tolist(), columns))
    return edges and edges.noting(*notes)


def _by_layout(cells: pd.DataFrame, table: Table, known: Collection[Hashable]) -> EdgeList | None:
    top, side = [str(cell) for cell in cells.iloc[0]], [str(cell) for cell in cells.iloc[:, 0]]
    # R writes no corner cell, and Parquet stores the row labels last.
    labels_above = top[1:] if top[-1] else top[:-1]
    last = [str(cell) for cell in cells.iloc[1:, -1]]
    has_corner = not top[-1] or not is_number(top[0]) or len(top) > 4
    if has_corner and _are_labels(side[1:], labels_above) and _mostly_numeric(cells.iloc[1:, 1:]):
        return from_labelled(_values(cells.iloc[1:, 1:], table), side[1:], labels_above)
    if not is_number(top[-1]) and _are_labels(last, top[:-1]) and _mostly_numeric(cells.iloc[1:, :-1]):
        return from_labelled(_values(cells.iloc[1:, :-1], table), last, top[:-1])
    layouts = [(cells, None), (cells.iloc[1:], top), (cells.iloc[:, 1:], side)]
    if not (top[0] and top[-1]) and labels_above == list(map(str, range(len(top) - 1))):  # as pandas numbers them
        layouts.insert(0, (cells.iloc[1:, 1:], side[1:]))
    for body, labels in layouts:
        distinct = labels is None or len(set(labels) - {""}) == len(labels)
        if len(body) == body.shape[1] and distinct and _all_numeric(body):
            values = _values(body, table)
            if is_adjacency(values):
                return _numbered(from_dense(values), known, default=0) if labels is None else one_sided(values, labels)
    return None


def _are_labels(rows: list[str], columns: list[str]) -> bool:
    """The first row and column of a matrix without labels share their values too, but repeat them."""
    return (
        4 * len(set(columns)) > 3 * len(columns) and 4 * len(set(rows)) > 3 * len(rows) and shares_labels(rows, columns)
    )


def _mostly_numeric(body: pd.DataFrame) -> bool:
    """A stray word among the numbers is reported later, by its line."""
    cells = [cell for cell in body.iloc[:_SAMPLE].to_numpy().ravel() if cell]
    return 4 * sum(map(_is_entry, cells)) > 3 * len(cells)


def _all_numeric(body: pd.DataFrame) -> bool:
    return all(map(_is_entry, body.iloc[:_SAMPLE].to_numpy().ravel()))


def _is_entry(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _values(body: pd.DataFrame, table: Table) -> Annotated[np.ndarray, "n m"]:
    """All cells as one column, so that one decimal mark holds for them."""
    column = pd.DataFrame({"entries": body.to_numpy().ravel()}, body.index.repeat(body.shape[1]), dtype=object)
    return replace(table, cells=column).numbers("entries").reshape(body.shape)
