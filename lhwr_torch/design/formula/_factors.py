"""A factor is one column, call or braced expression of a formula. It gives numbers or categories."""

import ast
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from ...support._ids import find_ids, id_key
from ...support._messages import suggestion
from ._evaluation import Evaluation
from ._functions import CATEGORIES, arguments, columns_of, function_of, options

_KEEP_WHOLE = (ast.Add, ast.Sub, ast.Mult, ast.Mod, ast.FloorDiv, ast.Pow)


@dataclass(frozen=True)
class Numbers:
    values: Annotated[np.ndarray, "n ..."]
    labels: list[str]  # of the columns, if the values have that axis


@dataclass(frozen=True)
class Levels:
    values: pd.Categorical
    labels: list[str]
    spans_intercept: bool


class Factor:
    def __init__(self, tree: ast.expr) -> None:
        self.name = ast.unparse(tree)
        self.uses = columns_of(tree)
        if not self.uses:
            raise ValueError(f"The term {self.name} uses no column. Put a column's name in `backticks`, not in quotes.")
        self._marks: list[ast.Call] = []
        while isinstance(tree, ast.Call) and function_of(tree) in ("I", *CATEGORIES):
            if function_of(tree) != "I":
                self._marks.append(tree)
            tree = arguments(tree)["x"]
        self._core = tree

    @property
    def column(self) -> str | None:
        """The column that it is, as it stands or as categories."""
        is_plain = isinstance(self._core, ast.Name) and (self._marks or self.name == self._core.id)
        return self.uses[0][0] if is_plain else None

    def evaluate(self, rows: Evaluation) -> Numbers | Levels:
        values = rows.value(self._core)
        self._check_not_empty(rows)
        if isinstance(values, np.ndarray) and not self._marks:
            return Numbers(values.astype(float), self._column_labels(rows, values))
        if np.ndim(values) != 1:
            raise ValueError(f"In {self.name}, a category must be one column, not several.")
        categories = pd.Categorical(values).remove_unused_categories()
        if not self._marks:
            return Levels(categories, list(map(str, categories.categories)), spans_intercept=True)
        if function_of(self._marks[0]) != "C":
            return self._with_baseline(rows, self._as_in_r(rows, categories))
        labels = [self._label(level) for level in categories.categories.tolist()]
        spans_intercept = bool(rows.options(self._marks[0]).get("spans_intercept", True))
        return self._with_baseline(rows, Levels(categories, labels, spans_intercept))

    def _with_baseline(self, rows: Evaluation, levels: Levels) -> Levels:
        """The level that ``ref`` names comes first. New rows need not have it."""
        given = next((options(mark)["ref"] for mark in self._marks if "ref" in options(mark)), None)
        if given is None:
            return levels
        value = rows.value(given)
        baseline = value if isinstance(value, str) else np.asarray(value).item()
        first = int(find_ids(pd.Index(levels.labels), [baseline])[0])
        if first < 0 and rows.fitting:
            raise ValueError(
                f"In {self.name}, no row has the level {baseline!r}. {suggestion(baseline, levels.labels)}"
            )
        order = sorted(range(len(levels.labels)), key=lambda position: position != first)
        values = levels.values.reorder_categories(levels.values.categories[order])
        return Levels(values, [levels.labels[position] for position in order], levels.spans_intercept)

    def _label(self, level: str | bool | float) -> str:
        is_whole = isinstance(level, float) and level.is_integer()
        return str(_level_type(self._core)(level) if is_whole else level)

    def _check_not_empty(self, rows: Evaluation) -> None:
        """``I(x == 7)`` needs a row with a 7. Within ``log(x + (x == 0))`` the comparison may well never hold."""
        match self._core:
            case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]) if rows.fitting:
                first = rows.value(left)
                second = rows.value(right)
                rows.check_occurs(left, first, second)
                rows.check_occurs(right, second, first)

    def _column_labels(self, rows: Evaluation, values: np.ndarray) -> list[str]:
        """As in formulaic, orthogonal polynomials are numbered by degree, and all other columns from zero."""
        if values.ndim == 1:
            return []
        core = self._core
        orthogonal = isinstance(core, ast.Call) and function_of(core) == "poly" and not rows.options(core).get("raw")
        first = 1 if orthogonal else 0
        return [str(first + column) for column in range(values.shape[1])]

    def _as_in_r(self, rows: Evaluation, categories: pd.Categorical) -> Levels:
        """``factor()`` orders numbers by size, also those that were read as text."""
        core = self._core
        ordered_by_user = isinstance(core, ast.Name) and isinstance(rows.data[core.id].dtype, pd.CategoricalDtype)
        numbers = pd.to_numeric(categories.categories, errors="coerce")
        if not ordered_by_user and not numbers.hasnans:
            categories = categories.reorder_categories(categories.categories[np.argsort(numbers, kind="stable")])
        labels = [level if isinstance(level, str) else str(id_key(level)) for level in categories.categories.tolist()]
        return Levels(categories, labels, spans_intercept=True)


def _level_type(node: ast.expr) -> type:
    """Whether a computed level is spelt ``True``, ``1`` or ``1.0``. The names of saved models' terms depend on it."""
    match node:
        case ast.Constant(value=value):
            return type(value)
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.Call(func=ast.Name(id="!")):
            return bool
        case ast.Call(func=ast.Name(id="I" | "abs")):
            return _level_type(arguments(node)["x"])
        case ast.UnaryOp(operand=operand):
            return float if _level_type(operand) is float else int
        case ast.BinOp(left=left, op=sign, right=right) if isinstance(sign, _KEEP_WHOLE):
            types = {_level_type(left), _level_type(right)}
            if types == {bool} and isinstance(sign, ast.Mult):
                return bool
            return float if float in types else int
    return float
