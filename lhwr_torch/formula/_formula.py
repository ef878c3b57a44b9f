"""Formulas such as ``y ~ a + log(b)``, limited to arithmetic and a fixed list of functions.

formulaic evaluates a term as Python. Checking its syntax tree first means that a formula in a model file
from someone else cannot run code.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from .._messages import some, suggestion

_ELEMENTWISE = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "arcsinh")}
_FUNCTIONS = (*_ELEMENTWISE, "I", "C", "center", "scale", "standardize", "poly")
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.keyword)
_PARTS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class Formula:
    """``response=False`` reads only a right-hand side, without an intercept."""

    def __init__(self, text: str, response: bool = True) -> None:
        self.text, self._names = text, dict[str, str]()
        # Plain stand-ins keep any column name out of the code that is evaluated.
        plain = re.sub(r"`([^`]+)`|Q\((['\"])(.+?)\2\)", lambda m: self._stand_in(m[1] or m[3]), text)
        plain = re.sub(r"\b(class|in|is|from|lambda|global|return|yield)\b", lambda m: self._stand_in(m[1]), plain)
        if plain.count("~") != response or not all(side.strip() for side in plain.split("~")) or "|" in plain:
            example = "y ~ a + log(b)" if response else "log(a) + b"
            raise ValueError(f"{text!r} is not of the form {example!r}. Put a name with spaces in `backticks`.")
        *left, right = re.sub(r"\bnp\.", "", plain).split("~")
        # On the left, operators are arithmetic. On the right they combine terms, and a term's power is itself.
        if response and not _bare(left[0]).strip().isidentifier():
            left = [f"I({left[0].strip().replace('^', '**')})"]
        if re.search(r"\w\s*(\^|\*\*)", _bare(right)):
            raise ValueError(f"In {text!r}, a power of one term would have no effect. Write it as I(x**2).")
        self._response = self._parsed(f"0 + {left[0]}") if response else None
        self._terms = self._parsed(right if response else f"0 + {right}")
        self.response_columns = [] if self._response is None else list(dict(self._variables(self._response)))
        found = list(self._variables(self._terms))
        self.columns = list(dict(found))
        self.categorical = set(self.columns) - {name for name, wrapped in found if not wrapped}
        self.intercept = any(str(term) == "1" for term in self._terms)

    def response(self, data: pd.DataFrame) -> pd.Series:
        values = self._named(self._evaluated(self._response, data[self.response_columns]))
        if values.shape[1] != 1:
            raise ValueError(f"The response must be one column of numbers, but it gives {some(values.columns)}.")
        return values.iloc[:, 0]

    def terms(self, data: pd.DataFrame, training: pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of ``X``. Centring constants and categories come from ``training``, if given."""
        spec = self._terms
        if training is not None:
            spec = self._evaluated(spec, training[self.columns]).model_spec
            for name in self.columns:
                unseen = ~data[name].isin(training[name])
                if (training[name].dtype.kind != "f" or name in self.categorical) and unseen.any():
                    raise ValueError(
                        f"Column {name!r} has the value(s) {some(data[name][unseen].unique())}, which training did "
                        "not have, so their effect is unknown. Remove those rows, or fit again."
                    )
        return self._named(self._evaluated(spec, data[self.columns])).drop(columns="Intercept", errors="ignore")

    def _stand_in(self, name: str) -> str:
        return self._names.setdefault(name, f"column_{len(self._names)}_")

    def _restored(self, text: str) -> str:
        names = {plain: name for name, plain in self._names.items()}
        return re.sub(r"\bcolumn_\d+_", lambda m: names.get(m[0], m[0]), text)

    def _parsed(self, text: str) -> Any:
        try:
            return formulaic.Formula(text)
        except (FormulaicError, SyntaxError) as error:
            reason = self._restored(str(error).splitlines()[0])
            raise ValueError(
                f"The formula {self.text!r} cannot be read: {reason} Put a name with spaces in `backticks`."
            ) from None

    def _variables(self, terms: Any) -> Iterator[tuple[str, bool]]:
        """Each column that the terms use, and whether it stands directly in ``C(...)``."""
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                yield self._restored(factor.expr), False
            elif factor.eval_method.value == "python":
                nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
                calls = [node for node in nodes if isinstance(node, ast.Call)]
                for node in nodes:
                    self._check(node)
                    if isinstance(node, ast.Name) and not any(node is call.func for call in calls):
                        wrapped = any(ast.unparse(call.func) == "C" and node in call.args for call in calls)
                        yield self._restored(node.id), wrapped

    def _check(self, node: ast.AST) -> None:
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) not in _FUNCTIONS:
            raise ValueError(f"A formula cannot call {name!r}. {suggestion(name, _FUNCTIONS)}")
        if not isinstance(node, _SYNTAX + _PARTS):
            raise ValueError(
                f"A formula holds only columns, numbers, arithmetic and {some(_FUNCTIONS, 20)}, not "
                f"{self._restored(ast.unparse(node))!r}. Put a name with dots or spaces in `backticks`."
            )

    def _evaluated(self, spec: Any, data: pd.DataFrame) -> Any:
        plain = data.rename(columns=self._names).reset_index(drop=True)
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(plain, context=_ELEMENTWISE, na_action="ignore")
        except (FormulaicError, TypeError, ValueError) as error:
            text = [name for name, column in data.items() if column.dtype.kind != "f"]
            raise ValueError(
                f"The formula {self.text!r} cannot be computed: {self._restored(str(error).splitlines()[0])}"
                + (f" Note that {some(text)} hold(s) text." if text else "")
            ) from None
        matrix.index = data.index
        return matrix

    def _named(self, matrix: Any) -> pd.DataFrame:
        values = pd.DataFrame(np.asarray(matrix, float), matrix.index, list(map(self._restored, matrix.columns)))
        bad = ~np.isfinite(values.to_numpy())
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"{values.columns[column]} is {values.iat[row, column]} on line {values.index[row]}, as when a "
                f"logarithm meets zero. Change the formula, or empty the cell on the {bad.any(1).sum()} such line(s)."
            )
        return values


def _bare(text: str) -> str:
    """The text without the arguments of its calls."""
    kept, depth = "", 0
    for character in text:
        if depth or (character == "(" and re.search(r"\w$", kept)):
            depth += (character == "(") - (character == ")")
        else:
            kept += character
    return kept
