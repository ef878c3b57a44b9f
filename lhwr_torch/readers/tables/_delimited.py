"""Delimited text as rows: find the separator, and refuse quotation marks that would join cells or rows."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from ...support._ids import BLANKS
from ...support._messages import some

_DELIMITERS = ("\t", ";", ",", "|")
_PADDING = BLANKS + "\0"  # fixed-width exports fill their cells with NULs
_DECIMAL_COMMA = re.compile(r"(?<= )[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?(?= |$)", re.MULTILINE)
_ENCLOSED = re.compile(r'"[^"\n]*"|\{[^}\n]*\}| #.*')  # quoted text, networkx's attributes, a comment


class Delimited(NamedTuple):
    rows: list[list[str]]
    lines: list[int]  # where each row starts
    delimiter: str
    notes: list[str]


def split_text(text: str, path: Path) -> Delimited:
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text) if text.lstrip().startswith("```") else text
    declared = re.match(r'\s*"?sep=(.)"?[ ,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text[: 1 << 16])
    text = _prepared(text, delimiter)
    reader = _reader(text, delimiter)
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append([cell.strip(_PADDING) for cell in row])
            lines.append(reader.line_num + 1)
    except csv.Error:  # a cell longer than any that is meant
        raise _stray_mark(path, lines[-1]) from None
    notes = _check_quotes(text, rows, lines, delimiter, path) if '"' in text else []
    return Delimited(rows, lines[:-1], delimiter, notes)


def _prepared(text: str, delimiter: str) -> str:
    return re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ")) if delimiter == " " else text


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(sample: str) -> str:
    """The one that splits the most lines into the same number of cells; spaces only if no other does."""
    sample = re.sub(r"(?m)^[#%] .*\n", "", sample)
    rows = {delimiter: _sample_rows(sample, delimiter) for delimiter in (*_DELIMITERS, " ")}
    shares = {delimiter: _agreement(rows[delimiter]) for delimiter in rows}
    best = max(_DELIMITERS, key=lambda delimiter: shares[delimiter])
    # The lines "a b 1,5" agree on one comma as well as on two spaces.
    only_in_numbers = best == "," and "," not in _DECIMAL_COMMA.sub("", sample)
    if only_in_numbers and shares[" "] >= shares[best] and all(len(row) > 2 for row in rows[" "]):
        return " "
    if shares[best] >= 0.4 or shares[" "] <= shares[best]:
        return best
    # The lines of an adjacency list agree on no width, so the spaces within its names may do better by chance.
    lines = _DECIMAL_COMMA.sub("", _ENCLOSED.sub("", sample)).splitlines()
    on_most_lines = 2 * sum(best in line for line in lines) > len(rows[best])
    return best if _repeats_spaced_name(rows[best]) or (on_most_lines and shares[" "] < 0.9) else " "


def _sample_rows(sample: str, delimiter: str) -> list[list[str]]:
    try:
        return [row for row in _reader(_prepared(sample, delimiter), delimiter) if "".join(row).strip()]
    except csv.Error:
        return []


def _agreement(rows: list[list[str]]) -> float:
    """The share of the rows that have the commonest width above one."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0) / max(len(rows), 1)


def _repeats_spaced_name(rows: list[list[str]]) -> bool:
    """Whether a name such as ``New York`` both opens a line and stands further along in one."""
    later = {cell.strip() for row in rows for cell in row[1:]}
    return any(" " in name and name in later for name in (row[0].strip() for row in rows))


def _stray_mark(path: Path, line: int) -> ValueError:
    return ValueError(
        f"A quotation mark near line {line} of {path} is not closed, or joins cells or rows that look separate. "
        'Close or remove it. Replace a ditto mark by the value it repeats, and write the mark itself as """".'
    )


def _check_quotes(text: str, rows: list[list[str]], lines: list[int], delimiter: str, path: Path) -> list[str]:
    """A mark that opens by accident swallows all up to the next, which leaves a short row or one of several lines."""
    source = text.split("\n")
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width = max(widths, key=lambda width: widths[width], default=1)
    whole_rows = (source[line - 1] for row, line in zip(rows, lines, strict=False) if len(row) == width)
    padded = f"{delimiter} " in next(whole_rows, "")
    doubtful = []
    for i, row in enumerate(rows):
        start, stop = lines[i], lines[i + 1]
        if stop - start == 1 and len(row) >= width and i + 1 < len(rows):
            continue
        record = source[start - 1 : stop - 1]
        if _has_stray_mark(record, len(row), width, delimiter, padded):
            raise _stray_mark(path, start)
        if any("\n" in cell and delimiter in cell for cell in row):
            doubtful.append(start)
    note = f"In {path.name}, quotation marks join line(s) {some(doubtful)} and what follows into one row each."
    return [note] if doubtful else []


def _has_stray_mark(record: list[str], cells: int, width: int, delimiter: str, padded: bool) -> bool:
    """Whether the lines that gave one row of so many ``cells`` fit the table better with their marks as plain text.

    ``padded`` says that the table itself has a space after each delimiter, as prose has after a comma.
    """
    mark = re.escape(delimiter)
    quoted_cells = rf'(?:^|(?<={mark})) *"(?P<inside>[^"]*(?:""[^"]*)*)(?P<closing>"?)(?P<after>[^{mark}\n]*)'
    plain_widths = [len(line.split() if delimiter == " " else line.split(delimiter)) for line in record if line.strip()]
    whole_lines = sum(plain >= width for plain in plain_widths)
    lost_cells = cells < width and whole_lines > 0
    lost_rows = whole_lines >= max(2, len(plain_widths) / 2)
    for quoted in re.finditer(quoted_cells, "\n".join(record)):
        inside = quoted["inside"]
        if not quoted["closing"]:
            return True
        stands_alone = re.match(rf" *{mark}", inside) is not None  # as a ditto mark does
        closes_in_mid_cell = bool(quoted["after"].strip(BLANKS))
        if "\n" in inside:
            prose = not padded and delimiter in inside and re.search(rf"{mark}[^ \n]", inside + '"') is None
            if stands_alone or closes_in_mid_cell or (lost_rows and (delimiter == " " or not prose)):
                return True
        elif lost_cells and (stands_alone or (closes_in_mid_cell and delimiter in inside and delimiter != " ")):
            return True
    return False
