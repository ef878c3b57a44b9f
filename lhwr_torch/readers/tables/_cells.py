"""The cells of typed files as text that remembers what it was, so that a stored number is never parsed."""

import math
import unicodedata
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from ...support._ids import BLANKS
from ._numbers import StoredNumber

_CELL_LIMIT = 50_000_000
_EXACT_INTEGERS = 2**53  # beyond this, a float's digits are not those of the whole number that was stored


class UncomputedFormula(str):
    """A spreadsheet formula whose result the file does not hold."""

    __slots__ = ()


def trimmed(value: Any) -> str:
    """Any value as text, which is empty where the value is missing."""
    match value:
        case None:
            return ""
        case float() | np.floating():
            if math.isnan(value):
                return ""
            whole = float(value).is_integer() and abs(float(value)) <= _EXACT_INTEGERS
            return str(int(value)) if whole else str(value)
        case Decimal():
            return format(value, "f")
        case datetime() if value.tzinfo is None and value.time() == time():
            return value.date().isoformat()  # a spreadsheet stores a date as its midnight
        case bytes():
            value = value.decode("utf-8", "backslashreplace")
    return unicodedata.normalize("NFC", str(value)).strip(BLANKS)


def typed_cell(value: Any) -> str:
    text = trimmed(value)
    if not text or not isinstance(value, int | float | np.floating | Decimal):
        return text
    cell = StoredNumber(text)
    cell.value = float(value)
    return cell


def check_cells(path: Path, cells: int) -> None:
    if cells > _CELL_LIMIT:
        raise ValueError(f"{path} has {cells} cells, and the limit is {_CELL_LIMIT}. Keep only the columns you need.")
