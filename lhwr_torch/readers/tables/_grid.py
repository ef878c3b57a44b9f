"""Any supported file as a grid of trimmed text cells, before anything is taken for a header or a number."""

from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from ._delimited import split_text
from ._options import Reading
from ._parquet import parquet_rows
from ._refused_formats import is_parquet, is_xlsx, refuse_other_text
from ._text import decode, read_bytes
from ._workbook import workbook_rows


@dataclass
class Grid:
    path: Path
    rows: list[list[str]]
    lines: list[int]  # where each row starts in the file
    delimiter: str | None  # None where the format has none
    notes: list[str] = field(default_factory=list)
    typed: bool = False  # the file tells numbers from text, and its numbers are StoredNumber cells
    has_schema: bool = False  # line 0 holds the column names and every other line is data, so nothing is guessed
    categorical: dict[str, list[str]] = field(default_factory=dict)  # by column, the levels that the file declares

    def keep(self, wanted: list[bool]) -> None:
        self.rows = [row for row, flag in zip(self.rows, wanted, strict=True) if flag]
        self.lines = [line for line, flag in zip(self.lines, wanted, strict=True) if flag]


def read_grid(path: Path, reading: Reading, data: bytes | None = None) -> Grid:
    """The content decides the format, whatever the extension."""
    data = read_bytes(path) if data is None else data
    if is_parquet(data):
        grid = _parquet(data, path)
    elif is_xlsx(data):
        grid = _workbook(data, path, reading.sheet)
    else:
        grid = _delimited(data, path, reading.encoding)
    if not grid.rows:
        raise ValueError(f"{path} is empty. Check that it was saved whole.")
    return grid


def _parquet(data: bytes, path: Path) -> Grid:
    _require("pyarrow", "parquet", path)
    rows, categorical = parquet_rows(data, path)
    return Grid(path, rows, list(range(len(rows))), None, typed=True, has_schema=True, categorical=categorical)


def _workbook(data: bytes, path: Path, sheet: str | None) -> Grid:
    _require("openpyxl", "excel", path)
    rows, notes = workbook_rows(data, path, sheet)
    return Grid(path, list(rows.values()), list(rows), None, notes, typed=True)


def _delimited(data: bytes, path: Path, encoding: str | None) -> Grid:
    text, notes = decode(data, path, encoding)
    refuse_other_text(text, path)
    split = split_text(text, path)
    grid = Grid(path, split.rows, split.lines, split.delimiter, notes + split.notes)
    grid.keep([any(row) for row in grid.rows])
    return grid


def _require(package: str, extra: str, path: Path) -> None:
    if find_spec(package) is None:
        raise ValueError(f"Reading {path} needs {package}. Install it, or this package's extra [{extra}].")
