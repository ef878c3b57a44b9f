"""The hyperboloid beside its tangent plane."""

from typing import Annotated, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy import ndarray

from .. import geometry
from ..geometry._checks import inverse_length
from ._maps import colored_points, node_values
from ._style import axes
from ._views import View, points_of

_TILT = 0.3


def hyperboloid(z: Any, values: Any = None, *, curvature: float = -1.0, ax: Axes | None = None) -> Axes:
    """The points on the sheet, and their images in the tangent plane at the centroid, which is moved to the apex.

    Both panels show the same circles and rays. The plane keeps distances along the rays, and shortens all others.
    """
    (points, curvature), ax = points_of(z, curvature), axes(ax, (8.5, 4.4))
    c, numbers = float(inverse_length(curvature)), node_values(z, values, len(points))
    q = c * geometry.log(geometry.centroid(points, curvature), points, curvature)
    plane = View.of(geometry.exp(geometry.lift(0 * q[0]), q), -1.0, "tangent").plane
    flat = q.numpy() @ plane
    reach = max(float(np.linalg.norm(flat, axis=1).max()), 1e-6)
    turn, along = np.linspace(0, 2 * np.pi, 97), np.linspace(0, reach, 97)
    circle = np.stack([np.cos(turn), np.sin(turn)], 1)
    grid = [r * circle for r in along[16::16]] + [along[:, None] * direction for direction in circle[:-1:8]]
    shift, size = np.array([2.3, 0]), np.sinh(reach)
    lines = [_on_sheet(line) / size for line in grid] + [line / reach + shift for line in grid]
    top = np.cosh(reach) / size - 1 / size
    lines[: len(grid)] = [line - [0, top / 2] for line in lines[: len(grid)]]
    ax.add_collection(LineCollection(lines, colors="0.8", linewidths=0.6, zorder=0))
    colored_points(ax, _on_sheet(flat) / size - [0, top / 2], numbers, bar=False)
    colored_points(ax, flat / reach + shift, numbers, getattr(values, "name", None))
    for position, title in ((0, "Hyperboloid"), (shift[0], "Tangent plane at the centroid")):
        ax.text(position, 1.08, title, ha="center", fontsize=11)
    projected = f"; a projection of {len(plane)} dimensions on their two principal axes" * (len(plane) > 2)
    ax.set(xlim=(-1.05, 3.35), ylim=(-1.05, 1.25), aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(f"Circles every {reach / 6 / c:.2g} in distance{projected}", fontsize=9, color="0.3")
    return ax


def _on_sheet(q: Annotated[ndarray, "n 2"]) -> Annotated[ndarray, "n 2"]:
    """The sheet seen from slightly above."""
    r = np.linalg.norm(q, axis=1).clip(1e-300)
    spatial = q * (np.sinh(r) / r)[:, None]
    return np.stack([spatial[:, 0], np.cosh(r) - 1 + _TILT * spatial[:, 1]], 1)
