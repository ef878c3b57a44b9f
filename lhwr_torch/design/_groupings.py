"""The groups of rows that get effects of their own."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..support._ids import id_keys
from ..support._messages import some

INTERCEPT = "Intercept"
# A table of components has these names already.
_TAKEN = ("noise", "node", "geodesic", "tangent", "radial", "links", "degree", "tree", "jumps")


@dataclass(frozen=True, eq=False)
class Groupings:
    labels: pd.DataFrame  # a column of text for each grouping
    effects: list[tuple[str, list[str]]]  # a grouping, and the terms on which its groups have effects

    @classmethod
    def of_intercepts(cls, labels: Any) -> "Groupings":
        """From one column of labels, or a table of several."""
        if isinstance(labels, str):
            raise ValueError(f"group_effects must label the rows. Pass the column, as table[{labels!r}].")
        table = (
            labels
            if isinstance(labels, pd.DataFrame)
            else pd.Series(labels).to_frame(getattr(labels, "name", None) or "group")
        )
        return cls.of(table.rename(columns=str), [(str(name), [INTERCEPT]) for name in table.columns])

    @classmethod
    def of(cls, labels: pd.DataFrame, effects: list[tuple[str, list[str]]]) -> "Groupings":
        if labels.isna().any(axis=None) or not labels.columns.is_unique:
            raise ValueError(
                f"The groups in {some(labels.columns)} need distinct names, and a label for each row. Drop or fill the "
                "rows without one."
            )
        return cls(pd.DataFrame({name: id_keys(labels[name]).astype(str) for name in labels}, labels.index), effects)

    def __getitem__(self, rows: Any) -> "Groupings":
        return Groupings(self.labels.iloc[rows], self.effects)

    def set_axis(self, index: pd.Index) -> "Groupings":
        return Groupings(self.labels.set_axis(index), self.effects)


def component_name(grouping: str) -> str:
    return f"group {grouping}" if grouping in _TAKEN else grouping
