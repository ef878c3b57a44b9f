"""The text of ``Fit.summary``."""

import html
from collections.abc import Mapping, Sequence
from itertools import chain, filterfalse

import numpy as np
import pandas as pd

from ...design._groupings import INTERCEPT
from ...design._links import IS_LAYOUT
from ...design._row_numbers import BY_ROW_NUMBER, met_by_row_number
from ...support._messages import printable, wrapped
from ...support._notes import POOLING_REMEDY, Caveat, Ranked, Risk, asks_for_pooling, ranked, with_caveats
from .._alternatives import Comparison
from .._result import Result
from .._sums import for_all_terms
from ._family_words import family_in_words, family_notes
from ._far_tips import far_tip_notes
from ._overview import Overview
from ._verdict import ALTERNATIVES_UP_TO, Verdict, left_out_in_words, verdict

SUPERVISED = Caveat(
    Risk.ESTIMATES,
    "The responses of these rows were used to learn their locations, so this fit flatters the model, and its "
    "intervals allow for that at best roughly.",
    "Use lh.cross_fit, which keeps the two apart.",
)
FIXED_LOCATIONS = (
    "Intervals hold no representation error: locations treated as fixed. That is, they take each row's place in the "
    "tree, graph or map as exactly known."
)
_EXACT_LINKS = "There is no embedding, and so no representation error: the intervals take the links as exactly known."
_EXACT_TREE = "The intervals take the tree as exactly known. Fits on several can be combined: lh.pool (--all-trees)."
_ONE_SEED = f"This is one embedding. Another seed can give another, and move a borderline test. {POOLING_REMEDY}"
_OWN_POINTS = (
    "The locations come from a model of your own, and no interval holds an error that it makes systematically. If they "
    "embed a graph, LinkModel(graph).embedding(z) measures how much worse they explain the links than refined ones."
)


class Summary(str):
    """Text that shows as it reads, in a console and in a notebook."""

    def __new__(cls, text: str) -> "Summary":
        return super().__new__(cls, printable(text))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summary_of(result: Result) -> Summary:
    """It runs neither the other estimators nor the tests of variation."""
    comparison = result.of_sources if len(result.rows.y) <= ALTERNATIVES_UP_TO else result.against_ols
    overview = Overview.of(result)
    notes = ranked([*overview.notes, *notes_on(result)])
    parts = answer_text(overview, verdict(result, comparison), notes)
    return Summary("\n\n".join([*parts, *details_text(result, comparison, notes)]))


def answer_text(overview: Overview, found: Verdict, notes: Ranked) -> list[str]:
    """The paragraphs that come first: the effects, what varies, the comparisons, and the gravest caveats."""
    variation, *comparisons = ([each.question, wrapped(f"{each.short} {each.reason}", "  ")] for each in found.answers)
    variation += [wrapped(f"{effect.term} {effect.verdict} {effect.detail}", "  - ") for effect in found.effects]
    paragraphs = ["Lorentz hyperbolic weighted regression", *overview.effects_text()]
    paragraphs += ["\n".join(variation + overview.scales_text()), *overview.tree_text(), "\n".join(chain(*comparisons))]
    if notes.caveats:
        lines = ["What could change this answer"]
        for number, caveat in enumerate(notes.caveats, 1):
            lines += [wrapped(caveat.problem, f"  {number}. "), wrapped(f"What to do: {caveat.remedy}", " " * 5)]
        paragraphs.append("\n".join(lines))
    return paragraphs


def details_text(
    result: Result, comparison: Comparison, notes: Ranked, more_facts: Mapping[str, str] = {}
) -> list[str]:
    facts = {**settings_in_words(result), **more_facts, **statistics_in_words(result, comparison)}
    spread = coefficient_spread(result).rename(printable).to_string(float_format="{:.6g}".format)
    sections = {
        "Details": [wrapped(text, f"{label:<11}") for label, text in facts.items()],
        "Local coefficients over the rows, beside the global fit": [spread],
    }
    sections["Notes"] = [wrapped(note, "- ") for note in [*notes.lesser, *notes.remarks]]
    return ["\n".join([heading, *lines]) for heading, lines in sections.items() if lines]


def statistics_in_words(result: Result, comparison: Comparison) -> dict[str, str]:
    return {"Left out": left_out_in_words(comparison)} | result.estimator.statistics_in_words()


