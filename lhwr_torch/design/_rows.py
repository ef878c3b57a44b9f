"""The user's ``X`` and ``y`` as a checked design matrix and response."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..geometry._checks import as_floating
from ..glm._family import GAUSSIAN, Family
from ..glm._least_squares import global_least_squares
from ..glm._outcome import Outcome
from ..support._ids import could_be_row_numbers, find_ids, id_keys, node_index
from ..support._messages import some, warn
from ..support._tables import matching_columns, numeric_table, with_labels
from ._groupings import INTERCEPT, Groupings
from ._response import Classes, check_response, coded
from .formula._training import RawTable, TrainedFormula


@dataclass(frozen=True)
class Design:
    """How the columns of ``X`` become terms, so that new rows are treated as the training rows were."""

    columns: list[Any]
    intercept: bool
    constant: tuple[Any, float] | None  # the name and value of a column that stands for the intercept
    formula: TrainedFormula | None = None  # makes the columns from a raw table
    classes: Classes | None = None  # the labels of a binary response

    def matrix(self, X: Any) -> pd.DataFrame:
        X = with_labels(X)
        if self.constant is not None and isinstance(X, pd.DataFrame) and self.constant[0] not in X:
            X = X.copy()
            X[self.constant[0]] = self.constant[1]
        table = matching_columns(X, self.columns, "X")
        if self.constant is not None:
            name, value = self.constant
            if (table.pop(name) != value).any():
                raise ValueError(
                    f"Column {name!r} was {value:g} in every training row and became the intercept, "
                    "so its effect is unknown. Predict only rows with that value."
                )
        if self.intercept:
            if INTERCEPT in table.columns:
                raise ValueError(f"Column {INTERCEPT!r} of X is not constant. Rename it, or pass intercept=False.")
            table.insert(0, INTERCEPT, 1.0)
        return table


class Rows(NamedTuple):
    design: Design
    x: pd.DataFrame
    y: pd.Series
    offset: pd.Series | None = None
    weights: pd.Series | None = None
    variances: pd.Series | None = None  # the known part of each response's variance
    groupings: Groupings | None = None

    def subset(self, positions: np.ndarray) -> "Rows":
        parts = self.x, self.y, self.offset, self.weights, self.variances
        x, y, offset, weights, variances = (None if part is None else part.iloc[positions] for part in parts)
        return Rows(self.design, x, y, offset, weights, variances, self.groupings and self.groupings[positions])

    @property
    def group_labels(self) -> pd.DataFrame | None:
        return None if self.groupings is None else self.groupings.labels

    @property
    def counted_x(self) -> pd.DataFrame:
        """That of the rows with a positive weight."""
        return self.x if self.weights is None else self.x[self.weights.to_numpy() > 0]

    def outcome(self, family: Family) -> Outcome:
        return outcome_of(self.y, family, self.offset, self.weights)

    def paired(self, values: Any, name: str) -> Any:
        """A value for each of these rows. After a formula, they may be given for all rows of its table."""
        table = None if self.design.formula is None else self.design.formula.table
        values = with_labels(values)
        positions = None if table is None else _rows_of_table(values, table, self.x.index)
        if positions is None:
            return aligned(values, self.x.index, name)
        if is_labelled(values):
            return values.iloc[positions].set_axis(self.x.index)
        return [values[i] for i in positions] if isinstance(values, list | tuple) else values[positions]


def _rows_of_table(values: Any, table: RawTable, index: pd.Index) -> np.ndarray | None:
    """Where the fitted rows stand among ``values``. None unless these follow the table, and not the fit's ``index``."""
    if not is_labelled(values):
        is_whole = hasattr(values, "__getitem__") and np.shape(values)[:1] == table.usable.shape
        return np.flatnonzero(table.usable) if is_whole else None
    labels, fitted = values.index, table.index[table.usable]
    if labels.names != table.index.names or (fitted.equals(index) and labels.equals(index)):
        return None
    if labels.equals(table.index):
        return np.flatnonzero(table.usable)
    if labels.equals(fitted):
        return np.arange(len(fitted))
    # In another order, the table's row numbers may look like ids. Its columns are known by their names.
    names = [values.name] if isinstance(values, pd.Series) else values.columns
    is_column = all(str(name) in table.columns for name in names)
    if is_column and labels.is_unique and table.index.is_unique and fitted.isin(labels).all():
        by_row, by_id = labels.get_indexer(fitted), find_ids(node_index(labels), index)
        if labels.name is None and (by_id >= 0).all() and (by_id != by_row).any():
            raise ValueError(
                f"The index of {some(names)} could hold the table's row numbers or the nodes' ids, and the two give "
                "other rows. Pass the column in the order of the table, or name its ids with rename_axis('node')."
            )
        return by_row
    return None


def outcome_of(y: pd.Series, family: Family, offset: pd.Series | None, weights: pd.Series | None) -> Outcome:
    given = (None if part is None else as_floating(part.to_numpy()) for part in (offset, weights))
    return Outcome(as_floating(y.to_numpy()), family, *given)


