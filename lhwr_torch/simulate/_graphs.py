"""Random graphs of the latent-space model."""

from typing import TYPE_CHECKING, Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..geometry._checks import check_points
from ..geometry._metrics import Lorentz
from ._points import Seed

if TYPE_CHECKING:
    import networkx as nx

ALL_PAIRS_UP_TO = 3000
_PAIRS_PER_BLOCK = 1 << 18


def latent_graph(
    z: Annotated[Tensor, "n d+1"], r0: float, T: float, curvature: float = -1.0, seed: Seed = None
) -> "nx.Graph":
    """A graph on the nodes ``0..n-1`` that links each pair with probability ``sigmoid((r0 - distance) / T)``."""
    import networkx as nx

    if not T > 0:
        raise ValueError(f"The temperature T must be positive, but it is {T}.")
    z = check_points(z, curvature).detach().cpu().double()
    graph = nx.empty_graph(len(z))
    graph.add_edges_from(draw_links(z, r0, T, curvature, np.random.default_rng(seed)).tolist())
    return graph


def draw_links(
    z: Annotated[Tensor, "n d+1"], r0: float, T: float, curvature: float, rng: np.random.Generator
) -> Annotated[np.ndarray, "links 2"]:
    metric, links = Lorentz(curvature), []
    if len(z) > ALL_PAIRS_UP_TO:
        from ._sampled_pairs import sample_pairs

        charts, link = metric.rows(z).numpy(), (r0 / T, 1 / T / (-curvature) ** 0.5)
        offsets, partner, *_ = sample_pairs(charts, charts, link, 1.0, sparse.csr_array((len(z),) * 2), 1, rng)
        ends = np.stack([np.repeat(np.arange(len(z)), np.diff(offsets)), partner], 1)
        return ends[ends[:, 0] < ends[:, 1]]
    rows, size = metric.rows(z), max(1, _PAIRS_PER_BLOCK // len(z))
    for start in range(0, len(z), size):
        distances = metric.squared(rows[start : start + size], rows[None, start:]).sqrt()
        linked = torch.from_numpy(rng.random(distances.shape)) < torch.sigmoid((r0 - distances) / T)
        links.append(linked.triu(1).nonzero().numpy() + start)
    return np.concatenate(links)
