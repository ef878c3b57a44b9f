"""Any supported file as a grid of trimmed text cells, before anything is taken for a header or a number."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from .._messages import suggestion
from ._text import check_size, decode, read_bytes

_DELIMITERS = ("\t", ";", ",", "|")
_BLANKS = " \t\n\xa0\u200b\u2009\u202f\u3000"
_CELL_LIMIT = 50_000_000


@dataclass(frozen=True)
class Reading:
    """What the user has said about their files, where a file alone is ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass
class Grid:
    path: Path
    rows: list[list[str]]
    lines: list[int]  # where each row starts in the file
    delimiter: str | None  # None where the format has typed cells
    notes: list[str] = field(default_factory=list)

    def keep(self, wanted: list[bool]) -> None:
        self.rows = [row for row, flag in zip(self.rows, wanted, strict=True) if flag]
        self.lines = [line for line, flag in zip(self.lines, wanted, strict=True) if flag]


def read_grid(path: Path, reading: Reading, data: bytes | None = None) -> Grid:
    """The content decides the format, whatever the extension."""
    data = read_bytes(path) if data is None else data
    if data.startswith(b"PAR1"):
        grid = _parquet(data, path)
    elif data.startswith(b"PK\x03\x04"):
        grid = _workbook(data, path, reading.sheet)
    else:
        text, notes = decode(data, path, reading.encoding)
        grid = _delimited(text, path)
        grid.notes += notes
    grid.keep([any(row) for row in grid.rows])
    if not grid.rows:
        raise ValueError(f"{path} is empty. Check that it was saved whole.")
    return grid


def trimmed(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip(_BLANKS)


def _delimited(text: str, path: Path) -> Grid:
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text) if text.lstrip().startswith("```") else text
    declared = re.match(r'\s*"?sep=(.)"?[ ,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text[: 1 << 16])
    reader, rows, lines = _reader(text, delimiter), [], [1]
    try:
        for row in reader:
            rows.append([cell.strip(_BLANKS) for cell in row])
            lines.append(reader.line_num + 1)
            # A quotation mark that opens by accident would otherwise swallow the rows up to the next one.
            if lines[-1] - lines[-2] > 1 and any(_holds_rows(cell, delimiter, len(row)) for cell in row):
                raise csv.Error
    except csv.Error:
        raise ValueError(
            f"A quotation mark near line {lines[max(len(rows) - 1, 0)]} of {path} is not closed. Close or remove it."
        ) from None
    return Grid(path, rows, lines[:-1], delimiter)


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    later = cell.split("\n")[1:]
    whole = sum(line.count(delimiter) >= max(width - 1, 1) for line in later)
    return delimiter != " " and bool(later) and whole >= max(1, len(later) - 1)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(sample: str) -> str:
    """The one that splits the most lines into the same number of cells; spaces only if no other does."""
    sample = re.sub(r"(?m)^[#%] .*\n", "", sample)

    def agreement(delimiter: str) -> float:
        try:
            widths = [len(row) for row in _reader(sample, delimiter) if "".join(row).strip()]
        except csv.Error:
            return 0
        return max((n for width, n in Counter(widths).items() if width > 1), default=0) / max(len(widths), 1)

    shares = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(shares, key=lambda delimiter: shares[delimiter])
    return " " if shares[best] < 0.4 and agreement(" ") > shares[best] else best


def _require(package: str, extra: str, path: Path) -> None:
    if find_spec(package) is None:
        raise ValueError(f"Reading {path} needs {package}. Install it, or this package's extra [{extra}].")


def _check_cells(path: Path, cells: int) -> None:
    if cells > _CELL_LIMIT:
        raise ValueError(f"{path} has {cells} cells, and the limit is {_CELL_LIMIT}. Keep only the columns you need.")


def _parquet(data: bytes, path: Path) -> Grid:
    _require("pyarrow", "parquet", path)
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _check_cells(path, file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged or cut-off Parquet file ({error}). Copy it again.") from None
    columns = [[trimmed(name), *map(trimmed, table[i].to_pylist())] for i, name in enumerate(table.column_names)]
    return Grid(path, list(map(list, zip(*columns, strict=True))), list(range(len(table) + 1)), None)


def _workbook(data: bytes, path: Path, sheet: str | None) -> Grid:
    _require("openpyxl", "excel", path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError(f"{path} is not a whole xlsx workbook. Unpack it, or save it again as xlsx or CSV.") from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    name = sheet or max(sheets, key=lambda name: sheets[name].size)
    rows = [list(map(trimmed, row)) for row in sheets[name].itertuples(index=False)]
    note = f"{path.name} has {len(sheets)} sheets; the largest, {name!r}, was read. Pass --sheet for another."
    return Grid(path, rows, list(range(1, len(rows) + 1)), None, [note] * (len(sheets) > 1 and sheet is None))
