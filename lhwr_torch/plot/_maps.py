"""Maps of the nodes: values, coefficients with their significance, and residual clusters."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from numpy import ndarray

from .. import geometry
from ..inference.summary._on_trees import clade_numbers
from ..model._fit import Fit
from ..readers.graphs._sources import edge_list
from ..representation._embedding import Embedding, node_positions
from ..support._messages import check_choice
from ..support._tables import as_pandas
from ._style import BLUE, GREY, ORANGE, SKY, VERMILION, axes, fitted_label, legend_below, literal, marker_area
from ._trees import Dendrogram, chosen_view
from ._views import View, points_of, row_positions

_THROUGH_GREY = LinearSegmentedColormap.from_list("through_grey", ["#08306B", SKY, GREY, ORANGE, "#8B1A00"])
_CLUSTERS = {
    "not significant": (GREY, "o"),
    "undefined": (GREY, "x"),
    "isolated": ("black", "x"),
    "high-high": (VERMILION, "^"),
    "low-low": (BLUE, "v"),
    "high-low": (ORANGE, "D"),
    "low-high": (SKY, "s"),
}


def disk(
    z: Any,
    edges: Any = None,
    values: Any = None,
    *,
    view: str = "poincare",
    curvature: float = -1.0,
    ax: Axes | None = None,
) -> Axes:
    """Lorentz points or an ``Embedding``, with ``edges`` as geodesics and ``values`` as colours.

    ``edges`` is any graph that the embedders take. A Series of values meets an embedding's nodes by its index.
    """
    (points, curvature), ax = points_of(z, curvature), axes(ax)
    nodes = z.nodes if isinstance(z, Embedding) else pd.RangeIndex(len(points))
    chosen = View.of(points, curvature, view)
    chosen.frame(ax)
    if edges is not None:
        pairs = _linked_pairs(edges, nodes)
        if chosen.name == "rank":
            paths = chosen(points)[pairs]
        else:
            start, end = points[torch.tensor(pairs), None].unbind(1)
            steps = torch.linspace(0, 1, 25, dtype=points.dtype)[:, None] * geometry.log(start, end, curvature)
            paths = chosen(geometry.exp(start, steps, curvature))
        alpha = min(0.6, max(0.04, 25 / max(len(paths), 1) ** 0.5 / 2))
        ax.add_collection(LineCollection(list(paths), colors="0.4", linewidths=0.5, alpha=alpha, zorder=1))
    colored_points(ax, chosen(points), node_values(z, values, len(points)), getattr(values, "name", None))
    return ax


def coefficients(fit: Fit, term: Any, *, view: str = "auto", ax: Axes | None = None, **interval_options: Any) -> Axes:
    """A term's local estimates, ringed where they differ from zero. If they change sign, the scale centres on zero.

    On a tree the marks stand beyond the rim, and a number on each clade of ``shifts``.
    The options are those of ``Fit.intervals``.
    """
    check_choice("term", term, fit.coef.columns)
    table, ax = fit.intervals(**interval_options).xs(term, level="term"), axes(ax)
    tree = Dendrogram.of(fit.internal) if chosen_view(fit.internal, view) == "tree" else None
    xy = row_positions(fit.internal, view, ax) if tree is None else tree.frame(ax)
    alpha = round(1 - interval_options.get("level", 0.95), 10)
    estimate, area = table["estimate"].to_numpy(), marker_area(len(xy))
    adjusted = (table["q"] < alpha).to_numpy()
    raw = (table["p"] < alpha).to_numpy() & ~adjusted
    low, high, diverging = _color_range(estimate)
    # A pale branch would vanish on white, so a tree's zero is grey.
    colors = "viridis" if not diverging else "RdBu_r" if tree is None else _THROUGH_GREY
    scale: dict[str, Any] = {"cmap": colors, "norm": Normalize(low, high)}
    # Outlines shrink faster than the dots, or they would hide the colours of a crowd.
    marks: dict[str, Any] = {"s": 1.45 * area, "facecolors": "none", "linewidths": area / 36, "zorder": 2}
    marked, outline = xy, min(0.2, area / 40)
    if tree is not None:
        tree.draw_branches(ax, estimate, **scale)
        _mark_shifts(ax, tree, fit, term)
        area, marked, outline = 0.7 * area, tree.beyond_rim(), 0
        marks |= {"s": 0.1 * area, "linewidths": 0.2 * area**0.5}
    dots = ax.scatter(xy[:, 0], xy[:, 1], area, estimate, edgecolors="0.7", linewidths=outline, zorder=3, **scale)
    for rows, color, label in (
        (raw, ORANGE, f"p < {alpha:g} only"),
        (adjusted, "black", f"also adjusted q < {alpha:g}"),
    ):
        ax.scatter(marked[rows, 0], marked[rows, 1], edgecolors=color, label=f"{label} ({rows.sum()})", **marks)
    beyond = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    ax.figure.colorbar(
        dots, ax=ax, shrink=0.7, label="estimate", extend=beyond[estimate.min() < low, estimate.max() > high]
    )
    ax.set_title(fitted_label(term, 40))
    legend_below(ax, 2, 0.1, markerscale=(40 / marks["s"]) ** 0.5, linewidth=1.2)
    return ax


def _mark_shifts(ax: Axes, dendrogram: Dendrogram, fit: Fit, term: Any) -> None:
    shifts, tree = fit.internal.estimator.shifts(0.95), fit.internal.locations.tree
    if shifts is not None and tree is not None:
        for number, clade in (
            shifts["clade"].set_axis(clade_numbers(shifts))[[each == term for each in shifts["term"]]].items()
        ):
            dendrogram.mark(ax, tree.nodes.get_loc(clade), str(number))


def _color_range(estimate: Annotated[ndarray, "n"]) -> tuple[float, float, bool]:
    """And whether it spans zero. Neither a few wild fits nor rounding may set the scale."""
    low, high = np.quantile(estimate, [0.01, 0.99])
    if low <= 0 <= high:
        reach = max(-low, high) or 1.0
        return -reach, reach, True
    if high - low < 1e-6 * abs(high):
        return low - 0.1 * abs(low), high + 0.1 * abs(high), False
    return low, high, False


def lisa(fit: Fit, *, view: str = "auto", ax: Axes | None = None, **lisa_options: Any) -> Axes:
    """Clusters and outliers among the residuals, by the calibrated test. The options are those of ``Fit.lisa``."""
    table, ax = fit.lisa(**lisa_options), axes(ax)
    xy, area = row_positions(fit.internal, view, ax), marker_area(len(table))
    if view == "tree":
        Dendrogram.of(fit.internal).draw_branches(ax)
    for name, (color, marker) in _CLUSTERS.items():
        if (rows := (table["cluster"] == name).to_numpy()).any():
            size = area * (0.5 if color == GREY else 1.3)
            style: dict[str, Any] = {"marker": marker, "linewidths": 0.8 * (marker == "x")}
            ax.scatter(xy[rows, 0], xy[rows, 1], size, color, label=f"{name} ({rows.sum()})", **style)
    ax.set_title(f"Residual clusters; {(table['q'] <= 0.05).sum()} remain after adjustment")
    legend_below(ax, 3, 0.1, markerscale=(30 / area) ** 0.5)
    return ax


def node_values(z: Any, values: Any, count: int) -> Annotated[ndarray, "n"] | None:
    if values is None:
        return None
    if isinstance(values, pd.Series) and isinstance(z, Embedding):
        values = values.groupby(node_positions(z.nodes, values.index, "values")).mean().reindex(range(count))
    numbers = np.asarray(as_pandas(values), float)
    if numbers.shape != (count,):
        raise ValueError(f"values needs one number for each of the {count} points, but has shape {numbers.shape}.")
    return numbers


def colored_points(ax: Axes, xy: ndarray, values: ndarray | None, label: Any = None, bar: bool = True) -> None:
    """Points without a value are small and grey."""
    area = marker_area(len(xy)) * 0.6
    if values is None:
        ax.scatter(xy[:, 0], xy[:, 1], area, BLUE, linewidths=0, zorder=3)
        return
    known = ~np.isnan(values)
    ax.scatter(xy[~known, 0], xy[~known, 1], area / 3, "0.5", linewidths=0, zorder=2)
    dots = ax.scatter(xy[known, 0], xy[known, 1], area, values[known], cmap="viridis", linewidths=0, zorder=3)
    if bar:
        ax.figure.colorbar(dots, ax=ax, shrink=0.7, label=literal(label or ""))


def _linked_pairs(source: Any, nodes: pd.Index) -> Annotated[ndarray, "E 2"]:
    """The positions among the ``nodes`` of each edge's ends."""
    if isinstance(source, ndarray) and source.shape == (2, 2):  # pairs, as with any other number of rows
        source = list(map(tuple, source))
    edges = edge_list(source)
    linked, ends = np.unique(edges.ends, return_inverse=True)
    return node_positions(nodes, edges.nodes[linked], "edges")[ends].reshape(-1, 2)
