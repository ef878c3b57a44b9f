"""An offset, the weights or the known variances, as a column's name or an expression such as ``log(population)``."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from ._formula import Formula


class RowValues:
    """``texts`` holds the expression of each option that the table supplies."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self._texts = texts
        self._formulas = {option: Formula(f"I({text})", response=False) for option, text in texts.items()}
        self.columns = list(dict.fromkeys(name for formula in self._formulas.values() for name in formula.columns))

    def of(self, data: pd.DataFrame, training: pd.DataFrame | None = None) -> dict[str, pd.Series]:
        """By option."""
        found = {}
        for option, formula in self._formulas.items():
            values = formula.terms(data, training)
            if values.shape[1] != 1:
                raise ValueError(f"The {option} {self._texts[option]!r} must give one number for each row. Change it.")
            found[option] = values.iloc[:, 0].rename(self._texts[option])
        return found


def wanted_row_values(texts: Mapping[str, str], given: Mapping[str, Any], has: Callable[[str], bool]) -> RowValues:
    """For new rows, those of the options in ``given`` that are None there. A table must hold only the offset."""
    wanted = {option: text for option, text in texts.items() if option in given and given[option] is None}
    for option in wanted.keys() - {"offset"}:
        if not all(map(has, RowValues({option: wanted[option]}).columns)):
            del wanted[option]
    if "offset" in wanted and not all(map(has, RowValues({"offset": wanted["offset"]}).columns)):
        raise ValueError(
            f"This fit has the offset {wanted['offset']}, so its predictions need one too. Add its column to the table."
        )
    return RowValues(wanted)


def quoted_if_column(text: str, columns: Iterable[Any]) -> str:
    """So that a name with spaces or signs needs no backticks when it stands alone."""
    return f"`{text}`" if not text.isidentifier() and text in map(str, columns) else text
