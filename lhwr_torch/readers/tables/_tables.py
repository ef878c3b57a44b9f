"""A table of text cells: find its header, name its columns, and read one as numbers when asked."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd

from ...support._messages import some, suggestion
from ._cells import UncomputedFormula
from ._grid import Grid, read_grid
from ._numbers import StoredNumber, decimal_marks, is_missing, is_number, number, opens_comment, resembles_number
from ._options import Reading

HEADER_WITHIN = 50
_SAMPLE = 2000
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt", re.IGNORECASE)


@dataclass(eq=False)
class Table:
    path: Path
    cells: pd.DataFrame  # text, indexed by the line of the file
    delimiter: str | None
    decimal: str | None
    notes: list[str]
    typed: bool = False  # these two are as in Grid
    categorical: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, name: str) -> str | None:
        """The column of this name, or else the one that differs from it only in case and spacing."""
        columns = self.cells.columns.tolist()
        found = [c for c in columns if c == name] or [c for c in columns if loose(c) == loose(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0] if found else None

    def text(self, name: str) -> pd.Series:
        if (column := self.find(name)) is None:
            raise ValueError(f"{self.path} has no column {name!r}. {suggestion(name, self.cells.columns)}")
        if self.typed:
            self._check_computed(column)
        return self.cells[column]

    def levels(self, name: str) -> list[str]:
        return self.categorical.get(self.find(name) or "", [])

    def is_numeric(self, name: str) -> bool:
        return self.find(name) not in self.categorical and _mostly_numbers(self.text(name).unique()[:_SAMPLE])

    def numbers(self, name: str) -> Annotated[np.ndarray, "n"]:
        """NaN where a cell is empty or says that its value is missing."""
        column = self.text(name)
        stored = np.array([isinstance(cell, StoredNumber) for cell in column.to_numpy()], bool)
        codes, spellings = pd.factorize(column[~stored])
        decimal = self.decimal or self._decimal_of(name, spellings[:_SAMPLE])
        parsed = [number(cell, decimal) for cell in spellings]
        values = np.empty(len(column))
        values[stored] = [cell.value for cell in column[stored]]
        values[~stored] = np.array([np.inf if value is None else value for value in parsed], float)[codes]
        bad = np.isinf(values)
        if bad.any():
            raise ValueError(
                f"Line {column.index[bad][0]} of {self.path} has {column[bad].iloc[0]!r} in column {name!r}, which is "
                f"no finite number with the decimal mark {decimal!r}. Mend or empty the {int(bad.sum())} such cell(s)."
            )
        from_text = np.flatnonzero(~stored & ~np.isnan(values))
        if self.typed and len(from_text):
            self.notes.append(
                f"{len(from_text)} cell(s) in column {name!r} of {self.path.name} are stored as text, and were read "
                f"as numbers, such as {column.iloc[from_text[0]]!r} as {values[from_text[0]]:.15g}."
            )
        return values

    def _check_computed(self, column: str) -> None:
        for line, cell in self.cells[column].items():
            if isinstance(cell, UncomputedFormula):
                raise ValueError(
                    f"Line {line} of {self.path} has the formula {cell!r} in column {column!r}, but not its result. "
                    "Open the file in a spreadsheet program, let it recalculate, and save it."
                )

    def _decimal_of(self, name: str, cells: Collection[str]) -> str:
        marks = decimal_marks(cells)
        either = [cell for cell in cells if is_number(cell) and number(cell, ".") != number(cell, ",")]
        if not either or len(marks) == 1:
            return marks.pop() if marks else "."
        if self.delimiter is None and "," not in self._marks and not any("," in cell for cell in either):
            return "."
        if not marks and len(self._marks) == 1:
            (mark,) = self._marks
            if mark == "," or "," in either[0]:
                self.notes.append(
                    f"In column {name!r}, {either[0]!r} was read as {number(either[0], mark):.15g}, since other "
                    f"columns have the decimal mark {mark!r}. If that is wrong, remove the thousands separators."
                )
            return mark
        if marks or (self.delimiter != ";" and not self._marks and not any("," in cell for cell in either)):
            return "."
        raise ValueError(
            f"In column {name!r} of {self.path}, {either[0]!r} may hold a decimal mark or a thousands separator. "
            "Say which mark is the decimal one, with --decimal . or --decimal ,"
        )

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(self.cells.iloc[:_SAMPLE].to_numpy().ravel())


def loose(name: str) -> str:
    return re.sub(r"\s+", " ", name).casefold()


def read_table(path: Path, wanted: Collection[str], reading: Reading) -> Table:
    """``wanted`` names columns that the caller expects, which tells the header from title rows."""
    grid = read_grid(path, reading)
    header = 0 if grid.has_schema else _header(grid, set(map(loose, wanted)))
    return table_below(grid, header, reading)


def _header(grid: Grid, names: set[str]) -> int:
    top = [list(map(loose, row)) for row in grid.rows[:HEADER_WITHIN]]
    hits = [len(names.intersection(row)) for row in top]
    if not max(hits):
        filled = [sum(map(bool, row)) for row in top]
        return next((i for i, n in enumerate(filled) if 2 * n > max(filled)), 0)
    header = hits.index(max(hits))
    # A name that is merged down a header of several rows stands in each of them, and the data start below the last.
    places = [[(j, cell) for j, cell in enumerate(row) if cell in names] for row in top]
    may_be_merged = grid.typed and not all(is_number(cell) for _, cell in places[header])
    while may_be_merged and header + 1 < len(top) and places[header + 1] == places[header]:
        header += 1
    return header


def table_below(grid: Grid, header: int, reading: Reading) -> Table:
    """The table whose column names stand in row ``header`` of the grid."""
    path = grid.path
    if grid.has_schema:
        names = grid.rows[0]
        grid.keep([line > 0 for line in grid.lines])
    else:
        names = _keep_data(grid, header)
    if not grid.rows:
        raise ValueError(f"{path} has a header, {some(names)}, but no rows. Check that it was saved whole.")
    for i, row in enumerate(grid.rows):
        if any(row[len(names) :]):
            raise _too_wide(grid, i, len(names))
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if short := [line for line, row in zip(grid.lines, grid.rows, strict=True) if len(row) < named]:
        grid.notes.append(f"Line(s) {some(short)} of {path.name} end early; their last cells count as empty.")
    rows = [row if len(row) == len(names) else (row + [""] * len(names))[: len(names)] for row in grid.rows]
    columns = [str(name) or f"column {i + 1}" for i, name in enumerate(names)]
    cells = pd.DataFrame(rows, grid.lines, columns, dtype=object)
    return Table(path, cells, grid.delimiter, reading.decimal, grid.notes, grid.typed, grid.categorical)


def _keep_data(grid: Grid, header: int) -> list[str]:
    """Leave only the rows of data in a grid that a person may have laid out, and return the column names."""
    names = grid.rows[header]
    if header:
        grid.notes.append(f"{header} line(s) above the header of {grid.path.name} were skipped.")
    grid.keep([i > header for i in range(len(grid.rows))])
    if not all(map(is_number, filter(None, names))):  # data may well equal a header of numbers
        if repeats := [line for line, row in zip(grid.lines, grid.rows, strict=True) if row == names]:
            grid.notes.append(f"Line(s) {some(repeats)} of {grid.path.name} were skipped as they repeat the header.")
        grid.keep([row != names for row in grid.rows])
    if grid.rows and all(len(row) == len(names) + 1 for row in grid.rows) and any(row[-1] for row in grid.rows):
        if grid.delimiter not in (" ", "\t"):
            raise _too_wide(grid, 0, len(names))
        names = ["", *names]  # R writes no name above its row names.
    _drop_annotations(grid, len(names))
    return names


def _too_wide(grid: Grid, row: int, width: int) -> ValueError:
    return ValueError(
        f"Line {grid.lines[row]} of {grid.path} has {len(grid.rows[row])} cells, but the header has {width}. "
        f"Put cells that contain {grid.delimiter!r} in quotation marks."
    )


def _drop_annotations(grid: Grid, width: int) -> None:
    """Leave out comments, a row of units under the header, and totals and footnotes at the end."""
    rows = grid.rows
    reasons = {i: "a comment" for i, row in enumerate(rows) if len(row) < width and opens_comment(row[0])}
    sample = [row for row in rows[1:200] if len(row) >= width]
    numeric = [j for j in range(width) if _mostly_numbers([row[j] for row in sample])]
    if rows and len(rows[0]) >= width and not any(isinstance(cell, UncomputedFormula) for cell in rows[0]):
        first = [rows[0][j] for j in numeric if not is_missing(rows[0][j])]
        # One word among the numbers is more likely a dirty cell, unless the row's other cells are empty.
        alone = all(is_missing(cell) for j, cell in enumerate(rows[0]) if j not in numeric)
        if numeric and (len(first) > 1 or (alone and len(numeric) < width)) and not any(map(resembles_number, first)):
            reasons[0] = "a row of units"
    for i in range(len(rows) - 1, 0, -1):
        if _TOTAL.fullmatch(next(filter(None, rows[i]), "")):
            reasons[i] = "a row of totals"
        elif len(rows[i]) == 1 < width:
            reasons[i] = "a footnote"
        else:
            break
    for reason in dict.fromkeys(reasons.values()):
        lines = sorted(grid.lines[i] for i in reasons if reasons[i] == reason)
        grid.notes.append(f"Line(s) {some(lines)} of {grid.path.name} were skipped as {reason}.")
    grid.keep([i not in reasons for i in range(len(rows))])


def _mostly_numbers(cells: Collection[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(resembles_number, present)) >= len(present)
