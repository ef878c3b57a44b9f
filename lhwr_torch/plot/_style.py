"""Colours that colour-blind readers can tell apart (Okabe and Ito), and what all figures share."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support._messages import printable

BLUE, SKY, ORANGE, VERMILION, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#BBBBBB"


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 6.0)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    try:
        return pyplot.subplots(figsize=size, layout="compressed")[1]
    except ImportError:  # the chosen backend is absent. The figure cannot be shown then, but it can be saved.
        return Figure(size, layout="compressed").subplots()


def literal(label: Any) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(printable(str(label))).replace("$", r"\$")


def fitted_label(label: Any, width: int) -> str:
    """A user's text on at most two lines, since a long one would squeeze the figure to nothing."""
    text = printable(" ".join(str(label).split()))
    if len(text) > 2 * width:
        text = f"{text[: width - 3]}...{text[-width:]}"  # terms of one interaction differ at their ends
    lines = textwrap.wrap(text, width)
    return literal("\n".join(lines if len(lines) <= 2 else [text[:width], text[width:]]))


def marker_area(count: int) -> float:
    return min(42.0, max(2.0, 11000 / count))


def legend_below(ax: Axes, columns: int, drop: float, linewidth: float | None = None, **options: Any) -> None:
    legend = ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -drop), ncols=columns, frameon=False, fontsize=9, **options
    )
    if linewidth is not None:
        for handle in filter(None, legend.legend_handles):
            handle.set(linewidth=linewidth)
