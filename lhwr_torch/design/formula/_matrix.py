"""The columns of ``X`` for given rows, with the constants and the categories of the training rows."""

import math
import re
from collections.abc import Iterator
from itertools import combinations
from typing import Annotated, Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...support._messages import some, warn
from ._evaluation import Evaluation, States
from ._expansion import MAX_TERMS
from ._factors import Levels, Numbers
from ._row_errors import refuse_values, row_noun
from ._terms import STAND_IN, Terms

_INTERCEPT = "Intercept"
_CODED_NAME = re.compile(rf"({STAND_IN.pattern})(?:\[(T\.)?(\d+)\])?")
# formulaic goes through every subset of a term's categories to keep the columns independent.
_MAX_CROSSED = 6


class Matrix:
    """``fitting`` says that no model has been fitted on ``training`` yet, so that doubtful terms can be changed."""

    def __init__(self, terms: Terms, training: pd.DataFrame, fitting: bool) -> None:
        self._terms = terms
        self._training = training
        self._states: States = {}
        rows = Evaluation(training, self._states, fitting)
        self._trained = {name: factor.evaluate(rows) for name, factor in terms.factors.items()}
        self._levels = {name: value for name, value in self._trained.items() if isinstance(value, Levels)}
        self._check_width()
        for name, levels in self._levels.items():
            if fitting and len(levels.labels) == 1:
                warn(f"{terms.factors[name].name} is {some(levels.labels)} in every row, so its effect is unknown.")

    def columns(self, data: pd.DataFrame) -> pd.DataFrame:
        """All but the intercept."""
        values = self._trained if data is self._training else self._evaluated(data, list(self._trained))
        for names, rows in self._unknown(values):
            if rows.any():
                raise ValueError(self._unseen_message(names, values, rows, data.index))
        context = {name: self._coded(name, value) for name, value in values.items()}
        with np.errstate(all="ignore"):
            coded = self._terms.structure.get_model_matrix(
                pd.DataFrame(index=range(len(data))), context=context, na_action="ignore"
            )
        names = pd.Index([_CODED_NAME.sub(self._restored, name) for name in coded.columns])
        if names.has_duplicates:
            raise ValueError(
                f"Two terms would both be named {some(names[names.duplicated()].unique())}. Rename the column, or "
                "put one of them in I(...)."
            )
        kept = np.asarray(coded.columns != _INTERCEPT, dtype=bool)
        matrix = pd.DataFrame(np.asarray(coded, float)[:, kept], data.index, names[kept].tolist())
        for name, column in matrix.items():
            refuse_values(name, column.to_numpy(), ~np.isfinite(column.to_numpy()), data.index)
        return matrix

    def unseen(self, data: pd.DataFrame) -> pd.DataFrame:
        flags: dict[str, np.ndarray] = {}
        for names, rows in self._unknown(self._evaluated(data, list(self._levels))):
            for name in names:
                for column, _ in self._terms.factors[name].uses:
                    flags[column] = flags.get(column, False) | rows
        return pd.DataFrame(flags, data.index, dtype=bool)

    def _evaluated(self, data: pd.DataFrame, names: list[str]) -> dict[str, Numbers | Levels]:
        rows = Evaluation(data, self._states)
        return {name: self._terms.factors[name].evaluate(rows) for name in names}

    def _codes(self, name: str, value: Numbers | Levels) -> Annotated[np.ndarray, "n"]:
        """The position of each row's level among those of training, or -1."""
        return self._levels[name].values.categories.astype(object).get_indexer(np.asarray(value.values, dtype=object))

    def _unknown(self, values: dict[str, Numbers | Levels]) -> Iterator[tuple[list[str], Annotated[np.ndarray, "n"]]]:
        """Each category and each interaction of categories, with the rows whose level training did not have."""
        codes = {name: self._codes(name, values[name]) for name in self._levels}
        for name in codes:
            yield [name], codes[name] < 0
        for product in self._terms.products:
            crossed = [name for name in product if name in codes]
            if len(crossed) > 1:
                known = pd.MultiIndex.from_arrays([self._levels[name].values.codes for name in crossed])
                cells = pd.MultiIndex.from_arrays([codes[name] for name in crossed])
                each_known = np.all([codes[name] >= 0 for name in crossed], axis=0)
                yield crossed, each_known & ~cells.isin(known)

    def _unseen_message(
        self, names: list[str], values: dict[str, Numbers | Levels], rows: np.ndarray, index: pd.Index
    ) -> str:
        term = ":".join(self._terms.factors[name].name for name in names)
        parts = [values[name].values[rows].tolist() for name in names]
        levels = dict.fromkeys(parts[0] if len(parts) == 1 else zip(*parts, strict=True))
        noun = row_noun(index)
        return (
            f"{term!r} has the value(s) {some(levels)}, which training did not have, so their effect is unknown. "
            f"Remove the {noun}(s) {some(index[rows])}, or fit again."
        )

    def _coded(self, name: str, value: Numbers | Levels) -> Any:
        """Levels go to formulaic as their positions, so that no label can pass for a stand-in."""
        if name not in self._levels:
            return value.values
        levels = self._levels[name]
        positions = list(range(len(levels.labels)))
        return TRANSFORMS["C"](self._codes(name, value), levels=positions, spans_intercept=levels.spans_intercept)

    def _restored(self, match: re.Match[str]) -> str:
        stand_in, treatment, position = match.groups()
        name = self._terms.factors[stand_in].name
        if position is None:
            return name
        return f"{name}[{treatment or ''}{self._trained[stand_in].labels[int(position)]}]"

    def _check_width(self) -> None:
        """A term spans the contrasts of each subset of its categories, and shares them with other terms."""
        sizes = {name: len(value.labels) or 1 for name, value in self._trained.items()}
        contrasted = {name for name, levels in self._levels.items() if levels.spans_intercept}
        widths: dict[frozenset[str], int] = {}
        for product in self._terms.products:
            term = ":".join(self._terms.factors[name].name for name in product)
            if sum(name in self._levels for name in product) > _MAX_CROSSED:
                raise ValueError(f"{term} crosses more than {_MAX_CROSSED} categories. Use fewer interactions.")
            crossed = contrasted.intersection(product)
            for count in range(len(crossed) + 1):
                for absent in combinations(crossed, count):
                    part = frozenset(product).difference(absent)
                    widths[part] = math.prod(sizes[name] - (name in contrasted) for name in part)
            if sum(widths.values()) > MAX_TERMS:
                raise ValueError(
                    f"With {term}, the formula gives more than {MAX_TERMS} columns. Is a column of ids or of "
                    "mistyped numbers taken as categories? Remove it, or use fewer interactions."
                )
