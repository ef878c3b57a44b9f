"""What a summary and a report open with: the table of effects, and how much each term varies."""

from typing import NamedTuple

import pandas as pd

from ...support._messages import printable, wrapped
from .._effects import effects
from .._result import Result
from ._confounding import confounding_notes
from ._influential_rows import influential_rows
from ._on_trees import NO_SHIFTS, SHIFTS_HEADING, SHIFTS_SCOPE, shift_lines, shifts_with_means, signal_in_words

SCALES_HEADING = "The sds that the model expects, and their shares of the variance that the effects leave:"
_CONDITIONAL = "These intervals count only the noise in the response."


class Overview(NamedTuple):
    effects: pd.DataFrame | None  # None if no fit is regular
    level: float
    scope: str  # what the intervals are about
    scales: dict[str, str]  # by term
    notes: list[str]  # on the effects
    signal: str | None  # on a tree
    shifts: pd.DataFrame | None  # if they were looked for

    @classmethod
    def of(cls, result: Result, level: float = 0.95, method: str = "total", errors: str = "iid") -> "Overview":
        estimator, scope = result.estimator, result.estimator.effects_in_words()
        on_tree = signal_in_words(result, level), shifts_with_means(result, level)
        for tried in dict.fromkeys([method, "conditional"]):  # some settings have no total intervals
            try:
                found = effects(result, tried, errors)
            except ValueError:
                continue
            table = found._replace(is_testable=True).table(level)
            table = table if found.is_testable else table.assign(t=float("nan"), p=float("nan"))
            words = scope if tried == "total" else f"{scope} {_CONDITIONAL}"
            first = result.members[0] if result.members else result
            notes = [*influential_rows(first, effects(first, tried, errors)), *confounding_notes(first, errors)]
            return cls(table, level, words, estimator.scales_in_words(), notes, *on_tree)
        return cls(None, level, scope, estimator.scales_in_words(), [], *on_tree)

    def effects_text(self) -> list[str]:
        """As paragraphs."""
        if self.effects is None:
            return []
        lines = [f"Effects, with {100 * self.level:g}% intervals", effects_table_text(self.effects)]
        return ["\n".join([*lines, wrapped(self.scope, "  ")])]

    def tree_text(self) -> list[str]:
        """As paragraphs."""
        paragraphs = [] if self.signal is None else [f"Phylogenetic signal\n{wrapped(self.signal, '  ')}"]
        if self.shifts is None:
            return paragraphs
        lines = shift_lines(self.shifts)
        return [*paragraphs, "\n".join([SHIFTS_HEADING, *lines, wrapped(SHIFTS_SCOPE if lines else NO_SHIFTS, "  ")])]

    def scales_text(self) -> list[str]:
        """As lines."""
        if not self.scales:
            return []
        width = max(len(term) for term in self.scales) + 2
        lines = [
            wrapped(text, f"  {term:<{width}}" if width < 40 else f"  {term}: ") for term, text in self.scales.items()
        ]
        return [SCALES_HEADING, *lines]


def effects_table_text(effects: pd.DataFrame) -> str:
    formats = dict.fromkeys(effects.columns, "{:.4g}".format) | {"t": "{:.2f}".format, "p": "{:.2g}".format}
    return effects.rename(printable).rename_axis(None).to_string(formatters=formats, na_rep="")
