"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from ..graphs._spellings import SPREADSHEET_ERRORS

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "-", "--", ".", "..", "...", "?"}
_SPREADSHEET_ERROR = re.compile("|".join(re.escape(error.lower()) for error in SPREADSHEET_ERRORS))
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DASHES = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf, "infinity": math.inf, "-infinity": -math.inf}
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{group} '])([0-9]{{2,3}}\1)*[0-9]{{3}}(\{decimal}[0-9]*)?")
    for decimal, group in ((".", ","), (",", "."))
}


class StoredNumber(str):
    """A typed file's number. Its text serves as an id or a category, and no decimal mark bears on its ``value``."""

    __slots__ = ("value",)
    value: float


def number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN where it says that the value is missing, and None where it is no number."""
    if isinstance(cell, StoredNumber):
        return cell.value
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).lower()
    if text in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = "-" + (negative[1] or negative[2])
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    return float(text) if _PLAIN.fullmatch(text) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs. ``1,234`` and ``1.234`` can be read with either."""
    marks: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark in ".," if number(cell, mark) is not None]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks


def is_number(cell: str) -> bool:
    return any(value is not None and not math.isnan(value) for value in (number(cell, "."), number(cell, ",")))


def is_missing(cell: str) -> bool:
    return (value := number(cell, ".")) is not None and math.isnan(value)


def opens_comment(text: str, signs: str = "#") -> bool:
    """A spreadsheet's ``#N/A`` or ``#REF!`` does not."""
    return text.startswith(tuple(signs)) and not _SPREADSHEET_ERROR.match(text.lower())


def resembles_number(cell: str) -> bool:
    """Also true of ``12%``, ``$3`` and ``<0.1``, which must not pass for categories."""
    return is_number(cell) or is_number(re.sub(r"^[<>~$€£¥ ]+|[%$€£¥* ]+$|(?<=\d) [a-zA-Z]{1,3}$", "", cell))
