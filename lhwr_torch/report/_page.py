"""Assemble the report."""

import base64
import hashlib
import re
from collections.abc import Sequence
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..inference.summary._family_words import family_in_words
from ..inference.summary._on_trees import NO_SHIFTS, SHIFTS_HEADING, SHIFTS_SCOPE
from ..inference.summary._overview import SCALES_HEADING
from ..inference.summary._text import coefficient_spread, settings_in_words, statistics_in_words
from ..local.diagnostics._null import why_not_gaussian
from ..model._fit import Fit
from ..model._pool import Pool
from ..model.validation._cross_fit import CrossFit
from ..support._atomic import check_file, staged_file
from ..support._messages import collected_warnings, printable
from ._findings import Findings, KernelDiagnostics
from ._numbers import cell

_LISTED_ROWS, _MAPPED_TERMS = 300, 12
_OPTION = re.compile(r"(--[a-z]+ \w+|[a-z]+='\w+')")


def write_report(
    fit: Fit | Pool,
    path: str | PathLike[str],
    cross_fit: CrossFit | None = None,
    *,
    groups: Any = None,
    seed: int = 0,
    **interval_options: Any,
) -> None:
    """Write one offline HTML file. ``cross_fit`` is that of the same rows; the options are those of ``intervals``.

    ``groups`` labels the rows as for ``Fit.averages``, and adds a forest plot of their mean coefficients.
    """
    if cross_fit is not None and not cross_fit.coef.index.equals(fit.coef.index):
        raise ValueError("cross_fit holds other rows than the fit. Pass the same X and y to both.")
    check_file(Path(path))
    fit = fit if isinstance(fit, Fit) else Fit(fit.internal)
    title = f"{fit.internal.rows.y.name or 'y'} ~ {' + '.join(map(str, fit.coef.columns))}"
    text = render(Findings.of(fit, cross_fit, groups, [], seed, interval_options), title, fit.coef.index.tolist())
    with staged_file(Path(path)) as scratch:
        scratch.write_text(text, "utf-8")


def render(findings: Findings, title: str, ids: Sequence[Any]) -> str:
    """``ids`` name the rows."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    from .. import plot  # noqa: F401  (it guards the import of matplotlib)
    from ._pictures import pictures

    fit, kernel, groups = findings.fit, findings.kernel, findings.groups
    varying = findings.varying_terms
    terms = [*varying, *(term for term in findings.terms if term not in varying)][:_MAPPED_TERMS]
    with collected_warnings() as warnings:
        tests = None if kernel is None else _tests(findings, kernel)
        drawn = pictures(findings, terms, ids)
    remarks = [*findings.notes.remarks, *warnings, *([] if tests is None else tests.attrs.values())]
    script, style = (files(__package__).joinpath(name).read_text("utf-8") for name in ("report.js", "report.css"))
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"cell": cell, "split_at_options": _OPTION.split, "sha256": _sha256}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        title=title,
        script=script,
        style=style,
        verdict=findings.verdict,
        notes=findings.notes,
        remarks=list(dict.fromkeys(remarks)),
        groups=groups,
        forests={} if groups is None else {term: groups.forest(term) for term in terms},
        pictures=drawn,
        unmapped=len(findings.terms) - len(terms),
        facts=settings_in_words(fit.internal) | statistics_in_words(fit.internal, findings.comparison),
        spread=coefficient_spread(fit.internal),
        overview=findings.overview,
        scales_heading=SCALES_HEADING,
        shift_words={"heading": SHIFTS_HEADING, "scope": SHIFTS_SCOPE, "none": NO_SHIFTS},
        tests=tests,
        kernel=kernel,
        untested=why_not_gaussian(fit.internal.estimator.outcome),
        family=fit.internal.settings.family,
        of_family=family_in_words(fit.internal),
        design=None if kernel is None else _design(fit, kernel),
        listed=_listed(findings, ids[:_LISTED_ROWS]),
        shown=min(len(ids), _LISTED_ROWS),
        rows=len(ids),
        **findings.options,
    )
    return str(printable(page))


def _listed(findings: Findings, ids: Sequence[Any]) -> pd.DataFrame:
    labels = [name for name in ids for _ in findings.terms]
    return findings.intervals.iloc[: len(labels)].reset_index("term").set_axis(labels)


def _tests(findings: Findings, kernel: KernelDiagnostics) -> pd.DataFrame | None:
    if kernel.moran is None:
        return None
    tests, moran = findings.fit.f_tests(kernel.draws, findings.seed), kernel.moran
    tests = tests.reindex([*tests.index, "Moran's I"])
    tests.loc["Moran's I", ["statistic", "p", "p_calibrated"]] = moran.statistic, moran.p, moran.p_calibrated
    return tests


def _design(fit: Fit, kernel: KernelDiagnostics) -> pd.DataFrame:
    parts = [part.reset_index(drop=True) for part in (fit.local.iloc[:, :3], kernel.collinearity)]
    return pd.concat(parts, axis=1).agg(["min", "median", "max"]).T


def _sha256(text: str) -> str:
    """As a content security policy names the one script or style that it allows."""
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"