def settings_in_words(result: Result) -> dict[str, str]:
    locations = result.locations
    words = {"Rows": str(len(result.rows.y))}
    if locations.embedding is not None:
        words["Rows"] += f" on {len(locations.index.unique())} nodes"
    if locations.info("n_nodes"):
        words["Graph"] = f"{locations.info('n_nodes')} nodes, {locations.info('n_links')} links"
    if locations.links is not None:
        words["Links"] = locations.links.in_words()
    if not locations.is_layout:
        words["Locations"] = locations.info("description", "as given")
    if result.members:
        words["Pooled"] = f"over {_members_in_words(result.members)}, by Rubin's rules"
    return words | family_in_words(result) | result.estimator.in_words()


def coefficient_spread(result: Result) -> pd.DataFrame:
    spread = result.coef.quantile([0, 0.25, 0.5, 0.75, 1]).T.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
    name = "OLS" if result.estimator.outcome.is_gaussian else "global"
    spread[name] = result.global_fit.coefficients.numpy()
    if result.pgls is not None:
        weights = for_all_terms(np.full((1, len(result.rows.y)), 1 / len(result.rows.y)), result)
        spread["PGLS"] = result.pgls.sum_error(weights, "conditional", "iid", True).estimate[0].numpy()
    return spread


def notes_on(result: Result) -> list[str]:
    if result.members:
        return _pooled_notes(result.members)
    rows, locations = result.rows, result.locations
    notes = [] if rows.design.formula is None else list(rows.design.formula.notes)
    if locations.embedding and locations.info("objective") and met_by_row_number(locations.embedding, rows.x.index):
        notes.append(BY_ROW_NUMBER)
    for term in rows.x.columns[(rows.x.to_numpy() == rows.y.to_numpy()[:, None]).all(0)]:
        if term != INTERCEPT:
            notes.append(Caveat(Risk.INPUT, f"The predictor {term!r} is the response itself.", "Drop it from X."))
    notes += result.input_caveats
    notes += [*family_notes(result), *result.estimator.notes(), *far_tip_notes(result)]
    if unlocated := int(locations.unlocated.sum()):
        problem = f"{unlocated} row(s) belong to nodes without links, whose locations are arbitrary."
        notes.append(Caveat(Risk.SOME_ROWS, problem, "Consider dropping them."))
    if locations.is_layout:
        notes.append(_EXACT_LINKS if locations.tree is None else _EXACT_TREE)
    elif locations.covariance is None:
        remedy = "Embed with uncertainty='laplace' (--uncertainty laplace)."
        is_avoidable = locations.info("objective") == "likelihood"
        notes.append(Caveat(Risk.COVERAGE, FIXED_LOCATIONS, remedy) if is_avoidable else FIXED_LOCATIONS)
    elif draws := locations.covariance.internal.draws:
        notes.append(
            f"The representation term rests on {draws} random draws, so each se_representation is uncertain by "
            f"about {(2 * draws) ** -0.5:.0%}."
        )
    if (
        locations.embedding is not None
        and not {"objective", "feature_map", "supervision", IS_LAYOUT} & locations.embedding.info.keys()
    ):
        notes.append(_OWN_POINTS)
    if locations.listed("supervised_nodes").any():
        notes.append(SUPERVISED)
    if locations.info("objective") == "likelihood" and not any(map(asks_for_pooling, locations.info("notes"))):
        notes.append(_ONE_SEED)
    notes += with_caveats(locations.info("notes"), locations.info("caveats"))
    return notes if locations.links is None else [*notes, *locations.links.notes]


def _members_in_words(members: Sequence[Result]) -> str:
    return f"{len(members)} {'trees' if members[0].locations.is_layout and members[0].locations.tree else 'embeddings'}"


def _pooled_notes(members: Sequence[Result]) -> list[str]:
    """Those of the first fit, and such caveats of the others as call for another remedy."""
    notes, settled = notes_on(members[0]), set()
    notes += [note for member in members[1:] for note in notes_on(member) if isinstance(note, Caveat)]
    kept = [
        f"The effects, coefficients, averages and tests of variation are pooled over {_members_in_words(members)}. "
        "Maps take their positions from the first, and so do the other figures: shares, signal, jumps, left-out "
        "errors, a cross-fit and diagnostics."
    ]
    for note in filterfalse(asks_for_pooling, notes):
        if not isinstance(note, Caveat):
            kept += [] if note == _EXACT_TREE else [note]
        elif note.remedy not in settled:
            kept.append(note)
            settled.add(note.remedy)
    return kept
