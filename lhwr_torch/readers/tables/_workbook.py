"""One sheet of an xlsx workbook, as it looks in a spreadsheet program."""

import io
import re
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from ...support._messages import some, suggestion
from ._cells import UncomputedFormula, check_cells, typed_cell
from ._text import check_size

# The cells that hold something, by row and then by column. Both count from 1.
_Cells = dict[int, dict[int, str]]

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError)
_MERGE_OR_FORMULA = re.compile(rb"<(\w+:)?(mergeCell|f)[\s/>]")
_COMPUTE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def workbook_rows(data: bytes, path: Path, sheet: str | None) -> tuple[dict[int, list[str]], list[str]]:
    """The rows that hold something, by their numbers, and notes."""
    from openpyxl.reader.excel import ExcelReader

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
            reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            reader.read()
            name, cells, notes = _chosen_sheet(reader.wb, path, sheet)
            parts = {entry.name: relation.target for entry, relation in reader.parser.find_sheets()}
            provisional = bool(_COMPUTE_ON_OPENING.search(archive.read(reader.parser.workbook_part_name)))
            merged, formulas = _merged_and_uncomputed(archive.read(parts[name]), provisional)
    except _DAMAGE:
        raise ValueError(f"{path} is not a whole xlsx workbook. Save it again as xlsx or CSV.") from None
    _mark_formulas(cells, formulas)
    if formulas:
        notes.append(f"{path.name} holds no result for the formula(s) in {some(formulas)}.")
    width = _width(cells)
    check_cells(path, len(cells) * width)
    spread, captions = _spread(cells, merged, path)
    if spread:
        notes.append(f"In {path.name}, each cell of the merged range(s) {some(spread)} has the range's value.")
    rows = {}
    for line in sorted(cells):
        end = max(cells[line]) if line in captions else width  # a caption is a short line, as in a text file
        rows[line] = [cells[line].get(column, "") for column in range(1, end + 1)]
    return rows, notes


def _chosen_sheet(workbook: Any, path: Path, name: str | None) -> tuple[str, _Cells, list[str]]:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if name is not None:
        if name not in sheets:
            raise ValueError(f"{path} has no sheet {name!r}. {suggestion(name, sheets)}")
        return name, _cells(sheets[name], path), []
    visible = {title: _cells(sheet, path) for title, sheet in sheets.items() if sheet.sheet_state == "visible"}
    if not visible:
        raise ValueError(f"{path} shows no sheet of cells. Name a hidden one with --sheet.")
    name = max(visible, key=lambda title: len(visible[title]) * _width(visible[title]))
    largest = "largest" if len(visible) == len(sheets) else "largest visible one"
    note = f"{path.name} has {len(sheets)} sheets; the {largest}, {name!r}, was read. Pass --sheet for another."
    return name, visible[name], [note] if len(sheets) > 1 else []


def _cells(sheet: Any, path: Path) -> _Cells:
    sheet.reset_dimensions()  # some programs record a wrong size
    cells, count = {}, 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        count += len(row)
        check_cells(path, count)
        filled = {}
        for cell in row:
            if cell.data_type == "e":  # an error such as #N/A is a missing value, in a row that counts
                filled[cell.column] = ""
            elif text := typed_cell(cell.value):
                filled[cell.column] = text
        if filled:
            cells[line] = filled
    return cells


def _width(cells: _Cells) -> int:
    return max(map(max, cells.values()), default=0)


def _merged_and_uncomputed(xml: bytes, provisional: bool) -> tuple[list[str], dict[str, str]]:
    """A sheet's merged ranges, and its formulas without a result by their cells.

    openpyxl tells neither while it streams values, and its other mode makes an object of each cell of each range.
    """
    if not _MERGE_OR_FORMULA.search(xml):
        return [], {}
    merged, formulas, results = [], {}, {}
    for _, element in iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            merged.append(element.attrib["ref"])
        elif tag == "c" and element.find("{*}f") is not None and "r" in element.attrib:
            address = element.attrib["r"]
            formulas[address] = "=" + element.findtext("{*}f", "")
            result = element.findtext("{*}v")
            is_text = element.get("t") in ("str", "inlineStr")  # only text can be computed and empty
            results[address] = (result or "") if is_text else (result or None)
        elif tag == "row":
            element.clear()
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet program to compute them on opening.
    if provisional and set(results.values()) == {"0"}:
        return merged, formulas
    return merged, {address: formula for address, formula in formulas.items() if results[address] is None}


def _mark_formulas(cells: _Cells, formulas: dict[str, str]) -> None:
    from openpyxl.utils.cell import coordinate_to_tuple

    for address, formula in formulas.items():
        line, column = coordinate_to_tuple(address)
        cells.setdefault(line, {})[column] = UncomputedFormula(formula)


def _spread(cells: _Cells, merged: list[str], path: Path) -> tuple[list[str], set[int]]:
    """Give each cell of a range its value. Return those ranges, and the rows of titles and footnotes.

    A row or column with nothing of its own only makes its neighbour taller or wider, and gets no copy.
    """
    from openpyxl.utils.cell import range_boundaries

    all_lines = sorted(cells)
    all_columns = sorted({column for row in cells.values() for column in row})
    spread, captions, count = [], set(), 0
    for name in merged:
        left, top, right, bottom = range_boundaries(name)
        value = cells.get(top, {}).get(left)
        if value is None:
            continue
        lines = all_lines[bisect_left(all_lines, top) : bisect_right(all_lines, bottom)]
        columns = all_columns[bisect_left(all_columns, left) : bisect_right(all_columns, right)]
        if len(lines) == 1 and len(cells[top]) == 1 and len(columns) > 1:
            captions.add(top)
        elif len(lines) > 1 or len(columns) > 1:
            count += len(lines) * len(columns)
            check_cells(path, count)
            spread.append(name)
            for line in lines:
                cells[line].update(dict.fromkeys(columns, value))
    return spread, captions
