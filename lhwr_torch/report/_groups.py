"""The mean coefficients of groups of rows: as a table for a file, a short text, and forest plots."""

import textwrap
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from ..inference._groups import group_codes, group_sizes
from ..inference.summary._verdict import ALPHA
from ..model._fit import Fit
from ..support._messages import printable, wrapped
from ..support._notes import Caveat, Risk
from ._numbers import interval_in_words

_PLOTTED, _PRINTED, _LABEL_WIDTH = 25, 8, 30
_ROUNDED_T = 0.05
_KNOWN_BIAS = (
    "The se of some means includes a bias whose size the data show, which needs less room than chance would. "
    "There the interval is narrower than the se suggests, and t is the value that gives p, not estimate / se."
)
_NO_TEST = "Overlap is no test of a difference. --reference GROUP gives one, as does fit.averages(groups, reference)."
_OWN_TERMS = "Where groups have terms of their own, each is a difference from the first group, which has none."
_NOT_REFERRED = "--reference does not apply to those. To compare them with another group, rename it to sort first."


class Line(NamedTuple):
    """One group in a forest plot. Places are percentages of its width."""

    group: Any
    rows: int
    text: str
    estimate: float
    interval: tuple[float, float] | None


class Forest(NamedTuple):
    lines: list[Line]
    ticks: list[tuple[float, str]]


