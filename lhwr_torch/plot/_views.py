"""From locations to the page."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy import ndarray
from torch import Tensor

from ..geometry._checks import check_points, inverse_length
from ..geometry._metrics import GreatCircle, Precomputed
from ..inference._result import Result
from ..representation._embedding import Embedding
from ..representation._normal import to_normal
from ..support._messages import check_choice
from ._trees import Dendrogram


@dataclass(frozen=True)
class View:
    name: str
    plane: Annotated[ndarray, "d 2"]
    radii: Annotated[ndarray, "n"]  # sorted, at unit curvature
    curvature: float

    @classmethod
    def of(cls, z: Annotated[Tensor, "n d+1"], curvature: float, name: str) -> "View":
        check_choice("view", name, ("auto", "poincare", "tangent", "rank"))
        q = to_normal(z[:, 1:] * inverse_length(curvature)).numpy()
        plane = np.eye(q.shape[1], 2) if q.shape[1] <= 2 else np.linalg.eigh(q.T @ q)[1][:, :-3:-1]
        radii = np.sort(np.linalg.norm(q @ plane, axis=1))
        if name == "auto":
            low, middle, high = np.quantile(radii, [0.25, 0.5, 1])
            name = "poincare" if middle < 1.6 else "tangent" if low < 0.62 * high else "rank"
        return cls(name, plane, radii, curvature)

    def __call__(self, z: Annotated[Tensor, "... d+1"]) -> Annotated[ndarray, "... 2"]:
        """The rank view takes only the points that it was made of."""
        q = to_normal(z[..., 1:] * inverse_length(self.curvature)).numpy() @ self.plane
        r = np.linalg.norm(q, axis=-1, keepdims=True)
        return q * (_by_rank(q, r) if self.name == "rank" else self._extent(r)) / r.clip(1e-300)

    def _extent(self, r: ndarray) -> ndarray:
        return np.tanh(r / 2) if self.name == "poincare" else 0.96 * r / max(self.radii[-1], 1e-300)

    def frame(self, ax: Axes) -> None:
        """The rim, circles of equal distance from the origin, and a caption that says what is shown."""
        text, unit = "True directions; radius by rank, with ties spread out", 1 / float(inverse_length(self.curvature))
        if self.name != "rank":
            farthest = self.radii[-1] * unit
            steps = np.array([step for step in MaxNLocator(4).tick_values(0, farthest) if 0 < step <= farthest])
            for extent in self._extent(steps / unit):
                ax.add_patch(Circle((0, 0), extent, fill=False, color="0.85", linewidth=0.6, zorder=0))
            distance = "Projected distance" if len(self.plane) > 2 else "True distance"
            text = "Poincaré disk" if self.name == "poincare" else f"{distance} from the origin"
            text += f"; circles at distance {', '.join(f'{step:.3g}' for step in steps)}"
        if len(self.plane) > 2:
            text += f"\nProjection of {len(self.plane)} dimensions on their two principal axes"
        ax.add_patch(Circle((0, 0), 1, fill=False, color="0.35" if self.name == "poincare" else "0.85", linewidth=0.8))
        ax.set(xlim=(-1.03, 1.03), ylim=(-1.03, 1.03), aspect="equal", xticks=[], yticks=[], frame_on=False)
        ax.set_xlabel(text, fontsize=9, color="0.3")


def _by_rank(q: Annotated[ndarray, "n 2"], r: Annotated[ndarray, "n 1"]) -> Annotated[ndarray, "n 1"]:
    """Radii that fill the disk evenly. Among near ties, steps of the golden ratio keep angular neighbours apart."""
    around = np.arctan2(q[:, 1], q[:, 0]).argsort().argsort()
    rank = np.lexsort((around * 0.6180339887 % 1, np.round(30 * r[:, 0] / max(r.max(), 1e-300)))).argsort()
    return 0.96 * np.sqrt((rank[:, None] + 0.5) / len(rank))


def points_of(z: Any, curvature: float) -> tuple[Annotated[Tensor, "n d+1"], float]:
    if isinstance(z, Embedding):
        if not z.curvature:
            raise ValueError("This figure is of hyperbolic space, but the embedding is flat. Plot embedding.z itself.")
        return z.z, z.curvature
    return check_points(z, curvature).detach().to("cpu", torch.float64), curvature


def row_positions(result: Result, view: str, ax: Axes) -> Annotated[ndarray, "n 2"]:
    """Where a fit's rows stand on ``ax``, which gets its frame."""
    if view == "tree":
        return Dendrogram.of(result).frame(ax)
    metric, z = result.estimator.metric, result.locations.z
    if metric.hyperbolic:
        chosen = View.of(z, float(metric.curvature), view)
        chosen.frame(ax)
        return chosen(z)
    if isinstance(metric, Precomputed):
        raise ValueError("Precomputed distances have no coordinates to draw. Plot fit.coef over your own.")
    if isinstance(metric, GreatCircle):
        ax.set(xlabel="longitude", ylabel="latitude", aspect="equal")
        return z.flip(1).numpy()
    ax.set_xlabel("the first two coordinates" if z.shape[1] > 2 else "coordinates")
    if result.locations.is_layout:
        ax.set(xlabel="A spectral layout of the links, which is no part of the model", xticks=[], yticks=[])
    return z.numpy() @ np.eye(z.shape[1], 2)
