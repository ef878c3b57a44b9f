"""The report's figures, and the points that its script finds on the maps."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from .. import plot
from ..geometry._metrics import Precomputed
from ..plot._trees import tree_nodes_of_rows
from ..plot._views import row_positions
from ..support._progress import progress
from ._findings import Findings
from ._numbers import interval_in_words

# A row costs about 30 bytes, and each of its intervals 25.
_MOST_ROWS, _MOST_INTERVALS = 20_000, 60_000
_GRID = 10_000  # the points' coordinates are whole numbers up to this
_SQUARE = (5.8, 5.9)


class Picture(NamedTuple):
    caption: str
    png: str
    # On a map: where the corners of the points' grid lie, as shares of the image from its top left.
    corners: list[float] | None = None


class Pictures(NamedTuple):
    maps: list[Picture]  # for the first terms, which vary
    checks: list[Picture]
    points: dict[str, Any]
    is_tree: bool
    left_out: int  # the rows that the script does not know


@rc_context({"text.usetex": False})  # a matplotlibrc may ask for LaTeX, which fails on most labels
def pictures(findings: Findings, terms: list[Any], ids: Sequence[Any]) -> Pictures:
    fit = findings.fit
    is_tree = tree_nodes_of_rows(fit.internal) is not None
    view = "tree" if is_tree else "auto"
    has_map = not isinstance(fit.internal.estimator.metric, Precomputed)
    xy = row_positions(fit.internal, view, Figure().subplots()) if has_map else np.zeros((len(ids), 2))
    box = np.stack([xy.min(0), np.where(np.ptp(xy, axis=0) > 0, xy.max(0), xy.min(0) + 1)])

    maps, mapped = [], [term for term in terms if has_map and term in findings.varying_terms]
    for term in progress(mapped, "Maps", len(mapped)):
        draw = partial(plot.coefficients, fit, term, view=view, **findings.options)
        maps.append(_picture(_caption(findings, term), _SQUARE, draw, box))
    checks = [_picture(*check) for check in _checks(findings, view if has_map else None)]

    rows = np.arange(len(ids))
    most = min(_MOST_ROWS, _MOST_INTERVALS // len(terms))
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(findings.seed).choice(rows, most, replace=False))
    places = np.rint(_GRID * (xy[rows] - box[0]) / (box[1] - box[0])).astype(int)
    points = {
        "grid": _GRID,
        "x": places[:, 0].tolist(),
        "y": places[:, 1].tolist(),
        "names": _names(findings, ids, rows),
        "terms": list(map(str, terms)),
        "intervals": [_intervals(findings, term, rows) for term in terms],
    }
    return Pictures(maps, checks, points, is_tree, len(ids) - len(rows))


def _names(findings: Findings, ids: Sequence[Any], rows: Annotated[np.ndarray, "m"]) -> list[str]:
    """Each row's id, and its node's if that is another."""
    locations = findings.fit.internal.locations
    nodes = findings.fit.coef.index[rows] if locations.info("objective") or locations.links else None
    names = [str(ids[row]) for row in rows]
    if nodes is None:
        return names
    return [
        name if name.replace("_", " ") == str(node).replace("_", " ") else f"{name} (at {node})"
        for name, node in zip(names, nodes, strict=True)
    ]


def _intervals(findings: Findings, term: Any, rows: Annotated[np.ndarray, "m"]) -> list[str]:
    values = findings.intervals.xs(term, level="term")[["estimate", "lower", "upper"]].to_numpy()[rows]
    return [interval_in_words(*row) for row in values.tolist()]


def _caption(findings: Findings, term: Any) -> str:
    effect = next(effect for effect in findings.verdict.effects if effect.term == str(term))
    table = findings.intervals.xs(term, level="term")
    signs = np.sign(table["estimate"][table["q"] < 1 - findings.options["level"]])
    counts = [f"{name} at {n}" for name, sign in (("positive", 1), ("negative", -1)) if (n := (signs == sign).sum())]
    where = f"it is clearly {' and '.join(counts)} of the {len(table)} rows"
    if not counts:
        where = "no single row's estimate is precise enough to show its sign. The table of effects pools them"
    warning = " This fit smooths much of that away, so the colours understate it." if effect.is_flattened else ""
    return f"{term} {effect.verdict}{warning} After adjusting for the many tests, {where}."


def _checks(findings: Findings, view: str | None) -> Iterator[tuple[str, tuple[float, float], Callable[..., Any]]]:
    fit, kernel = findings.fit, findings.kernel
    caption = "Where the uncertainty comes from: noise in the response, smoothing, and the error of the locations."
    height = max(3.2, 1.4 + 0.35 * fit.coef.shape[1])
    yield caption, (5.6, height), partial(plot.error_parts, fit, **findings.options)
    if kernel is not None and len(fit.profile) > 1:
        caption = "The bandwidth search. A flat curve means that the choice matters little."
        yield caption, (5.6, 3.2), partial(plot.bandwidth, fit)
    if kernel is not None and kernel.moran is not None and view is not None:
        caption = "Rows whose residual is unusually like, or unlike, its neighbours'. Chance alone marks about 5%."
        yield caption, _SQUARE, partial(plot.lisa, fit, view=view, permutations=kernel.draws, seed=findings.seed)


def _picture(
    caption: str, size: tuple[float, float], draw: Callable[..., Any], box: Annotated[np.ndarray, "2 2"] | None = None
) -> Picture:
    figure, file = Figure(size, dpi=160, layout="compressed"), io.BytesIO()
    ax = draw(ax=figure.subplots())
    figure.savefig(file, format="png", dpi="figure", bbox_inches=figure.bbox_inches, metadata={"Software": None})
    png = base64.b64encode(file.getvalue()).decode()
    if box is None:
        return Picture(caption, png)
    (left, bottom), (right, top) = (ax.transData + figure.transFigure.inverted()).transform(box).round(5).tolist()
    return Picture(caption, png, [left, 1 - bottom, right, 1 - top])
