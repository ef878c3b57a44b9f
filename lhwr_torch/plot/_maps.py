"""Maps of the nodes: values, coefficients with their significance, and residual clusters."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy import ndarray

from .. import geometry
from ..graphs._sources import edge_list
from ..model._fit import Fit
from ..representation._embedding import Embedding, node_positions
from ..support._frames import as_pandas
from ..support._messages import check_choice
from ._style import BLUE, GREY, ORANGE, SKY, VERMILION, axes, legend_below, literal, marker_area
from ._views import View, points_of, row_positions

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

    The options are those of ``Fit.intervals``.
    """
    check_choice("term", term, fit.coef.columns)
    table, ax = fit.intervals(**interval_options).xs(term, level="term"), axes(ax)
    xy, alpha = row_positions(fit.internal, view, ax), round(1 - interval_options.get("level", 0.95), 10)
    estimate, area = table["estimate"].to_numpy(), marker_area(len(xy))
    adjusted = (table["q"] < alpha).to_numpy()
    raw = (table["p"] < alpha).to_numpy() & ~adjusted
    # A few wild fits must not wash out the rest.
    low, high = np.quantile(estimate, [0.01, 0.99])
    diverging = low <= 0 <= high
    low, high = np.array([-1, 1]) * (max(-low, high) or 1.0) if diverging else (low, high)
    scale: dict[str, Any] = {"cmap": "RdBu_r" if diverging else "viridis", "vmin": low, "vmax": high}
    dots = ax.scatter(xy[:, 0], xy[:, 1], area, estimate, edgecolors="0.7", linewidths=0.2, zorder=3, **scale)
    for rows, color, label in (
        (raw, ORANGE, f"p < {alpha:g} only"),
        (adjusted, "black", f"also adjusted q < {alpha:g}"),
    ):
        ring = {"facecolors": "none", "edgecolors": color, "linewidths": 0.18 * area**0.5, "zorder": 2}
        ax.scatter(xy[rows, 0], xy[rows, 1], 1.45 * area, label=f"{label} ({rows.sum()})", **ring)
    beyond = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    ax.figure.colorbar(
        dots, ax=ax, shrink=0.7, label="estimate", extend=beyond[estimate.min() < low, estimate.max() > high]
    )
    ax.set_title(literal(term))
    legend_below(ax, 2, 0.1, markerscale=(30 / area) ** 0.5)
    return ax


def lisa(fit: Fit, *, view: str = "auto", ax: Axes | None = None, **lisa_options: Any) -> Axes:
    """Clusters and outliers among the residuals, by the calibrated test. The options are those of ``Fit.lisa``."""
    table, ax = fit.lisa(**lisa_options), axes(ax)
    xy, area = row_positions(fit.internal, view, ax), marker_area(len(table))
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
