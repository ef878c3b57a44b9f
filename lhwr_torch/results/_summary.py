"""The text of ``Fit.summary``."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from ..estimators._field import FieldEstimator
from ..inputs._design import ols_coefficients
from ..inputs._row_numbers import BY_ROW_NUMBER, met_by_row_number
from ._alternatives import Comparison
from ._result import Result
from ._verdict import constancy_notes, left_out_in_words, verdict

_WIDTH = 100
SUPERVISED = (
    "The responses of these rows were used to learn their locations, so this fit and its intervals flatter "
    "the model. Use lh.cross_fit, which keeps the two apart."
)


class Summary(str):
    """Text that shows as it reads, in a console and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summary_of(
    result: Result,
    more_facts: Mapping[str, str] = {},
    more_notes: Sequence[str] = (),
    comparison: Comparison | None = None,
) -> Summary:
    """``comparison`` defaults to that with OLS alone."""
    stats = result.stats
    comparison = result.against_ols if comparison is None else comparison
    facts = {
        **settings_in_words(result),
        "Fit": f"R2 {stats.r2:.4f} in sample, RSS {stats.rss:.6g}, sigma2 {stats.sigma2:.5g}",
        "Left out": left_out_in_words(comparison),
        "Criteria": f"AICc {stats.aicc:.6g}, CV {stats.cv:.7g} (leave-one-out sum of squares)",
        "Smoother": f"tr S {stats.tr_s:.6g}, tr S'S {stats.tr_sts:.6g}, residual df (edf) {stats.edf:.6g}",
        **more_facts,
    }
    lines = ["Lorentz hyperbolic weighted regression", ""]
    for sentence in verdict(result, comparison):
        lines += [wrapped(sentence, ""), ""]
    lines += [wrapped(text, f"{label:<11}") for label, text in facts.items()]
    lines += ["", "Local coefficients over the rows, beside the global fit"]
    lines += [coefficient_spread(result).to_string(float_format="{:.6g}".format), ""]
    if scales := scales_in_words(result):
        lines += ["How much each term varies, and at what scale"]
        width = max(len(term) for term in scales) + 2
        lines += [
            *(wrapped(text, f"{term:<{width}}" if width < 40 else f"{term}: ") for term, text in scales.items()),
            "",
        ]
    lines += [wrapped(note, "- ") for note in dict.fromkeys([*more_notes, *notes_on(result)])]
    return Summary("\n".join(lines))


def wrapped(text: str, prefix: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=prefix, subsequent_indent=" " * len(prefix))


def settings_in_words(result: Result) -> dict[str, str]:
    locations = result.locations
    words = {"Rows": str(len(result.rows.y))}
    if locations.embedding is not None:
        words["Rows"] += f" on {len(locations.index.unique())} nodes"
    if locations.info("n_nodes"):
        words["Graph"] = f"{locations.info('n_nodes')} nodes, {locations.info('n_links')} links"
    words["Locations"] = locations.info("description", "as given")
    return words | result.estimator.in_words()


def coefficient_spread(result: Result) -> pd.DataFrame:
    spread = result.coef.quantile([0, 0.25, 0.5, 0.75, 1]).T.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
    return spread.assign(OLS=ols_coefficients(result.rows))


def scales_in_words(result: Result) -> dict[str, str]:
    """For each term of a field; empty for a local fit."""
    estimator = result.estimator
    if not isinstance(estimator, FieldEstimator):
        return {}
    words = {}
    for term, sd, alike, node_sd in zip(
        result.rows.x.columns, *(part.tolist() for part in estimator.extent), strict=True
    ):
        text = "no variation found"
        if sd > 0:
            count = max(1, round(alike * len(result.rows.y)))
            text = f"sd {sd:.3g}; similar over about {count} rows ({alike:.0%})"
        if node_sd > 0:
            text += f"; unrelated to the locations, sd {node_sd:.3g} between nodes (or uneven noise)"
        words[str(term)] = text
    return words


def notes_on(result: Result) -> list[str]:
    rows, locations = result.rows, result.locations
    notes = [] if rows.design.formula is None else list(rows.design.formula.notes)
    if locations.embedding and locations.info("objective") and met_by_row_number(locations.embedding, rows.x.index):
        notes.append(BY_ROW_NUMBER)
    notes += result.estimator.notes() + constancy_notes(result)
    if unlocated := int(locations.unlocated.sum()):
        notes.append(f"{unlocated} row(s) belong to nodes without links, whose locations are arbitrary.")
    if locations.covariance is None:
        notes.append("Intervals hold no representation error: locations treated as fixed.")
    elif draws := locations.covariance.internal.draws:
        notes.append(
            f"The representation term rests on {draws} random draws, so each se_representation is uncertain by "
            f"about {(2 * draws) ** -0.5:.0%}."
        )
    if locations.listed("supervised_nodes").any():
        notes.append(SUPERVISED)
    return [*notes, *locations.info("notes")]
