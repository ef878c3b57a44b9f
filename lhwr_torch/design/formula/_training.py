"""A formula together with the rows that fixed its constants and categories."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from ._columns import ColumnSource, read_columns_like
from ._formula import Formula
from ._usable import unseen_cells


class RawTable(NamedTuple):
    """The labels of the user's table, by which its columns are recognised later."""

    index: pd.Index  # as given, before an id column replaced it
    columns: list[str]
    usable: Annotated[np.ndarray, "all"]  # the rows that were fitted


@dataclass(frozen=True, eq=False)
class TrainedFormula:
    text: str
    data: pd.DataFrame  # the usable rows' columns, before any transformation
    id: Any  # the column that names the nodes; None for the index
    notes: list[str]
    row_values: dict[str, str]  # the expressions of the offset and the weights, where the table gave them
    table: RawTable | None  # None in a model that an earlier release saved

    @classmethod
    def of(
        cls, text: str, data: pd.DataFrame, id: Any, notes: list[str], row_values: dict[str, str], table: RawTable
    ) -> "TrainedFormula":
        data = data.copy()
        for name in data.select_dtypes("category"):
            data[name] = data[name].cat.remove_unused_categories()
        return cls(text, data, id, notes, row_values, table)

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.text)

    def columns_of(self, source: ColumnSource, index: pd.Index, others: list[str]) -> pd.DataFrame:
        """The raw columns of new rows: the formula's, and some ``others``."""
        data = read_columns_like(source, [*self.formula.columns, *others], self.formula.categorical, self.data)
        return data if data.shape[1] else pd.DataFrame(index=index)

    def unseen(self, data: pd.DataFrame) -> pd.DataFrame:
        return unseen_cells(self.formula, data, self.data)

    def terms(self, data: pd.DataFrame) -> pd.DataFrame:
        return self.formula.terms(data, self.data)
