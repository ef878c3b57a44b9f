"""Which cells of a text column are one category, and which say that the value is missing."""

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

from ...readers.tables._numbers import is_missing, is_number
from ...support._ids import id_key
from ...support._messages import some

# What programs write for a missing value. Words such as "none" or "-" may well be categories.
_WRITTEN_FOR_MISSING = {"NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null", "NaT"}


def read_levels(
    text: pd.Series,
    name: str,
    known: Collection[str],
    verbatim: bool,
    notes: list[str],
    in_formula: bool = True,
    order: Collection[str] = (),
) -> pd.Series:
    """Each cell's level, or NaN. Unless ``verbatim``, spellings that differ in case or a final full stop are merged.

    A level takes its ``known`` spelling, or else the commonest. With an ``order``, the result is categorical.
    """
    counts = text.value_counts()
    cells = [cell for cell in counts.index if cell != ""]
    missing = _missing_markers([cell for cell in cells if cell not in known], [*known, *cells])
    if missing:
        notes.append(
            f"In column {name!r}, {some(missing)} count(s) as missing, in {int(counts[missing].sum())} row(s). "
            "If that is a category, rename it."
        )
    cells = [cell for cell in cells if cell not in missing]
    if doubtful := [cell for cell in cells if is_missing(cell) and cell not in known and cell.lower() != "none"]:
        notes.append(f"In column {name!r}, {some(doubtful)} count(s) as a category. If it means missing, empty it.")

    first = {_level_key(level, verbatim): level for level in known}
    levels = {level: level for level in known}
    for cell in cells:
        levels.setdefault(cell, first.setdefault(_level_key(cell, verbatim), str(id_key(cell))))
    if merged := [cell for cell in cells if id_key(cell) != id_key(levels[cell])]:
        notes.append(
            f"In column {name!r}, {some(merged)} count(s) as {some([levels[cell] for cell in merged])}. "
            + (f"Write C({name}) to keep them apart." if in_formula else "Rename them to keep them apart.")
        )
    values = pd.Series([levels.get(cell) for cell in text], text.index, dtype=object)
    if not order:
        return values
    ordered = dict.fromkeys(levels[level] for level in [*order, *cells] if level in levels)
    return values.astype(pd.CategoricalDtype(list(ordered)))


def _level_key(cell: str, verbatim: bool) -> str:
    key = str(id_key(cell))
    if verbatim:
        return key
    return re.sub(r"\s+", " ", unicodedata.normalize("NFKC", key)).casefold().rstrip(".") or key


def _missing_markers(cells: Collection[str], everything: Collection[str]) -> list[str]:
    others = [cell for cell in everything if not is_missing(cell)]
    if others and all(map(is_number, others)):
        return [cell for cell in cells if is_missing(cell)]
    # Among codes such as EU and AS, NA is North America or Namibia.
    among_codes = bool(others) and all(re.fullmatch("[A-Z]{2}", cell) for cell in others)
    return [cell for cell in cells if cell in _WRITTEN_FOR_MISSING and not (cell == "NA" and among_codes)]
