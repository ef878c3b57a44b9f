"""Assemble the report."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..geometry._metrics import Precomputed
from ..model._fit import Fit
from ..results._summary import coefficient_spread, notes_on, settings_in_words
from ..results._verdict import affordable_comparison, verdict
from ..support._atomic import staged
from ..support._messages import collected_warnings
from ..support._progress import progress
from ..validation._cross_fit import CrossFit
from ._findings import Findings, KernelDiagnostics

_LISTED_ROWS, _MAPPED_TERMS = 300, 12


def write_report(
    fit: Fit, path: str | PathLike[str], cross_fit: CrossFit | None = None, *, seed: int = 0, **interval_options: Any
) -> None:
    """Write one offline HTML file. ``cross_fit`` is that of the same rows; the options are those of ``intervals``."""
    if cross_fit is not None and not cross_fit.coef.index.equals(fit.coef.index):
        raise ValueError("cross_fit holds other rows than the fit. Pass the same X and y to both.")
    title = f"{fit.internal.rows.y.name or 'y'} ~ {' + '.join(map(str, fit.coef.columns))}"
    with staged(Path(path).parent) as scratch:
        text = render(fit, cross_fit, title, fit.coef.index, [], seed, interval_options)
        (scratch / Path(path).name).write_text(text, "utf-8")


def render(
    fit: Fit, crossed: CrossFit | None, title: str, ids: Any, notes: Sequence[str], seed: int, options: dict[str, Any]
) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    draws = 999 if len(ids) <= 2000 else 99
    with collected_warnings() as warnings:
        intervals, level, kernel = fit.intervals(**options), options.get("level", 0.95), None
        if fit.internal.settings.estimator == "local":
            kernel = KernelDiagnostics(fit.f_tests(draws, seed), fit.moran(draws, seed), fit.collinearity())
        comparison = affordable_comparison(fit.internal)
        findings = Findings(fit, crossed, intervals, level, comparison, kernel, seed)
        planned = list(_figures(fit, options, {"permutations": draws, "seed": seed}))
        figures = [
            (caption, _picture(draw, size)) for caption, size, draw in progress(planned, "Figures", len(planned))
        ]
    terms, shown = fit.coef.shape[1], list(ids[:_LISTED_ROWS])
    listed = intervals.iloc[: len(shown) * terms].reset_index("term").set_axis([i for i in shown for _ in range(terms)])
    doubts = [
        *findings.doubts(),
        *intervals.attrs.values(),
        *notes,
        *notes_on(fit.internal),
        *warnings,
        *([] if kernel is None else kernel.tests.attrs.values()),
    ]
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["cell"] = _cell
    return environment.get_template("report.html").render(
        title=title,
        settings=settings_in_words(fit.internal),
        locality=findings.locality(),
        effects=findings.effects(),
        doubts=list(dict.fromkeys(doubts)),
        figures=figures,
        spread=coefficient_spread(fit.internal),
        verdict=verdict(fit.internal, comparison),
        tests=None if kernel is None else _tests(kernel),
        draws=draws,
        design=None if kernel is None else _design(fit, kernel),
        listed=listed,
        shown=len(shown),
        rows=len(ids),
        level=level,
        method=options.get("method", "total"),
        errors=options.get("errors", "iid"),
    )


def _tests(kernel: KernelDiagnostics) -> pd.DataFrame:
    tests, moran = kernel.tests.reindex([*kernel.tests.index, "Moran's I"]), kernel.moran
    tests.loc["Moran's I", ["statistic", "p", "p_calibrated"]] = moran.statistic, moran.p, moran.p_calibrated
    return tests


def _design(fit: Fit, kernel: KernelDiagnostics) -> pd.DataFrame:
    parts = [part.reset_index(drop=True) for part in (fit.local.iloc[:, :3], kernel.collinearity)]
    return pd.concat(parts, axis=1).agg(["min", "median", "max"]).T


def _figures(
    fit: Fit, options: dict[str, Any], lisa_options: dict[str, Any]
) -> Iterator[tuple[str, tuple[float, float], Callable[[Any], Any]]]:
    from .. import plot

    terms, square = fit.coef.columns, (5.6, 6.2)
    is_local = fit.internal.settings.estimator == "local"
    if not isinstance(fit.internal.estimator.metric, Precomputed):
        for term in terms[:_MAPPED_TERMS]:
            caption = f"Local estimates of {term}. A ring marks a difference from zero."
            yield caption, square, partial(plot.coefficients, fit, term, **options)
    if is_local and not isinstance(fit.internal.estimator.metric, Precomputed):
        caption = "Rows whose residual is unusually like, or unlike, its neighbours'. Chance alone marks about 5%."
        yield caption, square, partial(plot.lisa, fit, **lisa_options)
    caption = "Where the uncertainty comes from: noise in the response, smoothing, and the error of the locations."
    yield caption, (5.6, max(3.2, 1.4 + 0.35 * len(terms))), partial(plot.error_parts, fit, **options)
    if is_local and len(fit.profile) > 1:
        yield (
            "The bandwidth search. A flat curve means that the choice matters little.",
            (5.6, 3.2),
            partial(plot.bandwidth, fit),
        )


def _picture(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    from matplotlib.figure import Figure

    figure, file = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(file, format="png", dpi=160, bbox_inches="tight", metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)
