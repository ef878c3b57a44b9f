"""Notes on a result. Whoever writes one that could change the answer says how grave it is, and what to do."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

MOST_CAVEATS = 4
POOLING_REMEDY = "Fit on embeddings from about five seeds, and combine them with lh.pool (--embeddings 5)."


class Risk(IntEnum):
    """What a caveat puts in doubt, the gravest first."""

    INPUT = 1  # the data may not be what the user meant
    ESTIMATES = 2  # the estimates, or the comparison with OLS, may mislead
    COVERAGE = 3  # the intervals may be too narrow
    SOME_ROWS = 4  # some rows are missing or unreliable
    PRECISION = 5  # the answer may be vaguer than it need be


class Caveat(str):
    """A note that could change the answer. A plain string is a remark on how the result was made.

    It is text, so it passes through warnings and lists of notes. A saved file keeps its ``caveat_records``.
    """

    risk: Risk
    problem: str
    remedy: str

    def __new__(cls, risk: Risk, problem: str, remedy: str) -> "Caveat":
        caveat = super().__new__(cls, f"{problem} {remedy}")
        caveat.risk, caveat.problem, caveat.remedy = risk, problem, remedy
        return caveat

    def __getnewargs__(self) -> tuple[Risk, str, str]:  # type: ignore[override]
        return self.risk, self.problem, self.remedy


class SharedNodes(Caveat):
    """The caveat that clustered errors settle."""


class Ranked(NamedTuple):
    caveats: list[Caveat]  # the gravest few
    lesser: list[Caveat]
    remarks: list[str]

    def all(self) -> list[str]:
        return [*self.caveats, *self.lesser, *self.remarks]


def ranked(notes: Iterable[str]) -> Ranked:
    """Each note once. Among equal risks, the earlier comes first."""
    notes = list(notes)
    caveats = sorted(dict.fromkeys(note for note in notes if isinstance(note, Caveat)), key=lambda note: note.risk)
    remarks = [note for note in dict.fromkeys(notes) if note not in caveats]
    return Ranked(caveats[:MOST_CAVEATS], caveats[MOST_CAVEATS:], remarks)


def asks_for_pooling(note: str) -> bool:
    """A pooled result leaves such a note out."""
    return note.endswith(POOLING_REMEDY)


def caveat_records(notes: Iterable[str]) -> list[list[Any]]:
    """The caveats among the notes, as plain values."""
    return [[int(note.risk), note.problem, note.remedy] for note in notes if isinstance(note, Caveat)]


def with_caveats(notes: Iterable[str], records: Iterable[Sequence[Any]]) -> list[str]:
    """Plain notes, of which the recorded ones are caveats again."""
    caveats = [Caveat(Risk(risk), problem, remedy) for risk, problem, remedy in records]
    by_text: dict[str, str] = {caveat: caveat for caveat in caveats}
    return [by_text.get(note, note) for note in notes]
