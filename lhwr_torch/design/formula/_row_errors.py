"""Name the row at which a formula fails."""

import ast
from typing import Annotated

import numpy as np
import pandas as pd

from ...support._messages import some


def row_noun(index: pd.Index) -> str:
    return "line" if index.name == "line" else "row"


def refuse_values(
    term: ast.expr | str, values: Annotated[np.ndarray, "n ..."], bad: Annotated[np.ndarray, "n ..."], index: pd.Index
) -> None:
    if not bad.any():
        return
    rows = bad.reshape(len(index), -1).any(axis=1)
    name = term if isinstance(term, str) else ast.unparse(term)
    noun = row_noun(index)
    raise ValueError(
        f"{name} is {values[bad][0]} on {noun} {some(index[rows][:1])}, as when a logarithm meets zero. "
        f"Change the formula, or empty the cell on the {rows.sum()} such {noun}(s)."
    )
