"""Formulas such as ``y ~ a + log(b)``, limited to arithmetic and a fixed list of functions.

No part of a formula is run as Python, so one in a model file from someone else cannot run code.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...glm._family import labels_need_binomial
from ...support._ids import id_keys
from ...support._messages import some, suggestion
from .._groupings import Groupings
from ._evaluation import Evaluation
from ._factors import Factor, Levels
from ._group_terms import GroupTerm, split_group_terms
from ._matrix import Matrix
from ._row_errors import refuse_values
from ._terms import Terms, read_response, read_terms
from ._tokens import BACKTICKS, Token, tokenize
from ._trials import Trials, is_cbind

# How much of a long formula an error repeats.
_SHOWN_CHARACTERS = 200


class Formula:
    """``response=False`` reads only a right-hand side, without an intercept.

    ``columns`` are those of the right-hand side, and ``categorical`` those of them that occur only in ``C(...)``.
    """

    def __init__(self, text: str, response: bool = True) -> None:
        self.text = text
        try:
            self._response, self._terms, self._group_terms = _read(text, response)
        except ValueError as error:
            shown = text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]} ..."
            raise ValueError(f"The formula {shown!r} cannot be read. {error}") from None
        uses = [use for factor in self._terms.factors.values() for use in factor.uses]
        uses += [(column, True) for term in self._group_terms for column in term.columns]
        self.response_columns = [] if self._response is None else list(dict(self._response.uses))
        self.columns = list(dict(uses))
        self.categorical = set(self.columns) - {name for name, wrapped in uses if not wrapped}
        self.intercept = [] in self._terms.products

    @property
    def has_plain_response(self) -> bool:
        """Whether it is a column, as it stands or in ``factor(...)``."""
        return isinstance(self._response, Factor) and self._response.column is not None

    @property
    def has_trials(self) -> bool:
        return isinstance(self._response, Trials)

    def implied_weights(self, given: Any) -> dict[str, str]:
        """The expression of the option ``weights``, where ``cbind`` sets it. ``given`` is the user's own."""
        if not isinstance(self._response, Trials):
            return {}
        if given is not None:
            raise ValueError(
                f"{self._response.name} makes the trials the weights. Leave out weights (--row-weights), or make the "
                "share of successes the response and multiply the weights by the trials."
            )
        return {"weights": self._response.weights}

    def response(self, data: pd.DataFrame, is_binary: bool = False) -> pd.Series:
        if self._response is None:
            raise ValueError(f"{self.text!r} has no response. Write one before a ~.")
        _check_columns(data, self.response_columns)
        name = self._response.name
        if isinstance(self._response, Trials):
            if not is_binary:
                raise ValueError(f"{name} counts successes and failures. Pass family='binomial' (--family binomial).")
            return self._response.shares(data)
        column = self._response.column
        if is_binary and column is not None and _holds(data[column]) == "text":
            return data[column]
        found = self._response.evaluate(Evaluation(data, {}, fitting=True))
        if isinstance(found, Levels) and is_binary:
            return pd.Series(found.values.rename_categories(found.labels), data.index, name=name)
        if isinstance(found, Levels) and len(found.labels) == 2:
            raise ValueError(labels_need_binomial(name, found.labels))
        if isinstance(found, Levels) or len(found.labels) > 1:
            kind = "categories" if isinstance(found, Levels) else "columns"
            raise ValueError(
                f"The response must be one column of numbers, but {name} gives the {kind} {some(found.labels)}."
            )
        values = found.values.reshape(len(data))
        refuse_values(name, values, ~np.isfinite(values), data.index)
        return pd.Series(values, data.index, name=f"{name}[{found.labels[0]}]" if found.labels else name)

    def terms(self, data: pd.DataFrame, training: pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of ``X``. Centring constants and categories come from ``training``, if given."""
        return self._matrix(data, training).columns(data)

    def groupings(self, data: pd.DataFrame) -> Groupings | None:
        if not self._group_terms:
            return None
        _check_columns(data, self.columns)
        labels = {
            term.name: [repr(cells) for cells in zip(*(id_keys(data[name]) for name in term.columns), strict=True)]
            for term in self._group_terms
        }
        return Groupings.of(pd.DataFrame(labels, data.index), [(term.name, term.terms) for term in self._group_terms])

    def unseen(self, data: pd.DataFrame, training: pd.DataFrame) -> pd.DataFrame:
        """For each column that enters as a category, whether a row has a level that ``training`` did not have.

        A level that comes from several columns, as in ``g:h`` or ``C(a > b)``, marks them all.
        """
        return self._matrix(data, training).unseen(data)

    def _matrix(self, data: pd.DataFrame, training: pd.DataFrame | None) -> Matrix:
        _check_columns(data, self.columns)
        if training is None:
            return Matrix(self._terms, data, fitting=True)
        for name in self.columns:
            if _holds(data[name]) != _holds(training[name]):
                raise ValueError(
                    f"Column {name!r} holds {_holds(data[name])}, but held {_holds(training[name])} in training. "
                    "Convert it."
                )
        return Matrix(self._terms, training, fitting=False)


def _read(text: str, response: bool) -> tuple[Factor | Trials | None, Terms, list[GroupTerm]]:
    sides: list[list[Token]] = [[]]
    for token in tokenize(text):
        if token.sign == "~":
            sides.append([])
        else:
            sides[-1].append(token)
    if len(sides) != (2 if response else 1) or not all(sides):
        example = "y ~ a + log(b)" if response else "log(a) + b"
        raise ValueError(f"It is not of the form {example!r}. {BACKTICKS}")
    if not response:
        return None, read_terms(sides[0], intercept=False), []
    left = Trials(sides[0]) if is_cbind(sides[0]) else read_response(sides[0])
    fixed, group_terms = split_group_terms(sides[1])
    terms = read_terms(fixed, intercept=True)
    itself = (left.column if isinstance(left, Factor) else None) or left.name
    for product in terms.products:
        if [terms.factors[name].column or terms.factors[name].name for name in product] == [itself]:
            raise ValueError(f"The response {left.name} is also a term, and would explain itself. Remove the term.")
    return left, terms, group_terms


def _holds(column: pd.Series) -> str:
    return "numbers" if column.dtype.kind in "fiub" else "text"


def _check_columns(data: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if name not in data.columns:
            raise ValueError(f"The formula uses {name!r}, which is no column. {suggestion(name, data.columns)}")