@dataclass(frozen=True, eq=False)
class Groups:
    name: str
    averages: pd.DataFrame
    sizes: pd.Series  # the rows that each group's average rests on, in the order of the averages
    unlabelled: int
    split_terms: list[Any]  # those to which the predictors add a term for a group, and these own terms
    reference: Any
    differences: pd.DataFrame | None  # from the reference, in the other terms

    @classmethod
    def of(cls, fit: Fit, labels: Any, options: dict[str, Any], reference: Any = None) -> "Groups":
        averages = fit.averages(labels, **options)
        result = fit.internal
        codes, found = group_codes(labels, result.rows)
        averaged = ~result.own_targets.undefined & result.estimator.outcome.counted.numpy()
        sizes = pd.Series(group_sizes(codes[averaged], found), found)
        name = getattr(labels, "name", None)
        split = _split_terms(result.rows.x, codes)
        differences = None
        if reference is not None and len(split) < result.rows.x.shape[1]:
            differences = fit.averages(labels, reference, **options).drop(split, level="term")
        name = "group" if name is None else str(name)
        return cls(name, averages, sizes, int((codes < 0).sum()), split, reference, differences)

    @property
    def caveats(self) -> list[Caveat]:
        """The note of the averages, with its last sentence, the advice, made to fit these groups."""
        if "note" not in self.averages.attrs:
            return []
        missed, _, _ = self.averages.attrs["note"].rpartition(". ")
        problem = (
            f"{missed}. The means by {self.name} may be too much alike, and the test of variation sees only "
            "differences that follow the locations."
        )
        column = self.name if self.name.isidentifier() else f"`{self.name}`"
        remedy = (
            f"Add the groups to the predictors, as in y ~ x * C({column}), and read their differences from the new "
            "terms."
        )
        return [Caveat(Risk.ESTIMATES, problem, remedy)]

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.unlabelled:
            notes.append(
                f"{self.unlabelled} row(s) have no {self.name!r}. They are in the fit, but in no group's average."
            )
        if ((self.averages["t"] - self.averages["estimate"] / self.averages["se"]).abs() > _ROUNDED_T).any():
            notes.append(_KNOWN_BIAS)
        return notes

    def table(self) -> pd.DataFrame:
        table = self.averages.reset_index()
        return table.assign(rows=self.sizes.to_numpy().repeat(len(table) // len(self.sizes)))

    def extent_in_words(self, most: int = _PLOTTED) -> str:
        """Which groups and rows are not shown, and what a mean leaves out."""
        shown, count = len(self._largest(most)), len(self.sizes)
        sentences = [f"These are the {shown} largest of {count} groups."] if shown < count else []
        if self.split_terms:
            sentences.append(
                "The groups are also predictors, so a group's own slope or intercept is the common term plus that "
                "group's term, where it has one. The means here show each term apart."
            )
        return " ".join([*sentences, *self.notes])

    def text(self, terms: list[Any], level: float) -> str:
        sizes = self._largest(_PRINTED)
        labels = [_shortened(group) for group in sizes.index]
        columns = [pd.Series(sizes.to_numpy(), labels, name="rows")]
        for term in terms:
            words = [interval_in_words(*values) for values in self._intervals(term, sizes)]
            columns.append(pd.Series(words, labels, name=printable(term)))
        table = pd.concat(columns, axis=1).to_string(line_width=100)
        heading = f"Mean coefficients by {self.name}, with {100 * level:g}% intervals"
        lines = [heading, *textwrap.wrap(self.extent_in_words(_PRINTED), 100), table]
        return "\n".join([*lines, *(wrapped(sentence, "  ") for sentence in self.differences_in_words(terms))])

    def differences_in_words(self, terms: list[Any]) -> list[str]:
        sentences, whole = [], [term for term in terms if term not in self.split_terms]
        if self.differences is not None:
            base = _shortened(self.reference)
            sentences.append(f"Which groups lie above or below {base}? q is p, adjusted for their number.")
            sentences += [f"In {term}: {_clear_ones(self.differences.xs(term, level='term'))}." for term in whole]
        elif whole:
            sentences.append(_NO_TEST)
        if self.split_terms:
            sentences.append(_OWN_TERMS if self.reference is None else f"{_OWN_TERMS} {_NOT_REFERRED}")
        return sentences

    def forest(self, term: Any) -> Forest:
        from matplotlib.ticker import MaxNLocator

        sizes = self._largest(_PLOTTED)
        if not len(sizes):
            return Forest([], [])
        values = self._intervals(term, sizes)
        low, high = np.nanmin(values), np.nanmax(values)
        margin = 0.06 * (high - low) or 0.1 * abs(high) or 1
        low, high = low - margin, high + margin

        def place(value: float) -> float:
            return round(100 * (value - low) / (high - low), 2)

        lines = []
        for (group, rows), (estimate, lower, upper) in zip(sizes.items(), values, strict=True):
            interval = (place(lower), place(upper)) if np.isfinite(upper - lower) else None
            lines.append(Line(group, rows, interval_in_words(estimate, lower, upper), place(estimate), interval))
        ticks = [
            (place(tick), f"{round(tick, 12) + 0:g}")
            for tick in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
        ]
        return Forest(lines, [tick for tick in ticks if 3 < tick[0] < 97])

    def _largest(self, most: int) -> pd.Series:
        sizes = self.sizes[self.sizes > 0]
        return sizes if len(sizes) <= most else sizes.nlargest(most)

    def _intervals(self, term: Any, sizes: pd.Series) -> np.ndarray:
        values = self.averages.xs(term, level="term")[["estimate", "lower", "upper"]].to_numpy()
        return values[self.sizes.index.get_indexer(sizes.index)]


def _clear_ones(differences: pd.DataFrame) -> str:
    """Of one term's differences by group, the clearest first."""
    clear = differences[differences["q"] <= ALPHA].sort_values("q", kind="stable")
    listed = [
        f"{_shortened(row.Index)}, by {interval_in_words(row.estimate, row.lower, row.upper)}, q = {row.q:.2g}"
        for row in clear.head(_PRINTED).itertuples()
    ]
    more = [f"and {len(clear) - _PRINTED} more"] if len(clear) > _PRINTED else []
    words = "; ".join(listed + more) or "none clearly"
    untested = int(differences["q"].isna().sum())
    return f"{words}. {untested} could not be tested" if untested else words


def _split_terms(x: pd.DataFrame, codes: Annotated[np.ndarray, "n"]) -> list[Any]:
    """A group's own term is 0 in all other groups. Within the group it is 1, or it equals the term that it adds to."""
    values, is_split = x.to_numpy(), np.zeros(x.shape[1], bool)
    for column in values.T:
        members = codes == codes[np.abs(column).argmax()]
        if members.all() or column[~members].any():
            continue
        is_equal = (values[members] == column[members, None]).all(0)
        if is_equal.sum() > 1 or (column[members] == 1).all():
            is_split |= is_equal
    return x.columns[is_split].tolist()


def _shortened(group: Any) -> str:
    text: str = printable(" ".join(str(group).split()))
    return text if len(text) <= _LABEL_WIDTH else f"{text[: _LABEL_WIDTH - 3]}..."
