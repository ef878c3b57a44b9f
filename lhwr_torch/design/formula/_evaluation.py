"""Compute an expression on a table. All arithmetic is in float64, and a truth value counts as 0 or 1."""

import ast
import operator
import unicodedata
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...support._messages import some, suggestion
from ._functions import CATEGORIES, ELEMENTWISE, STATEFUL, arguments, function_of, options, transform
from ._row_errors import refuse_values

# Numbers are arrays with no axis (a constant), with rows, or with rows and columns (from poly).
Value: TypeAlias = np.ndarray | pd.Categorical | str
# The training constants of each call. Nodes hash by identity, so no two calls share or overwrite theirs.
States = dict[ast.Call, dict[str, Any]]

_OPERATORS: dict[type, Any] = {
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LIST_LEVELS = "List the levels instead, as in I(g %in% c('a', 'b'))."


class Evaluation:
    """The first evaluation with given ``states`` is that of the training rows, and fills them.

    ``fitting`` also refuses likely typos, which is of no use once a model exists.
    """

    def __init__(self, data: pd.DataFrame, states: States, fitting: bool = False) -> None:
        self.data = data
        self.fitting = fitting
        self._states = states

    def value(self, node: ast.expr) -> Value:
        with np.errstate(all="ignore"):
            value = self._computed(node)
        if isinstance(value, pd.Categorical | str):
            return value
        value = np.asarray(value)
        if value.ndim == 0 and not np.isfinite(value):
            raise ValueError(f"{ast.unparse(node)} is {value}, and a constant must be finite. Change it.")
        # A comparison would turn nan into FALSE. Infinity may still lead to a right number, as in exp(-1 / x).
        refuse_values(node, value, np.isnan(value), self.data.index)
        return value

    def number(self, node: ast.expr) -> np.ndarray:
        value = self.value(node)
        if function_of(node) in CATEGORIES:
            raise ValueError(f"{ast.unparse(node)} is a category, not a number. Combine it with others by : or *.")
        if not isinstance(value, np.ndarray):
            shown = [value] if isinstance(value, str) else value.categories
            raise ValueError(
                f"{ast.unparse(node)} holds text ({some(shown, 3)}) where numbers are needed. "
                "Correct its cells, or compare it, as in I(g == 'a')."
            )
        return value.astype(float)

    def options(self, call: ast.Call) -> dict[str, bool | float]:
        found = {}
        for name, node in options(call).items():
            value = self.value(node)
            if name == "ref":  # a level, which the factor reads
                continue
            if not isinstance(value, np.ndarray):
                raise ValueError(f"In {ast.unparse(call)}, {name} must be a number, TRUE or FALSE, not text.")
            found[name] = value.item()
        return found

    def _computed(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=bool() | str() as constant):
                return constant
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=name):
                column = self.data[name]
                return column.to_numpy(float) if column.dtype.kind in "fiub" else pd.Categorical(column)
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self.number(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](*_by_row(node, self.number(left), self.number(right)))
            case ast.Compare(left=left, comparators=[ast.List(elts=choices)]):
                return self._among(left, choices)
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                return self._compared(left, sign, right)
        assert isinstance(node, ast.Call)
        return self._called(node)

    def _called(self, call: ast.Call) -> Any:
        function = function_of(call)
        given = arguments(call)
        if function == "I" or function in CATEGORIES:
            return self.value(given["x"])
        x = self.number(given["x"])
        if function == "!":
            return x == 0
        if function in STATEFUL:
            return self._transformed(call, x)
        if "base" in given:
            x, base = _by_row(call, x, self.number(given["base"]))
            # The special cases are exact at the powers of their base.
            return np.select([base == 2, base == 10], [np.log2(x), np.log10(x)], np.log(x) / np.log(base))
        return ELEMENTWISE[function](x)

    def _transformed(self, call: ast.Call, x: np.ndarray) -> np.ndarray:
        if x.ndim == 0:
            raise ValueError(f"{ast.unparse(call)} needs a column, not a constant.")
        refuse_values(arguments(call)["x"], x, np.isinf(x), self.data.index)
        settings = self.options(call)
        try:
            return transform(function_of(call), x, settings, self._states.setdefault(call, {}))
        except ValueError as error:
            raise ValueError(f"{ast.unparse(call)} cannot be computed. {error}") from None

    def _among(self, left: ast.expr, choices: list[ast.expr]) -> np.ndarray:
        values = self.value(left)
        found = np.asarray(False)
        for choice in choices:
            wanted = self.value(choice)
            _check_alike(left, values, choice, wanted)
            self.check_occurs(left, values, wanted)
            found = found | (_plain(values) == _plain(wanted))
        return found

    def _compared(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> np.ndarray:
        first = self.value(left)
        second = self.value(right)
        _check_alike(left, first, right, second)
        for node, values, other in ((left, first, second), (right, second, first)):
            if not isinstance(values, pd.Categorical):
                continue
            if isinstance(sign, ast.Eq | ast.NotEq):
                self.check_occurs(node, values, other)
            elif self.fitting and not values.categories.is_monotonic_increasing:
                raise ValueError(
                    f"Text is compared alphabetically, but {ast.unparse(node)} has an order of its own. " + _LIST_LEVELS
                )
        if not isinstance(first, np.ndarray) and not isinstance(sign, ast.Eq | ast.NotEq):
            _check_alphabetical(_plain(first), sign, _plain(second))
        return _OPERATORS[type(sign)](*_by_row(left, _plain(first), _plain(second)))

    def check_occurs(self, node: ast.expr, values: Value, wanted: Value) -> None:
        """Refuse a constant that no row has."""
        rows = _plain(values)
        constant = _plain(wanted)
        if not self.fitting or constant.ndim or not rows.ndim or (rows == constant).any():
            return
        known = pd.unique(rows.ravel())
        hint = suggestion(wanted, known) if isinstance(wanted, str) else f"Its values are {some(known)}."
        raise ValueError(f"{ast.unparse(node)} is compared with {constant.item()!r}, which no row has. {hint}")


def _plain(value: Value) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.asarray(value, dtype=object)


def _check_alike(left: ast.expr, first: Value, right: ast.expr, second: Value) -> None:
    if isinstance(first, np.ndarray) != isinstance(second, np.ndarray):
        number, text = (left, right) if isinstance(first, np.ndarray) else (right, left)
        raise ValueError(
            f"{ast.unparse(text)} is text and {ast.unparse(number)} is a number, so they cannot be compared. "
            "Put a value in quotes if its column holds text, and only then."
        )


def _check_alphabetical(first: np.ndarray, sign: ast.cmpop, second: np.ndarray) -> None:
    """Python puts "Zebra" before "m", and R's order depends on the locale, so only what both agree on is computed."""
    compare = _OPERATORS[type(sign)]
    for one, other in dict.fromkeys(np.broadcast(first, second)):
        if compare(one, other) != compare(_letters(one), _letters(other)):
            raise ValueError(
                f"Whether {one!r} comes before {other!r} depends on how capitals and accents are sorted. {_LIST_LEVELS}"
            )


def _letters(text: object) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", str(text).casefold()) if not unicodedata.combining(c))


def _by_row(node: ast.expr, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair one column with each of several, where NumPy would pair it with each row."""
    if first.ndim == second.ndim == 2 and first.shape != second.shape:
        raise ValueError(f"{ast.unparse(node)} combines {first.shape[1]} columns with {second.shape[1]}. Use : or *.")
    if (first.ndim, second.ndim) == (1, 2):
        return first[:, None], second
    if (first.ndim, second.ndim) == (2, 1):
        return first, second[:, None]
    return first, second
