"""Candidate bandwidths with their scores, and the choice among them."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from numpy import ndarray

from ...glm._outcome import Outcome


class Sums(NamedTuple):
    """Totals over the rows, with an entry for each ``k``."""

    deviance: Annotated[ndarray, "top"]
    hat_trace: Annotated[ndarray, "top"]
    singular: Annotated[ndarray, "top"]


class Candidate(NamedTuple):
    value: float
    score: float
    reason: str  # why it is inadmissible; empty otherwise


class Selection(NamedTuple):
    best: float
    candidates: list[Candidate]
    notes: list[str]
    is_estimate: bool = False  # only a sample of the fits was scored

    @property
    def is_widest(self) -> bool:
        """Whether a search ended on its widest admissible candidate."""
        admissible = [candidate.value for candidate in self.candidates if not candidate.reason]
        return len(self.candidates) > 1 and self.best == admissible[-1]


def candidates_of(ks: Sequence[int], sums: Sums, outcome: Outcome, criterion: str) -> list[Candidate]:
    scores, traces, singular = (part.tolist() for part in sums)
    if criterion == "aicc":
        scores = [outcome.criteria(deviance, trace).aicc for deviance, trace in zip(scores, traces, strict=True)]
    return [candidate_of(*row, criterion) for row in zip(ks, scores, singular, strict=True)]


def candidate_of(value: float, score: float, singular: float, criterion: str) -> Candidate:
    if singular:
        return Candidate(value, math.inf, f"{int(singular)} singular local fit(s): too few distinct neighbours")
    if not score < math.inf:
        reason = "n - tr S - 2 <= 0" if criterion == "aicc" else "a leave-one-out fit is singular"
        return Candidate(value, math.inf, reason)
    return Candidate(value, score, "")


def best_of(candidates: list[Candidate]) -> Candidate | None:
    return min((c for c in candidates if not c.reason), key=lambda c: c.score, default=None)


def choose(name: str, candidates: list[Candidate], notes: list[str]) -> Selection:
    best = best_of(candidates)
    if best is None:
        widest = candidates[-1]
        raise ValueError(
            f"No candidate {name} is admissible; at {name}={widest.value:g}: {widest.reason}. Offer wider ones, "
            f"drop a rare or collinear column, pass a ridge, or fix one {name} to see the fits at fault."
        )
    admissible = [c.value for c in candidates if not c.reason]
    if len(candidates) > 1 and best.value == admissible[-1]:
        notes.append(f"{name}={best.value:g} is on the upper bound of the search.")
    elif len(candidates) > 1 and best.value == admissible[0]:
        notes.append(f"{name}={best.value:g} is on the lower bound of the admissible candidates.")
    return Selection(best.value, candidates, notes)