def read_rows(
    X: Any, y: Any, intercept: bool, family: Family = GAUSSIAN, offset: Any = None, weights: Any = None
) -> Rows:
    X, y = with_labels(X), with_labels(y)
    y, classes = coded(y, family)
    table = numeric_table(X, "X")
    if not is_labelled(X) and is_labelled(y) and len(y) == len(table):
        table.index = y.index
    response = numeric_table(aligned(y, table.index, "y"), "y", "y")
    if response.shape != (len(table), 1) or not len(table):
        raise ValueError(f"y needs one value for each of the {len(table)} rows of X, but has shape {np.shape(y)}.")
    values = table.to_numpy()
    flat = np.flatnonzero((values == values[0]).all(0) & (values[0] != 0))
    constant = (table.columns[flat[0]], float(values[0, flat[0]])) if intercept and len(flat) else None
    design = Design(table.columns.tolist(), intercept, constant, classes=classes)
    x = design.matrix(table)
    if not x.shape[1]:
        raise ValueError("The model has no term. Give X a column, or pass intercept=True.")
    y = pd.Series(response.to_numpy()[:, 0], table.index, name=getattr(y, "name", None))
    rows = Rows(design, x, y, row_values(offset, x.index, "offset"), row_values(weights, x.index, "weights"))
    check_response(rows.y, rows.weights, family)
    return rows


def row_values(values: Any, index: pd.Index, name: str) -> pd.Series | None:
    """An offset or the weights: one number for all rows, or one for each, paired with them as ``y`` is."""
    if values is None:
        return None
    if isinstance(values, Real):
        values = np.full(len(index), values)
    table = numeric_table(aligned(values, index, name), name, name)
    if table.shape != (len(index), 1):
        raise ValueError(f"{name} needs one value for each of the {len(index)} rows of X, but has shape {table.shape}.")
    return pd.Series(table.to_numpy()[:, 0], index, name=getattr(values, "name", None))


def known_variances(values: Any, index: pd.Index) -> pd.Series | None:
    variances = row_values(values, index, "variances")
    if variances is not None and (negative := variances < 0).any():
        raise ValueError(
            f"variances must be zero or positive, but that of row {some(index[negative][:1])} is "
            f"{variances[negative].iloc[0]:g}. Pass the squares of the standard errors."
        )
    return variances


def read_groupings(values: Any, index: pd.Index) -> Groupings | None:
    """The option ``group_effects``: labels that are paired with the rows as ``y`` is, or what a formula made."""
    if values is None or isinstance(values, Groupings):
        return values
    groupings = Groupings.of_intercepts(aligned(values, index, "group_effects"))
    if len(groupings.labels) != len(index):
        raise ValueError(f"group_effects needs a label for each of the {len(index)} rows, but has {len(values)}.")
    return groupings.set_axis(index)


def is_labelled(values: Any) -> bool:
    return isinstance(values, pd.DataFrame | pd.Series)


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Labelled input in the order of ``index``. Arrays, and tables with the default index, go by position."""
    values = with_labels(values)
    if not is_labelled(values) or values.index.equals(index):
        return values
    return values.iloc[paired_rows(values.index, index, name)]


def paired_rows(labels: pd.Index, index: pd.Index, name: str) -> np.ndarray:
    """For each row of ``X``, its position in another input with these ``labels``."""
    in_order = np.arange(len(index))
    if labels.equals(index):
        return in_order
    default = pd.RangeIndex(len(index))
    by_position = len(labels) == len(index) and (labels.equals(default) or index.equals(default))
    # Shuffled row numbers and whole-number node ids look alike. An index that set_index made has a name.
    by_label = labels.name == index.name and index.is_unique and index.isin(labels).all()
    if by_position and not by_label:
        return in_order
    if by_position and index.name is None:
        warn(
            f"X and {name} hold the same index labels in different orders, and are paired by label. "
            f"Give both the same index, or pass {name}.to_numpy() to pair them by position."
        )
    pairs = (labels, index), (index, labels)
    if labels.is_unique and (positions := find_ids(node_index(labels), index)).min(initial=0) >= 0:
        if not by_position and any(a.name is not None and could_be_row_numbers(b) for a, b in pairs):
            warn(
                f"The rows of X and {name} were paired by label, but only one of them names its index. If the other "
                "holds row numbers, that is wrong: call set_index on both. If it holds ids, name it with rename_axis."
            )
        return positions
    if id_keys(labels).equals(id_keys(index)):
        return in_order
    raise ValueError(
        f"The index of {name} does not match that of X, so their rows cannot be paired. "
        f"Give both the same index, or pass {name}.to_numpy() to pair them by position."
    )


def dependent_columns(x: pd.DataFrame) -> list[Any]:
    """The columns that take part in an exact linear dependence."""
    system = global_least_squares(as_floating(x.to_numpy()))
    return x.columns[system.undetermined[0].numpy()].tolist()


def check_rank(x: pd.DataFrame, takes_ridge: bool) -> None:
    if len(x) <= x.shape[1]:
        raise ValueError(f"{x.shape[1]} terms need more than {x.shape[1]} rows, but there are {len(x)}.")
    if columns := dependent_columns(x):
        raise ValueError(
            f"The column(s) {some(columns, 10)} are constant or linear combinations of one another, so no "
            f"fit can separate their effects. Drop the redundant ones{', or pass a ridge' if takes_ridge else ''}."
        )
