"""Write results as CSV and JSON, with every digit, and with text that a spreadsheet keeps as text."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from ..readers.tables._numbers import number
from ..support._atomic import staged_file


def write_csv(table: pd.DataFrame, path: Path | None) -> str | None:
    """Without a ``path``, the text is returned."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    safe.columns = list(map(_inert, table.columns))
    return safe.to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """As CSV, whole or not at all."""
    with staged_file(path) as scratch:
        write_csv(table, scratch)


def _inert(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky and number(cell, ".") is None else cell


def write_json(content: dict[str, Any], path: Path) -> None:
    """Numbers that are not finite become null, which JSON can hold."""
    path.write_text(json.dumps(_finite(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
